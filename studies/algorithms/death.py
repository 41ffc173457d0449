"""The authors' algorithms for the death process."""

import math

import torch
from torch import Tensor, nn

from ..study import Job
from .ascent import Ascent, Found
from .bo import Coordinates, Surrogate, rounds
from .objectives import INNER, Estimate, Theta, score_function
from .parts import Normal

__all__ = ["WAITS", "DeathProcess", "TableGuide", "ascent", "bayesian_optimization", "summed_pce"]

WAITS = Coordinates(0.01, 5.0, 2)  # where runs start, and where BO searches
_POPULATION = 10
_OUTER = 10
_LENGTHSCALE, _VARIANCE, _NOISE = 0.25, 1.0, 0.5
_PEAK_TRIES = 100  # starts from which BO looks for the peak of its mean
_PEAK_EVERY = 20  # rounds between those looks, which are for the curves alone
_RUNS_AT_ONCE = 4  # in a sum over many samples, to stay in the processor's cache


class _LogNormal(Normal):
    """A distribution of the rate, held as its logarithm. The density is that of the rate itself."""

    def sample(self, count: int) -> tuple[Theta, Tensor]:
        theta = (self.rsample((count,)),)
        return theta, self.log_prob(theta)

    def log_prob(self, theta: Theta) -> Tensor:  # type: ignore[override]
        return super().log_prob(theta[0]) - theta[0]


class DeathProcess:
    """The problem. Its parameter is the log rate, and its outcome the two counts of new infections."""

    def __init__(self) -> None:
        self.distribution = _LogNormal(torch.tensor(0.0), torch.tensor(1.0))
        first, total = torch.triu_indices(_POPULATION + 1, _POPULATION + 1)
        self.outcomes = torch.stack([first, total - first], -1).float()

    def position(self, y: Tensor) -> Tensor:
        """Where each outcome stands in ``outcomes``."""
        first, second = y.unbind(-1)
        return (first * (2 * _POPULATION + 3 - first) / 2 + second).long()

    def prior(self, shape: tuple[int, ...]) -> Theta:
        return (self.distribution.rsample(shape),)

    def log_prior(self, theta: Theta) -> Tensor:
        return self.distribution.log_prob(theta)

    def outcome(self, theta: Theta, design: Tensor) -> Tensor:
        chance = -torch.expm1(-theta[0].exp()[..., None] * design)
        first = torch.binomial(torch.full_like(theta[0], _POPULATION), chance[..., 0])
        return torch.stack([first, torch.binomial(_POPULATION - first, chance[..., 1])], -1)

    def log_likelihood(self, y: Tensor, theta: Theta, design: Tensor) -> Tensor:
        healthy: Tensor | int = _POPULATION
        total: Tensor | float = math.lgamma(_POPULATION + 1)
        for infected, wait in zip(y.unbind(-1), design.unbind(-1), strict=True):
            hazard = (theta[0].exp() * wait).clamp(min=1e-30)
            healthy = healthy - infected
            total = total - torch.lgamma(infected + 1) + infected * (-torch.expm1(-hazard)).log()
            total = total - healthy * hazard
        return total - torch.lgamma(torch.as_tensor(healthy) + 1)


class TableGuide(nn.Module):
    """A separate log-normal posterior for each outcome, starting at the prior."""

    def __init__(self, problem: DeathProcess, runs: int) -> None:
        super().__init__()
        self.problem = problem
        self.loc = nn.Parameter(torch.zeros(runs, len(problem.outcomes)))
        self.log_scale = nn.Parameter(torch.zeros(runs, len(problem.outcomes)))

    def forward(self, y: Tensor) -> _LogNormal:
        position = self.problem.position(y)
        return _LogNormal(self.loc.gather(1, position), self.log_scale.gather(1, position).exp())

    def for_every_outcome(self) -> _LogNormal:
        return _LogNormal(self.loc, self.log_scale.exp())


def _table(problem: DeathProcess, design: Tensor, samples: int) -> tuple[Theta, Tensor]:
    """Prior draws, and the log likelihood of every outcome: ``(samples, runs, outcomes)``."""
    theta = problem.prior((samples, len(design), 1))
    return theta, problem.log_likelihood(problem.outcomes, theta, design[:, None])


def _summed(log_likelihood: Tensor, terms: Tensor) -> Tensor:
    return (log_likelihood.exp() * terms).sum(-1).mean(0)


def summed_pce(problem: DeathProcess, design: Tensor, samples: int) -> Tensor:
    """PCE, summed over the outcomes. The outer samples are each other's contrasts, so L is N - 1."""
    _, own = _table(problem, design, samples)
    return _summed(own, own - own.logsumexp(0) + math.log(samples))


def _summed_with_guide(method: str, problem: DeathProcess, guide: TableGuide, design: Tensor) -> Tensor:
    """BA or ACE, summed over the outcomes. The outer samples share each outcome's contrasts."""
    theta, own = _table(problem, design, _OUTER)
    q = guide.for_every_outcome()
    if method == "BA":
        return _summed(own, q.log_prob(theta))
    contrasts, log_q = q.sample(INNER)
    log_joint = problem.log_likelihood(problem.outcomes, contrasts, design[:, None])
    weights = log_joint + problem.log_prior(contrasts) - log_q
    own_weight = own + problem.log_prior(theta) - q.log_prob(theta)
    return _summed(own, own - torch.logaddexp(own_weight, weights.logsumexp(0)) + math.log(INNER + 1))


def ascent(method: str, runs: int, summed: bool = True) -> Ascent:
    """ACE, PCE or BA: Rao-Blackwellised, or else by the score function with no baseline."""
    problem = DeathProcess()
    log_waits = WAITS.decode(WAITS.start(runs)).log()
    guide = TableGuide(problem, runs)

    def objective(last: Tensor) -> Estimate:
        design = log_waits.exp()
        if not summed:
            return score_function(method, problem, guide, design[:, None], _OUTER, torch.zeros_like(last))
        if method == "PCE":
            value = summed_pce(problem, design, _OUTER)
        else:
            value = _summed_with_guide(method, problem, guide, design)
        return Estimate(value, value)

    parameters = [log_waits] if method == "PCE" else [log_waits, *guide.parameters()]
    return Ascent(objective, parameters, runs, design=log_waits.exp)


def _peak(surrogate: Surrogate, tries: int) -> Tensor:
    """Each run's best of several climbs of its process's mean."""
    peaks = torch.cat([surrogate.maximize(surrogate.mean, WAITS, 1) for _ in range(tries)], 1)
    return peaks[torch.arange(len(peaks)), surrogate.mean(peaks).argmax(1)]


def bayesian_optimization(job: Job, samples: int) -> Found:
    """BO, one design a round, on the summed estimate from so many samples. It answers with its mean's peak.

    As in the authors' script, looking for that peak is not timed.
    """
    problem = DeathProcess()

    def value(points: Tensor) -> Tensor:
        parts = points[:, 0].split(_RUNS_AT_ONCE)
        return torch.cat([summed_pce(problem, part, samples) for part in parts])[:, None]

    def record() -> None:
        seconds.append(job.journal.seconds()[0])
        with job.journal.untimed():
            path.append(_peak(surrogate, job.scaled(_PEAK_TRIES)))

    points = WAITS.decode(WAITS.start(len(job.runs), 1))
    surrogate = Surrogate(points, value(points), _LENGTHSCALE, _VARIANCE, _NOISE)
    path = [points[:, 0]]
    seconds = [0.0]
    taken = 0
    for _ in rounds(job):
        if taken and taken % _PEAK_EVERY == 0:
            record()
        points = surrogate.acquire(WAITS, 1)
        surrogate.add(points, value(points))
        taken += 1
    record()
    return Found(path[-1], taken, torch.stack(path, 1), torch.tensor(seconds, dtype=torch.float64))
