"""Write student notebooks without solutions, and an nbgrader course that grades them."""

import copy
import re
import shutil
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell
from nbgrader.preprocessors import ClearHiddenTests, ClearSolutions, ComputeChecksums, LockCells

from tools import BUILD, CHAPTERS
from tools.exercises import (
    KEPT_BY_CHECK,
    POINTS,
    Exercise,
    find_exercises,
    has_tag,
    nbgrader_metadata,
    split_answer,
)
from tools.plain import in_plain_markdown
from tools.teaching import lesson_code
from tools.trials import hidden_test

CONFIG = """\
c = get_config()  # noqa: F821
c.CourseDirectory.course_id = "boed"
c.Execute.timeout = 600
"""
MARKING = """
# Compare each answer with the reference outside the student's kernel, and let warnings cost nothing.
from tools.marking import configure  # noqa: E402

configure(c)
"""


def assignment(chapter: NotebookNode) -> NotebookNode:
    """A chapter as an nbgrader source: each answer in its blank, ahead of a check that a blank fails."""
    notebook = copy.deepcopy(chapter)
    for number, cell in enumerate(lesson_code(notebook)):  # nbgrader then undoes a student's changes to it
        cell.metadata["nbgrader"] = nbgrader_metadata(f"lesson-{number}")
    for exercise in find_exercises(notebook):
        if exercise.tagged("check"):
            _fill_blank(exercise)
        else:
            after = notebook.cells.index(exercise.cells[-1]) + 1
            notebook.cells[after:after] = _written_answer(exercise)
    notebook.cells = [cell for cell in notebook.cells if not has_tag(cell, "answer", "solution")]
    for number, cell in enumerate(notebook.cells):
        cell.id = f"cell-{number}"
        for key in KEPT_BY_CHECK.values():
            cell.metadata.pop(key, None)
        if cell.cell_type == "code":
            cell.outputs, cell.execution_count = [], None
    notebook.metadata.pop("cost", None)
    return in_plain_markdown(notebook)


def _fill_blank(exercise: Exercise) -> None:
    (starter,), (check,), (answer,) = (exercise.tagged(tag) for tag in ("starter", "check", "answer"))
    starter.source, call = split_answer(answer)
    starter.metadata["nbgrader"] = answer.metadata["nbgrader"]
    check.source = check.source.rpartition("\n")[0] + "\n" + call
    if "graded" in check.metadata:
        check.source += "\n" + hidden_test(check.metadata["graded"], call)


def _written_answer(exercise: Exercise) -> list[NotebookNode]:
    """Cells for an answer that the teacher marks by hand, with the worked solution as a guide."""
    worked = "\n\n".join(cell.source for cell in exercise.tagged("solution") if cell.cell_type == "markdown")
    points = POINTS[exercise.difficulty]
    marks = nbgrader_metadata(f"exercise-{exercise.number}-answer", solution=True, points=points)
    scratch = [new_code_cell("# YOUR CODE HERE")] if exercise.kind == "Exploration" else []
    return [*scratch, new_markdown_cell(worked, metadata={"nbgrader": marks})]


def handout(source: NotebookNode) -> NotebookNode:
    """What nbgrader releases from an assignment."""
    notebook = copy.deepcopy(source)
    steps = LockCells(lock_readonly_cells=False), ClearSolutions(), ClearHiddenTests(), ComputeChecksums()
    for step in steps:
        notebook, _ = step.preprocess(notebook, {})
    return notebook


def without_links(notebook: NotebookNode, suffix: str) -> NotebookNode:
    """A notebook in which links to pages that will not lie beside it have become plain text."""
    notebook = copy.deepcopy(notebook)
    link = re.compile(rf"\[((?:[^\[\]]|\[[^\[\]]*\])*)\]\([\w-]+\.{suffix}(?:#[^)]*)?\)")
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            cell.source = link.sub(r"\1", cell.source)
    return notebook


def copy_data(chapters: Path, folder: Path) -> None:
    """Copy the files that chapters read, such as tables of results."""
    pages = shutil.ignore_patterns("*.ipynb", "*.md", "*.bib", ".*", "__pycache__")
    shutil.copytree(chapters, folder, ignore=pages, dirs_exist_ok=True)


def write_handouts(chapters: Path = CHAPTERS, output: Path = BUILD) -> tuple[Path, Path]:
    """Write `output`/handouts and `output`/course. Submissions, marks and settings in the course are kept."""
    handouts, course = output / "handouts", output / "course"
    copy_data(chapters, handouts)
    for path in sorted(chapters.glob("*.ipynb")):
        chapter = nbformat.read(path, 4)
        source = without_links(assignment(chapter), "md")
        nbformat.write(handout(source), handouts / path.name)
        if find_exercises(chapter):
            folder = course / "source" / path.stem
            copy_data(chapters, folder)
            nbformat.write(without_links(source, "ipynb"), folder / path.name)
    config = course / "nbgrader_config.py"
    settings = config.read_text(encoding="utf-8") if config.exists() else CONFIG
    if "tools.marking" not in settings:
        config.write_text(settings + MARKING, encoding="utf-8")
    return handouts, course


if __name__ == "__main__":
    print("Student notebooks: {}\nnbgrader course:   {}".format(*write_handouts()))
