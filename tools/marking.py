"""nbgrader's step that runs a submission, changed so that marks are decided outside the student's kernel.

The assignment's source, with the reference answers, runs in a kernel of its own. It and each submission
record what their answers return for the same random inputs (`tools/trials.py`), and are compared here.
"""

import functools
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

from tools.execute import ENVIRONMENT, run_cells
from tools.trials import SEED, objection, recorded

# New for each run of nbgrader, so that one round's feedback says nothing about the next round's inputs.
_SEED = secrets.randbits(64)
_RECORDS = "from tools.trials import record"


def configure(config: Config) -> None:
    """Make an nbgrader course mark in this way. Its nbgrader_config.py calls this."""
    steps = Autograde.class_traits()["autograde_preprocessors"].default()
    config.Autograde.autograde_preprocessors = [
        ExecuteAndMark if step is preprocessors.Execute else step for step in steps
    ]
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


class ExecuteAndMark(preprocessors.Execute):
    def preprocess(self, nb: NotebookNode, resources: Any = None, km: Any = None) -> tuple[NotebookNode, Any]:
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
