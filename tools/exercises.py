"""The structure of a chapter's exercises: finding them, folding solutions and marking them for nbgrader.

An exercise runs from its heading to the next heading. Cell tags give each cell's role: `starter` (the
reader's blank), `check`, `answer` (the code that fills the blank) and `solution` (anything else to fold).
A draft also has cells tagged `wrong` and `graded`, which the stored chapter keeps in the check's metadata.
"""

import copy
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import nbformat
from nbformat import NotebookNode

POINTS = {"easy": 1, "medium": 2, "hard": 3}
STUB = "# YOUR CODE HERE\nraise NotImplementedError()"
_HEADING = re.compile(
    r"### Exercise (\d+): .+\n+\*\*(Derivation|Coding|Exploration), (easy|medium|hard)\.\*\*"
)
_REGION = re.compile(r"^( *)### BEGIN SOLUTION\n.*?### END SOLUTION$", re.DOTALL | re.MULTILINE)
_CALL = re.compile(r"^check_\w+\(.*\)$", re.MULTILINE)
_MAGIC = re.compile(r"\A%%solution.*\n+")
COMPARED = "nbval-check-output"
# The tag of a draft's cell, and the key under which the check's metadata keeps its source.
KEPT_BY_CHECK = {"wrong": "wrong_answer", "graded": "graded"}


@dataclass
class Exercise:
    number: int
    kind: str
    difficulty: str
    cells: list[NotebookNode] = field(default_factory=list)

    def tagged(self, tag: str) -> list[NotebookNode]:
        return [cell for cell in self.cells if has_tag(cell, tag)]


def has_tag(cell: NotebookNode, *tags: str) -> bool:
    return any(tag in cell.metadata.get("tags", []) for tag in tags)


def is_solution_code(cell: NotebookNode) -> bool:
    return cell.cell_type == "code" and has_tag(cell, "answer", "solution")


def plain_code(cell: NotebookNode) -> str:
    """A cell's source without the line that makes it a solution."""
    return _MAGIC.sub("", cell.source)


def without_markers(code: str) -> str:
    return re.sub(r"^ *### (BEGIN|END) SOLUTION\n", "", code, flags=re.MULTILINE)


def find_exercises(notebook: NotebookNode) -> list[Exercise]:
    exercises, current = [], None
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            if match := _HEADING.match(cell.source):
                current = Exercise(int(match[1]), match[2], match[3])
                exercises.append(current)
            elif cell.source.startswith("#"):
                current = None
        if current:
            current.cells.append(cell)
    return exercises


def split_answer(cell: NotebookNode) -> tuple[str, str]:
    """An answer cell's definitions, and the line after them that calls the check. More code may follow."""
    code = plain_code(cell)
    call = _CALL.search(code)
    return (code[: call.start()].strip(), call[0]) if call else (code, "")


def blank(definitions: str) -> str:
    """Code with each solution region replaced as nbgrader replaces it."""
    return _REGION.sub(lambda match: "\n".join(match[1] + line for line in STUB.split("\n")), definitions)


def nbgrader_metadata(grade_id: str, *, solution: bool = False, points: int | None = None) -> dict[str, Any]:
    graded = {} if points is None else {"points": points}
    flags = {"grade": bool(graded), "solution": solution, "locked": not solution, "task": False}
    return {"schema_version": 3, "grade_id": grade_id, **flags, **graded}


def dress(notebook: NotebookNode) -> None:
    """Add, in place, all that follows from the tags: starters, folding and nbgrader's metadata."""
    undress(notebook)
    for exercise in find_exercises(notebook):
        name, points = f"exercise-{exercise.number}", POINTS[exercise.difficulty]
        for check, answer in zip(exercise.tagged("check"), exercise.tagged("answer")):
            starter = nbformat.v4.new_code_cell(
                blank(split_answer(answer)[0]), metadata={"tags": ["starter"]}
            )
            notebook.cells.insert(notebook.cells.index(check), starter)
            check.metadata["nbgrader"] = nbgrader_metadata(f"{name}-check", points=points)
            answer.metadata["nbgrader"] = nbgrader_metadata(f"{name}-answer", solution=True)
            check.metadata["tags"].append("raises-exception")  # Run All carries on past a hint
        for tag, key in KEPT_BY_CHECK.items():
            for check, kept in zip(exercise.tagged("check"), exercise.tagged(tag)):
                check.metadata[key] = kept.source
                notebook.cells.remove(kept)
        if not exercise.tagged("check"):
            for cell in exercise.tagged("solution")[:1]:
                cell.metadata["nbgrader"] = nbgrader_metadata(f"{name}-answer", solution=True, points=points)
    for cell in notebook.cells:
        if is_solution_code(cell):
            cell.source = "%%solution\n" + cell.source
            cell.metadata["jupyter"] = {"source_hidden": True}
            cell.metadata["cellView"] = "form"  # Colab's way to fold a cell
        elif has_tag(cell, "hide-input", "check"):
            cell.metadata["tags"] = list(dict.fromkeys([*cell.metadata["tags"], "hide-input"]))
            cell.metadata["jupyter"] = {"source_hidden": True}


def undress(notebook: NotebookNode) -> None:
    """Undo `dress` in place, leaving what an author writes."""
    cells = []
    for cell in notebook.cells:
        if has_tag(cell, "starter"):
            continue
        cells.append(cell)
        for tag, key in KEPT_BY_CHECK.items():
            if key in cell.metadata:
                cells.append(nbformat.v4.new_code_cell(cell.metadata[key], metadata={"tags": [tag]}))
        tags = cell.metadata.get("tags", [])
        if has_tag(cell, "check"):
            tags = [tag for tag in tags if tag != "raises-exception"]
        if has_tag(cell, "answer", "solution"):
            cell.source = plain_code(cell)
        cell.metadata = nbformat.from_dict({"tags": tags} if tags else {})
    notebook.cells = cells


def sealed(notebook: NotebookNode) -> NotebookNode:
    """A chapter as it is stored: what a solution printed is in its metadata, where no viewer shows it."""
    notebook = copy.deepcopy(notebook)
    for cell in filter(is_solution_code, notebook.cells):
        cell.metadata["sealed"] = {"outputs": cell.outputs, "tags": cell.metadata["tags"]}
        cell.metadata["tags"] = [tag for tag in cell.metadata["tags"] if tag != COMPARED]
        cell.outputs = []
    return notebook


def unsealed(notebook: NotebookNode) -> NotebookNode:
    """Undo `sealed`."""
    notebook = copy.deepcopy(notebook)
    for cell in notebook.cells:
        if kept := cell.metadata.pop("sealed", None):
            cell.outputs, cell.metadata["tags"] = kept["outputs"], kept["tags"]
    return notebook


def exercise_faults(notebook: NotebookNode) -> list[str]:
    """Every way in which a chapter's exercises depart from the structure that handouts rely on."""
    exercises, faults = find_exercises(notebook), []
    headings = sum(
        len(re.findall(r"^#+ Exercise \d", cell.source, re.M))
        for cell in notebook.cells
        if cell.cell_type == "markdown"
    )
    if [exercise.number for exercise in exercises] != list(range(1, headings + 1)):
        faults.append(
            "number exercises from 1, and open each in a new cell with '### Exercise 1: Title', "
            "then '**Coding, easy.**' (Derivation, Coding or Exploration; easy, medium or hard)"
        )
    inside = [id(cell) for exercise in exercises for cell in exercise.cells]
    roles = "check", "answer", "solution", *KEPT_BY_CHECK
    if any(has_tag(cell, *roles) and id(cell) not in inside for cell in notebook.cells):
        faults.append("a check, answer or solution cell lies outside any exercise")
    if any("{admonition} Solution" in c.source and not has_tag(c, "solution") for c in notebook.cells):
        faults.append("a solution is in a cell that is not tagged solution, so a handout would show it")
    for exercise in exercises:
        faults += [f"exercise {exercise.number} {fault}" for fault in _faults_in(exercise)]
    return faults


def _faults_in(exercise: Exercise) -> Iterator[str]:
    checks, answers, solutions = (exercise.tagged(tag) for tag in ("check", "answer", "solution"))
    if sum(map(is_solution_code, exercise.cells)) > 1:
        yield "has several cells of solution code: join them, since each has variables of its own"
    if sum(cell.cell_type == "markdown" for cell in solutions) != 1:
        yield "needs one Markdown cell tagged solution, which explains the solution"
    for cell in exercise.cells:
        folded = re.match(r":{3,}\{admonition\} Solution.*\n:class: dropdown\n", cell.source)
        if (
            cell.cell_type == "markdown"
            and has_tag(cell, "solution")
            and not (folded and cell.source.endswith(":::"))
        ):
            yield "has a solution not wholly inside ':::{admonition} Solution' with ':class: dropdown'"
    if exercise.kind != "Coding" and not checks and not answers:
        return
    if (
        len(checks) != 1
        or len(answers) != 1
        or exercise.cells.index(checks[0]) > exercise.cells.index(answers[0])
    ):
        yield "needs one check cell and, after it, one answer cell"
        return
    definitions, call = split_answer(answers[0])
    if "wrong_answer" not in checks[0].metadata:
        yield "needs a cell tagged wrong, with a plausible wrong answer"
    if not checks[0].metadata.get("graded", "").startswith("def graded("):
        yield "needs a cell tagged graded, with a function graded(f, trial) that tries unseen inputs"
    if not _REGION.search(definitions) or any(not match[1] for match in _REGION.finditer(definitions)):
        yield "needs '### BEGIN SOLUTION' and '### END SOLUTION' inside the answer's function"
    if not call or not checks[0].source.endswith(call[:-1] + ", allow_blank=True)"):
        yield "must call check_x(f) after its answer, and end its check with check_x(f, allow_blank=True)"
