"""Try an answer on inputs that the student has not seen.

This is the half of marking that runs in a notebook's kernel. It only records what the answer returns, and
holds no expected value. `tools/marking.py` judges the record from outside, where no answer can reach it.
"""

import json
import os
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from IPython.display import display
from nbformat import NotebookNode

from boedlib.notebook.checks import as_array
from boedlib.notebook.exercises import expect, expect_close

RECORD = "application/vnd.boed.trial+json"
SEED = "BOED_TRIAL_SEED"  # the environment variable that gives the student and the reference the same inputs
ROUNDS = 3
_HINT = "Your answer must work for any input, and not just for those in the check."


class Trial:
    """What an exercise's `graded` function draws its inputs from, and hands the answer's results to."""

    def __init__(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)  # a stream that an answer's own draws leave alone
        self.results: list[dict[str, Any]] = []

    def uniform(self, low: float, high: float, *shape: int) -> torch.Tensor:
        return torch.tensor(self._random.uniform(low, high, shape), dtype=torch.get_default_dtype())

    def integer(self, low: int, high: int) -> int:
        """A whole number from `low` to `high`, both included."""
        return int(self._random.integers(low, high, endpoint=True))

    def compare(self, value: Any, *, atol: float = 1e-4, rtol: float = 1e-3) -> None:
        """Require that `value` be close to the one that the reference answer gives here."""
        self.results.append({"value": as_array(value).tolist(), "atol": atol, "rtol": rtol})


def record(graded: Callable[..., None], *answers: Any) -> None:
    trial = Trial(int(os.environ.get(SEED, "0")))
    for _ in range(ROUNDS):
        graded(*answers, trial)
    display({RECORD: {"results": json.dumps(trial.results)}}, raw=True)  # as text, which can hold a NaN


def recording(graded: str, call: str) -> str:
    """Code that records a trial of the answer which `call`, such as `check_f(f)`, checks."""
    return f"from tools.trials import record\n\n\n{graded}\n\n\nrecord(graded, {call.partition('(')[2]}"


def hidden_test(graded: str, call: str) -> str:
    return f"### BEGIN HIDDEN TESTS\n{recording(graded, call)}\n### END HIDDEN TESTS"


def recorded(outputs: Iterable[NotebookNode]) -> list[dict[str, Any]]:
    records = [output["data"][RECORD] for output in outputs if RECORD in output.get("data", {})]
    return json.loads(records[-1]["results"]) if records else []


def objection(outputs: Iterable[NotebookNode], reference: list[dict[str, Any]]) -> str | None:
    """Why a cell's record does not match the reference's, or None if it does."""
    try:
        results = recorded(outputs)
        expect(len(results) == len(reference), "The check did not run to its end.")
        for got, wanted in zip(results, reference):
            expect_close(got["value"], wanted["value"], _HINT, atol=wanted["atol"], rtol=wanted["rtol"])
    except (AssertionError, KeyError, TypeError, ValueError) as error:
        return f"On inputs that you have not seen: {error}"
    return None
