"""The authors' algorithms for regression, and their way of scoring a design."""

import math

import torch
from torch import Tensor, nn
from torch.nn.functional import softplus

from boedlib.notebook.checks import mean_and_stderr

from ..study import Job
from .ascent import Ascent
from .bo import Coordinates, Surrogate, best_seen, rounds
from .objectives import INNER, OUTER, Estimate, Theta, log_weights, reparameterized, simulate
from .parts import CholeskyNormal, Perceptron, by_run

__all__ = ["NetworkGuide", "Regression", "ascent", "bounds", "two_stage"]

SIZE = 20  # rows, and columns
_LEAST = 1e-6  # added to the noise, and to the guide's positive outputs
_BATCH = 10
_ENTRIES = Coordinates(-1.0, 1.0, SIZE * SIZE)
_LENGTHSCALE, _VARIANCE, _NOISE = 5.0, 10.0, 0.5
_TRAINING_OUTER = 10
_VALUE_OUTER, _VALUE_INNER = 400, 20  # the samples of one VNMC value
_SCORING_STEPS, _SCORING_INNER = 20_000, 2500
_SCORING_OUTER = 4000  # the paper takes 100,000, which changes the standard errors and not the bounds
_OUTER_AT_ONCE = 2  # with 2,500 contrasts each


class Regression:
    """The problem. Its parameters are the coefficients and the noise."""

    def prior(self, shape: tuple[int, ...]) -> Theta:
        uniform = torch.rand(*shape, SIZE) - 0.5
        laplace = -uniform.sign() * torch.log1p(-2 * uniform.abs().clamp(max=0.5 - 2.0**-25))
        return laplace, -torch.log1p(-torch.rand(shape))

    def log_prior(self, theta: Theta) -> Tensor:
        return -theta[0].abs().sum(-1) - SIZE * math.log(2) - theta[1]

    def outcome(self, theta: Theta, design: Tensor) -> Tensor:
        mean = by_run(theta[0], design[:, 0])
        return mean + (theta[1][..., None] + _LEAST) * torch.randn_like(mean)

    def log_likelihood(self, y: Tensor, theta: Theta, design: Tensor) -> Tensor:
        noise = theta[1] + _LEAST
        squares = (y - by_run(theta[0], design[:, 0])).square().sum(-1)
        return -0.5 * squares / noise.square() - SIZE * (noise.log() + 0.5 * math.log(2 * math.pi))


class _Posterior:
    def __init__(self, coefficients: CholeskyNormal, concentration: Tensor, rate: Tensor) -> None:
        self.coefficients = coefficients
        self.noise = torch.distributions.Gamma(concentration, rate, validate_args=False)

    def sample(self, count: int) -> tuple[Theta, Tensor]:
        (coefficients,), log_q = self.coefficients.sample(count)
        noise = self.noise.rsample((count,))
        return (coefficients, noise), log_q + self.noise.log_prob(noise)

    def log_prob(self, theta: Theta) -> Tensor:
        return self.coefficients.log_prob(theta) + self.noise.log_prob(theta[1] + 1e-30)


class NetworkGuide(nn.Module):
    """A normal for the coefficients and a Gamma for the noise, set by a network that never sees the design.

    Each run's guide serves ``designs`` designs, which stand next to each other in a batch.
    """

    def __init__(self, runs: int, designs: int = 1) -> None:
        super().__init__()
        self.designs = designs
        self.network = Perceptron(runs, SIZE, SIZE + 3)
        self.free = nn.Parameter(torch.zeros(runs, SIZE, SIZE))

    def forward(self, y: Tensor) -> _Posterior:
        outputs = self.network(y.reshape(len(self.free), -1, SIZE) - 0.5).reshape(*y.shape[:-1], -1)
        concentration, rate, multiplier = softplus(outputs[..., SIZE:]).unbind(-1)
        free = self.free.repeat_interleave(self.designs, 0)
        coefficients = CholeskyNormal(outputs[..., :SIZE], free, multiplier + _LEAST)
        return _Posterior(coefficients, concentration + _LEAST, rate + 1)


def _normalized(entries: Tensor) -> Tensor:
    return entries / entries.abs().sum(-1, keepdim=True)


def ascent(method: str, runs: int) -> Ascent:
    """ACE, PCE or BA, on matrices that start standard normal and whose rows are normalised when used."""
    entries = torch.randn(runs, SIZE, SIZE)
    guide = NetworkGuide(runs)
    return Ascent(
        lambda _: reparameterized(method, Regression(), guide, _normalized(entries)[:, None], OUTER[method]),
        [entries] if method == "PCE" else [entries, *guide.parameters()],
        runs,
        design=lambda: _normalized(entries),
    )


class _SharedVNMC:
    """VNMC values for each run's batch of designs, from one guide that is trained on the whole batch.

    The guide's network carries over from one batch to the next. Its Cholesky factor starts again.
    """

    def __init__(self, job: Job, steps: int) -> None:
        self.job = job
        self.steps = job.scaled(steps)
        count = len(job.runs) * _BATCH
        self.designs = _normalized(torch.ones(count, 1, SIZE, SIZE))
        self.guide = NetworkGuide(len(job.runs), _BATCH)
        self.training = Ascent(self.descent, self.guide.parameters(), count, varying=[self.designs])
        self.training.compile(job)

    def estimate(self, outer: int, inner: int) -> Tensor:
        problem = Regression()
        theta, y = simulate(problem, self.designs, outer)
        weights = log_weights(problem, self.guide(y), y, self.designs, inner)
        own = problem.log_likelihood(y, theta, self.designs)
        return (own - weights.logsumexp(0)).mean(-1) + math.log(inner)

    def descent(self, _: Tensor) -> Estimate:
        value = self.estimate(_TRAINING_OUTER, INNER)
        return Estimate(value, -value)

    def __call__(self, points: Tensor) -> Tensor:
        def trained() -> tuple[Tensor, dict]:
            self.designs.copy_(_normalized(points.reshape(self.designs.shape)))
            self.guide.free.detach().zero_()
            self.training.run(self.steps)
            with torch.no_grad():
                values = self.estimate(self.job.scaled(_VALUE_OUTER, 10), _VALUE_INNER)
            return values.reshape(-1, _BATCH), self.guide.state_dict()

        values, weights = self.job.journal.piece(trained)
        self.guide.load_state_dict(weights)
        return values


def two_stage(job: Job, training_steps: int, random: bool) -> tuple[Tensor, int]:
    """BO or random search, in batches of ten: each run's design of highest VNMC value, and the rounds.

    BO's kernel sees the entries before their rows are normalised.
    """
    runs = len(job.runs)
    value = _SharedVNMC(job, training_steps)
    shape = runs, _BATCH, _ENTRIES.size
    points = [torch.randn(shape) if random else _ENTRIES.decode(_ENTRIES.start(runs, _BATCH))]
    values = [value(points[0])]
    surrogates = [
        Surrogate(first[None], its_values[None], _LENGTHSCALE, _VARIANCE, _NOISE)
        for first, its_values in zip(points[0], values[0], strict=True)
    ]
    for _ in rounds(job):
        if random:
            points.append(torch.randn(shape))
            values.append(value(points[-1]))
            continue
        points.append(torch.cat([surrogate.acquire(_ENTRIES, _BATCH) for surrogate in surrogates]))
        values.append(value(points[-1]))
        for surrogate, new, its_values in zip(surrogates, points[-1], values[-1], strict=True):
            surrogate.add(new[None], its_values[None])
    best = best_seen(torch.cat(points, 1), torch.cat(values, 1))
    return _normalized(best.reshape(runs, SIZE, SIZE)), len(points) - 1


def bounds(job: Job, designs: Tensor) -> dict[str, Tensor]:
    """ACE and VNMC with 2,500 contrasts, once a new guide has climbed ACE at each design."""
    problem = Regression()
    designs = designs.float()[:, None]
    guide = NetworkGuide(len(designs))
    training = Ascent(
        lambda _: reparameterized("ACE", problem, guide, designs, _TRAINING_OUTER),
        guide.parameters(),
        len(designs),
    )
    training.compile(job).run(job.scaled(_SCORING_STEPS))

    lower, upper = [], []
    with torch.no_grad():
        for _ in range(job.scaled(_SCORING_OUTER, _SCORING_OUTER // 40) // _OUTER_AT_ONCE):
            theta, y = simulate(problem, designs, _OUTER_AT_ONCE)
            q = guide(y)
            own = problem.log_likelihood(y, theta, designs)
            own_weight = own + problem.log_prior(theta) - q.log_prob(theta)
            others = log_weights(problem, q, y, designs, _SCORING_INNER).logsumexp(0)
            lower.append(own - torch.logaddexp(own_weight, others) + math.log(_SCORING_INNER + 1))
            upper.append(own - others + math.log(_SCORING_INNER))
    columns = {}
    for side, terms in (("lower", lower), ("upper", upper)):
        columns[side], columns[f"{side}_stderr"] = mean_and_stderr(torch.cat(terms, 1).T)
    return columns
