"""Run a chapter once, through nbval, both as its handout and as it is stored.

The two share every cell up to the first exercise, and those are nearly all of the work. From there the
handout goes first, with a blank, a wrong and a right answer to each check and to its graded trial, and none
of the solution cells. Then the variables and random streams are put back, and the chapter's own remaining
cells run, solutions included.
"""

import os
import re
from unittest import mock

import nbformat
from nbformat.v4 import new_code_cell, new_notebook
from nbval.kernel import CURRENT_ENV_KERNEL_NAME
from nbval.plugin import IPyNbFile, NbCellError

from tools import CHAPTERS
from tools.execute import ENVIRONMENT
from tools.exercises import find_exercises, has_tag, split_answer, unsealed
from tools.handouts import assignment, copy_data, handout
from tools.trials import SEED, objection, recorded, recording

WIDGET = "application/vnd.jupyter.widget-view+json"
SET_ASIDE = """
import numpy as _numpy, torch as _torch
_kept = dict(globals()), _torch.get_rng_state(), _numpy.random.get_state()
"""
PUT_BACK = """
_torch.set_rng_state(_kept[1])
_numpy.random.set_state(_kept[2])
(lambda names, kept: names.clear() or names.update(kept))(globals(), _kept[0])
"""
EXPECTED = {
    "blank": lambda outcome: outcome.startswith("AssertionError: Not attempted yet."),
    "wrong": lambda outcome: outcome.startswith("AssertionError") and "Hint: " in outcome,
    "right": lambda outcome: outcome.endswith("Correct.\n"),
    "unanswered": lambda outcome: outcome.startswith("Not attempted yet."),
}
# Whether each trial must match the reference's. A right answer that draws samples gets new ones.
MATCHES = {"right": True, "wrong": False, "memorised": False}


def attempt(kind, source):
    return new_code_cell(source, metadata={"attempt": kind, "tags": ["raises-exception"]})


def trials(check, right, call):
    """Cells that record the reference's trial, and then those to be judged against it."""
    wrong, record = check.metadata["wrong_answer"], recording(check.metadata["graded"], call)
    runs = [("reference", right, 1), ("right", right, 1), ("wrong", wrong, 1), ("memorised", right, 2)]
    for kind, answer, seed in runs:
        source = f"{answer}\n__import__('os').environ['{SEED}'] = '{seed}'\n{record}"
        tags = ["raises-exception"] if kind == "wrong" else []
        yield new_code_cell(source, metadata={"trial": kind, "tags": tags})


def student_cells(chapter):
    """The handout's code, in which each check meets a blank, a wrong answer and the right one."""
    coding = [exercise for exercise in find_exercises(chapter) if exercise.tagged("check")]
    cells = []
    for cell in handout(assignment(chapter)).cells:
        if has_tag(cell, "check"):
            exercise = coding.pop(0)
            right, call = split_answer(exercise.tagged("answer")[0])
            wrong = exercise.tagged("check")[0].metadata["wrong_answer"]
            cells += [attempt("blank", cell.source), attempt("wrong", f"{wrong}\n{call}")]
            cells.append(attempt("right", f"{right}\n{call}"))
            cells += trials(exercise.tagged("check")[0], right, call)
        elif cell.cell_type == "code":
            cells.append(new_code_cell(cell.source, metadata=cell.metadata))
    assert not coding, "the handout has lost a check"
    return cells


def script(chapter):
    """The notebook to run. Only the chapter's own cells have stored outputs for nbval to compare."""
    own = [cell for cell in unsealed(chapter).cells if cell.cell_type == "code"]
    for cell in own:
        if has_tag(cell, "check"):
            cell.metadata["attempt"] = "unanswered"
    student, shared = student_cells(chapter), []
    while own and student and own[0].source == student[0].source:
        shared.append(own.pop(0))
        student.pop(0)
    cells = [*shared, new_code_cell(SET_ASIDE), *student, new_code_cell(PUT_BACK), *own]
    kernel = {"name": CURRENT_ENV_KERNEL_NAME, "display_name": "This environment"}
    return new_notebook(cells=cells, metadata={"kernelspec": kernel})


def outcome(outputs):
    last = outputs[-1] if outputs else {}
    return f"{last['ename']}: {last['evalue']}" if "ename" in last else last.get("text", "")


def rehearse(chapter, folder, session):
    """Run a chapter in `folder`, away from the checkout as a handout is, and yield each fault."""
    copy_data(CHAPTERS, folder)
    nbformat.write(script(chapter), folder / "rehearsal.ipynb")
    notebook = IPyNbFile.from_parent(session, path=folder / "rehearsal.ipynb")
    notebook.compare_outputs = False  # as --nbval-lax: compare only the cells tagged nbval-check-output
    items = list(notebook.collect())
    with (
        mock.patch.dict(os.environ, ENVIRONMENT, BOEDLIB_STATIC="0", BOEDLIB_STRICT="1"),
        mock.patch.object(session.config.option, "nbval_kernel_startup_timeout", 300),
    ):
        notebook.setup()
    try:
        for item in items:
            source, kind = item.cell.source, item.cell.metadata.get("attempt")
            item.options["skip"] = False  # nbval would skip the whole test
            try:
                item.runtest()
            except NbCellError as error:
                yield f"{error}:\n{source}\n{error.inner_traceback}"
            if kind and not EXPECTED[kind](outcome(item.test_outputs)):
                yield f"A {kind} answer gave {outcome(item.test_outputs)!r}:\n{source}"
            trial = item.cell.metadata.get("trial")
            if trial == "reference":
                reference = recorded(item.test_outputs)
            elif trial and MATCHES[trial] != (objection(item.test_outputs, reference) is None):
                yield f"The graded trial misjudged a {trial} answer:\n{source}"
            for data in (output.get("data", {}) for output in item.test_outputs):
                if re.search('class="boed-(slider|app)"', data.get("text/html", "")) and WIDGET not in data:
                    yield f"A widget is not live:\n{source}"
    finally:
        notebook.teardown()
