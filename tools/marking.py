"""Two of nbgrader's steps, changed so that marks are decided outside the student's kernel.

The assignment's source, with the reference answers, runs in a kernel of its own. It and each submission
record what their answers return for the same random inputs (`tools/trials.py`), and are compared here.
A design challenge is not run at all: its design is read from the cell's text.
"""

import functools
import re
import secrets
from pathlib import Path
from typing import Any

import nbformat
from nbformat import NotebookNode
from nbformat.v4 import new_output
from nbgrader import preprocessors
from nbgrader.converters import Autograde
from nbgrader.coursedir import CourseDirectory
from nbgrader.utils import is_grade, setenv
from traitlets.config import Config

from tools import challenges, roster
from tools.execute import ENVIRONMENT, run_cells
from tools.trials import SEED, objection, recorded

# New for each run of nbgrader, so that one round's feedback says nothing about the next round's inputs.
_SEED = secrets.randbits(64)
_RECORDS = "from tools.trials import record"


def configure(config: Config) -> None:
    """Make an nbgrader course mark in this way. Its nbgrader_config.py calls this."""
    steps = Autograde.class_traits()["autograde_preprocessors"].default()
    ours = {preprocessors.Execute: ExecuteAndMark, preprocessors.SaveAutoGrades: SaveMarks}
    config.Autograde.autograde_preprocessors = [ours.get(step, step) for step in steps]
    config.LockCells.lock_readonly_cells = False  # students may change the lesson; marking restores it


@functools.cache
def _reference(source: str, folder: Path) -> dict[str, NotebookNode]:
    """The checks of an assignment, by name, after a run with the reference answers."""
    notebook = nbformat.reads(source, 4)
    run_cells(notebook, folder, force_raise_errors=True)
    return {cell.metadata.nbgrader.grade_id: cell for cell in _checks(notebook)}


def _checks(notebook: NotebookNode) -> list[NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code" and is_grade(cell)]


def _harmless(output: NotebookNode) -> NotebookNode:
    """nbgrader gives no marks to a cell that writes to stderr, as a warning does."""
    return new_output("stream", text=output.text) if output.output_type == "stream" else output


def _week(assignment: str) -> int | None:
    """The week of a design challenge, or None for another assignment."""
    match = re.fullmatch(r"challenge-(\d)", assignment)
    return int(match[1]) if match else None


class SaveMarks(preprocessors.SaveAutoGrades):
    def preprocess_cell(
        self, cell: NotebookNode, resources: Any, cell_index: int
    ) -> tuple[NotebookNode, Any]:
        super().preprocess_cell(cell, resources, cell_index)
        week = _week(self.assignment_id)
        if week and cell.metadata.get("nbgrader", {}).get("grade_id") == "design":
            self.save(self.mark(week, cell.source))
        return cell, resources

    def mark(self, week: int, source: str) -> challenges.Mark:
        seed, students = roster.load(Path(CourseDirectory(config=self.config).root))
        if self.student_id.casefold() not in map(str.casefold, students):
            raise ValueError(
                f"No challenge was drawn for {self.student_id!r}. Name their folder in submitted/ with "
                f"the id that {roster.FILE} lists for them."
            )
        return challenges.mark_cell(week, seed, self.student_id, source)

    def save(self, mark: challenges.Mark) -> None:
        place = "design", self.notebook_id, self.assignment_id, self.student_id
        grade = self.gradebook.find_grade(*place)
        grade.auto_score = round(mark.share * grade.max_score, 1)
        grade.needs_manual_grade = grade.manual_score is not None  # nbgrader's rule: review an older mark
        self.gradebook.find_comment(*place).auto_comment = mark.feedback
        self.gradebook.db.commit()


class ExecuteAndMark(preprocessors.Execute):
    def preprocess(self, nb: NotebookNode, resources: Any = None, km: Any = None) -> tuple[NotebookNode, Any]:
        if _week(resources["nbgrader"]["assignment"]):
            return nb, resources
        with setenv(**ENVIRONMENT, **{SEED: str(_SEED)}, BOEDLIB_STRICT="0"):
            nb, resources = super().preprocess(nb, resources, km)
            for check in _checks(nb):
                check.outputs = [_harmless(output) for output in check.outputs]
                if _RECORDS in check.source:
                    self.judge(check, self.source_of(resources["nbgrader"]))
        return nb, resources

    def source_of(self, names: dict[str, str]) -> Path:
        course = CourseDirectory(config=self.config)
        folder = course.format_path(course.source_directory, ".", names["assignment"])
        return Path(folder, f"{names['notebook']}.ipynb")

    def judge(self, check: NotebookNode, source: Path) -> None:
        """Leave an error among a check's outputs, which costs its marks, unless the answer is right."""
        checks = _reference(source.read_text(encoding="utf-8"), source.parent)
        reference = checks.get(check.metadata.nbgrader.get("grade_id"))
        if reference is None or reference.source != check.source:
            raise ValueError(
                f"A check in this submission is not in {source}. If that file has changed since it was "
                "released, run `nbgrader generate_assignment --force` and grade again."
            )
        fault = objection(check.outputs, recorded(reference.outputs))
        # nbgrader would read a number among the results as the marks to give.
        check.outputs = [output for output in check.outputs if output.output_type in ("stream", "error")]
        if fault and not any(output.output_type == "error" for output in check.outputs):
            check.outputs = [new_output("error", ename="AssertionError", evalue=fault, traceback=[fault])]
