"""The authors' algorithms for advertising."""

import torch
from torch import Tensor, nn

import boedlib as boed

from ..study import Job
from .ascent import Ascent
from .bo import Coordinates, Surrogate, best_seen, rounds
from .objectives import OUTER, Theta, reparameterized
from .parts import CholeskyNormal, by_run

__all__ = ["Advertising", "LinearGuide", "ascent", "bayesian_optimization"]

_LEAST_BUDGET = 1e-30
_FIRST_POINTS, _BATCH = 5, 15
_LENGTHSCALE, _NOISE = 0.2, 1e-3
_SPREAD = 0.3  # of the logits from which BO starts


class Advertising:
    """The problem, with log sales as its outcome."""

    def __init__(self, regions: int) -> None:
        self.model = boed.models.advertising(regions)
        self.precision = self.model.prior["opportunity"].precision_matrix  # type: ignore[index]
        self.root = torch.linalg.cholesky(self.precision.inverse())
        self.log_normalizer = float(0.5 * (2 * torch.pi * self.precision.inverse()).logdet())

    def prior(self, shape: tuple[int, ...]) -> Theta:
        return (torch.randn(*shape, len(self.root)) @ self.root.T,)

    def log_prior(self, theta: Theta) -> Tensor:
        return -0.5 * (theta[0] @ self.precision * theta[0]).sum(-1) - self.log_normalizer

    def outcome(self, theta: Theta, design: Tensor) -> Tensor:
        return theta[0] * design + design.sqrt() * torch.randn_like(theta[0])

    def log_likelihood(self, y: Tensor, theta: Theta, design: Tensor) -> Tensor:
        residual = (y - theta[0] * design) / design.sqrt()
        return -0.5 * (residual.square() + (2 * torch.pi * design).log()).sum(-1)


class LinearGuide(nn.Module):
    """A normal guide that starts at the prior. Each region's mean is a weight times its own log sales.

    With ``full``, which is our variant, each mean weighs the sales of every region.
    """

    def __init__(self, problem: Advertising, runs: int, full: bool) -> None:
        super().__init__()
        root = problem.root
        self.full = full
        self.weights = nn.Parameter(torch.zeros(runs, len(root) if full else 1, len(root)))
        self.free = nn.Parameter((root.tril(-1) + root.diag().log().diag()).repeat(runs, 1, 1))

    def forward(self, y: Tensor) -> CholeskyNormal:
        mean = by_run(y, self.weights) if self.full else self.weights * y
        return CholeskyNormal(mean, self.free, torch.ones(1))


def _budget(logits: Tensor) -> Tensor:
    return (logits.shape[-1] / 2 * logits.softmax(-1)).clamp(min=_LEAST_BUDGET)


def ascent(method: str, runs: int, regions: int, full: bool = False) -> Ascent:
    """ACE, PCE or BA, from budgets in proportion to uniform numbers."""
    problem = Advertising(regions)
    logits = (1 - torch.rand(runs, regions)).log()
    guide = LinearGuide(problem, runs, full)
    return Ascent(
        lambda _: reparameterized(method, problem, guide, _budget(logits)[:, None], OUTER[method]),
        [logits] if method == "PCE" else [logits, *guide.parameters()],
        runs,
        design=lambda: _budget(logits),
    )


class _Logits(Coordinates):
    """BO's kernel sees the budget's logits, which have no limits."""

    def __init__(self, size: int) -> None:
        self.size = size

    def start(self, *shape: int) -> Tensor:
        return _SPREAD * torch.randn(*shape, self.size, dtype=torch.float64)

    def decode(self, free: Tensor) -> Tensor:
        return free


def bayesian_optimization(job: Job, regions: int) -> tuple[Tensor, int]:
    """One run of BO on the exact EIG: the best budget that it saw, and its rounds.

    The authors leave out the prior's term of the EIG. A process whose mean is zero notices that constant.
    """
    problem = Advertising(regions)
    constant = 0.5 * problem.precision.double().logdet()

    def value(logits: Tensor) -> Tensor:
        return problem.model.exact_eig(_budget(logits)) + constant

    coordinates = _Logits(regions)
    points = coordinates.start(1, _FIRST_POINTS)
    values = value(points)
    surrogate = Surrogate(points, values, _LENGTHSCALE, float(values.var()), _NOISE)
    taken = 0
    for _ in rounds(job, share=1 / len(job.runs)):
        points = surrogate.acquire(coordinates, _BATCH)
        surrogate.add(points, value(points))
        taken += 1
    return _budget(best_seen(surrogate.points, surrogate.values))[0], taken
