"""Draw a student's challenge, and mark a design for it without running the student's code."""

import ast
from functools import cache
from random import Random
from typing import Any, NamedTuple

import numpy as np

from tools.challenges.challenge import Challenge
from tools.challenges.problems import BY_WEEK

WEEKS = range(1, len(BY_WEEK) + 1)
ENOUGH = 0.95  # the share of the way from the baseline to the best EIG that earns full marks


class Mark(NamedTuple):
    share: float
    feedback: str


def draw(week: int, seed: str | int, student: str | int) -> Challenge:
    """One student's challenge. The case of their name, and spaces around it, make no difference."""
    if week not in WEEKS:
        raise ValueError(f"There is no challenge for week {week!r}. Choose from {WEEKS[0]} to {WEEKS[-1]}.")
    for name, value in [("seed", seed), ("student", student)]:
        if value is None or not str(value).strip():
            raise ValueError(f"The {name} is empty. Give a word or a number.")
    return _draw(int(week), str(seed).strip(), str(student).strip().casefold())


@cache
def _draw(week: int, seed: str, student: str) -> Challenge:
    random = Random(f"{week}\n{seed}\n{student}")
    while True:
        challenge = BY_WEEK[week](random)
        if challenge.eig(challenge.best) - challenge.baseline() >= challenge.margin:
            return challenge


def mark(week: int, seed: str | int, student: str | int, design: Any) -> Mark:
    """The share of the marks that a design earns, and a line for the student."""
    challenge = draw(week, seed, student)
    try:
        design = challenge.feasible(_numbers(design, challenge.size))
    except ValueError as error:
        return Mark(0.0, f"No marks. {error}")
    eig, best = float(challenge.eig(design)), float(challenge.eig(challenge.best))
    baseline = challenge.baseline()
    share = min(max((eig - baseline) / (best - baseline) / ENOUGH, 0.0), 1.0)
    return Mark(
        share,
        f"Your design's exact EIG is {eig:z.3f} nats. Marks start at {baseline:.3f}, and the best is "
        f"{best:.3f}. That earns {share:.0%} of the marks.",
    )


def mark_cell(week: int, seed: str | int, student: str | int, source: str) -> Mark:
    """The mark for the text of a cell, whose last assignment to `design` must be of plain numbers."""
    size = draw(week, seed, student).size
    try:
        values = [
            line.value
            for line in ast.parse(source).body
            if isinstance(line, ast.Assign) and "design" in map(ast.unparse, line.targets)
        ]
        design = ast.literal_eval(values[-1])
    except (IndexError, MemoryError, RecursionError, SyntaxError, TypeError, ValueError):
        return Mark(
            0.0,
            f"No marks. The cell must say design = [...], with {size} plain numbers between commas. It is "
            "read and not run, so it cannot use variables or call functions.",
        )
    return mark(week, seed, student, design)


def _numbers(design: Any, size: int) -> np.ndarray:
    entries = design.tolist() if hasattr(design, "tolist") else design
    if not isinstance(entries, list | tuple) or not all(map(_is_number, entries)):
        raise ValueError(f"The design must be one flat list of {size} finite numbers, not {design!r:.80}.")
    if len(entries) != size:
        raise ValueError(f"The design must have {size} entries, but it has {len(entries)}.")
    return np.array(entries, dtype=float)


def _is_number(entry: Any) -> bool:
    real = isinstance(entry, int | float | np.integer | np.floating) and not isinstance(entry, bool)
    return real and abs(entry) < 1e300  # which excludes NaN, and integers too large for a float
