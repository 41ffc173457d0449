"""What every challenge provides, and the two kinds of constraint that they share."""

from abc import ABC, abstractmethod
from functools import cached_property
from random import Random

import numpy as np
from scipy.optimize import minimize

ROUNDING = 0.005  # the share by which rounded entries may overspend a budget


class Challenge(ABC):
    """A design problem. A subclass draws its numbers in `__init__`, and its docstring is the student's text.

    Attributes:
        title: The heading of the student's notebook.
        question: What the student's few lines should explain.
        given: The attributes that the student is told.
        size: The number of entries in a design.
        margin: The least lead, in nats, of the best design over the baseline in a draw that is kept.
    """

    title: str
    question: str
    given: tuple[str, ...]
    size: int
    margin: float

    @abstractmethod
    def __init__(self, random: Random) -> None: ...

    @abstractmethod
    def eig(self, design: np.ndarray) -> np.ndarray:
        """The exact EIG in nats of a feasible design."""

    @abstractmethod
    def feasible(self, design: np.ndarray) -> np.ndarray:
        """The design as it would be run. A ValueError says which constraint it breaks."""

    @abstractmethod
    def usual(self) -> np.ndarray:
        """What one would do without thinking about information."""

    @abstractmethod
    def search(self) -> np.ndarray:
        """The design with the highest EIG."""

    @cached_property
    def best(self) -> np.ndarray:
        return self.search()

    def baseline(self) -> float:
        """The EIG that a design must pass to earn anything."""
        return float(self.eig(self.usual()))


class InRange(Challenge):
    """A challenge in which each entry of the design lies between two limits."""

    low: float
    high: float

    def feasible(self, design: np.ndarray) -> np.ndarray:
        for entry in design:
            if not self.low <= entry <= self.high:
                raise ValueError(
                    f"Each entry must lie between {self.low} and {self.high}, but one is {entry}."
                )
        return design

    def polish(self, starts: np.ndarray) -> np.ndarray:
        """The highest of the peaks that L-BFGS-B climbs from these designs."""
        limits = [(self.low, self.high)] * self.size
        ends = [minimize(lambda x: -self.eig(x), start, bounds=limits, tol=1e-10) for start in starts]
        return min(ends, key=lambda end: end.fun).x


class OnBudget(Challenge):
    """A challenge in which the design shares out some hours. The usual design gives equal shares."""

    hours: float

    def feasible(self, design: np.ndarray) -> np.ndarray:
        if design.min() < 0:
            raise ValueError(f"No entry may be negative, but one is {design.min()}.")
        if design.max() > 2 * self.hours or design.sum() > (1 + ROUNDING) * self.hours:
            raise ValueError(f"The entries add up to more than the {self.hours} hours that you have.")
        return design * self.hours / max(design.sum(), self.hours)

    def usual(self) -> np.ndarray:
        return np.full(self.size, self.hours / self.size)

    def polish(self, start: np.ndarray) -> np.ndarray:
        """The peak that SLSQP climbs from this design."""
        end = minimize(
            lambda x: -self.eig(x),
            start,
            bounds=[(0, self.hours)] * self.size,
            constraints={"type": "ineq", "fun": lambda x: self.hours - x.sum()},
            tol=1e-10,
        )
        return self.feasible(end.x)
