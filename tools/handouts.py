"""Write student notebooks without solutions, and an nbgrader course that grades them."""

import argparse
import copy
import re
import shutil
from collections.abc import Sequence
from pathlib import Path

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_code_cell, new_markdown_cell
from nbgrader.preprocessors import ClearHiddenTests, ClearSolutions, ComputeChecksums, LockCells

from tools import BUILD, CHAPTERS, challenges, roster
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
    course.mkdir(exist_ok=True)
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


def write_challenges(seed: str, students: Sequence[str], output: Path = BUILD) -> Path:
    """Write each student's design challenges to `output`/challenges, and add them to the course."""

    def write(notebook: NotebookNode, folder: Path, name: str) -> None:
        (folder / name).mkdir(parents=True, exist_ok=True)
        nbformat.write(notebook, folder / name / f"{name}.ipynb")

    roster.enrol(output / "course", seed, students)
    for week in challenges.WEEKS:
        name = f"challenge-{week}"
        write(challenges.assignment(week, seed, "an example student"), output / "course" / "source", name)
        for student in students:
            write(handout(challenges.assignment(week, seed, student)), output / "challenges" / student, name)
    return output / "challenges"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.handouts", description=__doc__)
    parser.add_argument("--seed", default="", help="a secret word from which the design challenges are drawn")
    parser.add_argument(
        "--students", default="", help="a file with an id on each line, or ids between commas"
    )
    arguments = parser.parse_args()
    seed = arguments.seed.strip()
    if bool(seed) != bool(arguments.students):
        parser.error("the design challenges need both: make handouts SEED=a-secret STUDENTS=class.txt")
    written = "none; add SEED=a-secret STUDENTS=class.txt to draw them"
    if seed:
        try:
            written = str(write_challenges(seed, roster.read_students(arguments.students)))
        except ValueError as error:
            parser.error(str(error))
    print("Student notebooks: {}\nnbgrader course:   {}".format(*write_handouts()))
    print(f"Design challenges: {written}")


if __name__ == "__main__":
    main()
