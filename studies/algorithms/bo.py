"""The authors' Bayesian optimisation: a Gaussian process in which nothing is fitted, and batches by UCB."""

import itertools
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..study import Job

__all__ = ["Coordinates", "Surrogate", "best_seen", "rounds"]

_EXPLORATION = 2.0  # standard deviations above the mean
_EVALUATIONS = 20  # of the acquisition function, in one call of L-BFGS


class Coordinates:
    """Points whose entries lie between two limits. L-BFGS moves their logits."""

    def __init__(self, low: float, high: float, size: int) -> None:
        self.low = low
        self.high = high
        self.size = size

    def start(self, *shape: int) -> Tensor:
        """The free coordinates of uniform points."""
        return torch.rand(*shape, self.size).logit(eps=1e-7)

    def decode(self, free: Tensor) -> Tensor:
        return self.low + (self.high - self.low) * free.sigmoid()


class Surrogate:
    """A Gaussian process for each run, with a Matérn 5/2 kernel, a mean of zero and a fixed noise.

    Args:
        points: The first points, with shape ``(runs, count, size)``.
        values: Their values.
        lengthscale: The kernel's.
        variance: The kernel's.
        noise: The standard deviation of a value's error.
    """

    def __init__(
        self, points: Tensor, values: Tensor, lengthscale: float, variance: float, noise: float
    ) -> None:
        self.lengthscale = lengthscale
        self.variance = variance
        self.noise = noise
        self.points = points[:, :0]
        self.values = values[:, :0]
        self.root = points.new_zeros(len(points), 0, 0)
        self.add(points, values)

    def kernel(self, first: Tensor, second: Tensor) -> Tensor:
        squares = first.square().sum(-1)[..., None] + second.square().sum(-1)[:, None] - 2 * first @ second.mT
        distance = math.sqrt(5) * (squares.clamp(min=0) / self.lengthscale**2 + 1e-12).sqrt()
        return self.variance * (1 + distance + distance.square() / 3) * torch.exp(-distance)

    def _whiten(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root, columns, upper=False)

    def add(self, points: Tensor, values: Tensor) -> None:
        """Learn new values, by adding their rows to the Cholesky factor."""
        known, count = self.values.shape[1], values.shape[1]
        across = self._whiten(self.kernel(self.points, points)).mT
        own = self.kernel(points, points) + self.noise**2 * torch.eye(count, dtype=points.dtype)
        self.root = torch.nn.functional.pad(self.root, (0, count, 0, count))
        self.root[:, known:, :known] = across
        self.root[:, known:, known:] = torch.linalg.cholesky(own - across @ across.mT)
        self.points = torch.cat([self.points, points], 1)
        self.values = torch.cat([self.values, values], 1)
        self.weights = torch.linalg.solve_triangular(
            self.root.mT, self._whiten(self.values[..., None]), upper=True
        )

    def mean(self, points: Tensor) -> Tensor:
        return (self.kernel(self.points, points) * self.weights).sum(1)

    def upper_confidence_bound(self, points: Tensor) -> Tensor:
        covariance = self.kernel(self.points, points)
        variance = self.variance - self._whiten(covariance).square().sum(1)
        return (covariance * self.weights).sum(1) + _EXPLORATION * variance.clamp(min=1e-30).sqrt()

    def acquire(self, coordinates: Coordinates, batch: int) -> Tensor:
        """The next batch: random points, moved up the upper confidence bound."""
        return self.maximize(self.upper_confidence_bound, coordinates, batch)

    def maximize(self, function: Callable[[Tensor], Tensor], coordinates: Coordinates, batch: int) -> Tensor:
        """One call of L-BFGS, with no line search, on the sum over all the points of all the runs.

        A point that it loses to NaN goes back to its start.
        """
        start = coordinates.start(len(self.points), batch)
        free = start.clone().requires_grad_()

        def loss() -> Tensor:
            total = -function(coordinates.decode(free)).sum()
            free.grad = torch.autograd.grad(total, free)[0].contiguous()
            return total.detach()

        torch.optim.LBFGS([free], max_eval=_EVALUATIONS).step(loss)
        return coordinates.decode(free.detach().where(free.isfinite().all(-1, keepdim=True), start))


def best_seen(points: Tensor, values: Tensor) -> Tensor:
    """Each run's point with the highest value."""
    return points[torch.arange(len(points)), values.argmax(1)]


def rounds(job: Job, share: float = 1.0) -> Iterator[int]:
    """Count a job's rounds from 1. If the clock ends it, they go on for ``share`` times its seconds."""
    assert job.steps and job.seconds
    deadline = job.journal.seconds()[1] + share * job.seconds
    for count in itertools.count(1):
        yield count
        out_of_time = job.journal.seconds()[1] >= deadline
        if out_of_time if job.wall_clock else count >= job.steps:
            return
