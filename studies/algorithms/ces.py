"""The authors' algorithms for CES: how they choose a question, and how they refit their beliefs.

The participants are questioned side by side. A belief is a row of seven numbers, as in ``studies.panel``.
"""

import math

import torch
from torch import Tensor, nn

from ..study import Job
from .ascent import Ascent
from .bo import Coordinates, Surrogate, best_seen, rounds
from .objectives import OUTER, Estimate, Theta, score_function, simulate
from .parts import Dirichlet, Independent, Normal

__all__ = ["CES", "LIMIT", "PRIOR", "BayesianOptimization", "BestOfEight", "LinearGuide", "Marginal", "Refit"]

PRIOR = torch.tensor([0, 0, 0, 0, 0, 1, math.log(3)], dtype=torch.float64)
LIMIT = math.log(2**22 - 1)  # the logit at which the slider ends
_AMOUNTS = Coordinates(1e-6, 100.0, 6)
_LEAST_RHO, _NOISE = 0.01, 0.005
_LEAST = 1e-6  # added to the guide's positive outputs
_TABLE = 2**14  # draws of each belief, from which the steps of a search resample

_FAR = 5.4  # standard deviations, beyond which the authors' float32 tail underflows

_STARTS, _RANKING_OUTER = 8, 500
_FIT_STEPS, _FIT_RATE, _FIT_SAMPLES = 1000, 0.04, 10
_MARGINAL_RATES, _MARGINAL_STEPS = (0.1, 0.01, 0.001), 416  # steps at each rate
_MARGINAL_OUTER, _VALUE_OUTER = 10, 2000
_FIRST_LOG_SCALE = 6.0
_GP_NOISE, _HIGHEST_VALUE = 0.2, 20.0  # the process is shown no value above this


class _Beliefs(Independent):
    """A distribution of rho's share beside its complement, of alpha and of log u. Its density is in u."""

    def __init__(self, concentrations: Tensor, loc: Tensor, scale: Tensor) -> None:
        share, alpha = concentrations.split([2, 3], -1)
        super().__init__(Dirichlet(share), Dirichlet(alpha), Normal(loc, scale))

    def log_prob(self, theta: Theta) -> Tensor:
        return super().log_prob(theta) - theta[2]


def _beliefs(free: Tensor) -> _Beliefs:
    return _Beliefs(free[..., :5].exp(), free[..., 5], free[..., 6].exp())


def _log_normal_cdf(x: Tensor) -> Tensor:
    """Exact near the centre, and by its asymptotic series where ``erfc`` would underflow."""
    switch = -10.0
    central = torch.log(torch.erfc(-x.clamp(min=switch) / math.sqrt(2)) / 2)
    far = x.clamp(max=switch)
    inverse = far.square().reciprocal()
    series = (1 - inverse + 3 * inverse.square()) / (-far * math.sqrt(2 * math.pi))
    return torch.where(x > switch, central, series.log() - far.square() / 2)


def _log_censored(y: Tensor, z: Tensor, log_scale: Tensor, stray: bool) -> Tensor:
    """The log likelihood of a clipped normal reading ``y``, which is ``z`` in standard units.

    With ``stray``, a far tail is the authors': the slider's density over ``z``, whose Jacobian should not be
    there.
    """
    between = -z.square() / 2 - log_scale - 0.5 * math.log(2 * math.pi)
    distance = y.sign() * z
    tail = _log_normal_cdf(-distance)
    if stray:
        tail = torch.where(distance > _FAR, between + LIMIT - distance.clamp(min=_FAR).log(), tail)
    return torch.where(y.abs() >= LIMIT, tail, between)


class CES:
    """The problem, with the response's logit as its outcome. Each participant has ``each`` runs in a row.

    Sampling a Dirichlet is most of a step's cost, so the prior resamples a table that :meth:`follow` draws.
    """

    def __init__(self, participants: int, each: int) -> None:
        self.free = PRIOR.float().repeat(participants * each, 1, 1)
        self.table = torch.zeros(participants * _TABLE, 6)
        self.first_row = _TABLE * torch.arange(participants).repeat_interleave(each)[:, None]
        self.varying = [self.free, self.table]
        self.follow(PRIOR.repeat(participants, 1))

    def follow(self, free: Tensor) -> None:
        """Take these beliefs as the participants' priors."""
        self.free.copy_(free.repeat_interleave(len(self.free) // len(free), 0)[:, None])
        share, alpha, log_u = _beliefs(free.float()).draw((_TABLE,))
        self.table.copy_(torch.cat([share, alpha, log_u[..., None]], -1).transpose(0, 1).flatten(0, 1))

    def prior(self, shape: tuple[int, ...]) -> Theta:
        draws = self.table[self.first_row + (_TABLE * torch.rand(shape)).long()]
        return draws[..., :2], draws[..., 2:5], draws[..., 5]

    def log_prior(self, theta: Theta) -> Tensor:
        return _beliefs(self.free).log_prob(theta)

    @staticmethod
    def preference(theta: Theta, design: Tensor) -> tuple[Tensor, Tensor]:
        """The difference between the baskets' utilities and its noise, before u multiplies them."""
        share, alpha, _ = theta
        rho = _LEAST_RHO + (1 - _LEAST_RHO) * share[..., 0]
        logs = design.log()

        def utility(first: int) -> Tensor:
            a, b, c = (alpha[..., good] * torch.exp(rho * logs[..., first + good]) for good in range(3))
            return torch.exp((a + b + c).log() / rho)

        distance = torch.linalg.vector_norm(design[..., :3] - design[..., 3:], dim=-1)
        return utility(0) - utility(3), _NOISE * (1 + distance)

    def outcome(self, theta: Theta, design: Tensor) -> Tensor:
        difference, noise = self.preference(theta, design)
        return (theta[2].exp() * (difference + noise * torch.randn(difference.shape))).clamp(-LIMIT, LIMIT)

    @staticmethod
    def log_likelihood(y: Tensor, theta: Theta, design: Tensor, stray: bool = False) -> Tensor:
        difference, noise = CES.preference(theta, design)
        z = (y * torch.exp(-theta[2]) - difference) / noise
        z = z.clamp(-1e15, 1e15)  # float32 must hold its square
        return _log_censored(y, z, theta[2] + noise.log(), stray)


class LinearGuide(nn.Module):
    """The prior's families. A linear function of the response is added to the concentrations themselves."""

    def __init__(self, problem: CES) -> None:
        super().__init__()
        self.problem = problem
        self.weights = nn.Parameter(torch.zeros(len(problem.free), 4, len(PRIOR)))

    def forward(self, y: Tensor) -> _Beliefs:
        features = torch.stack([torch.ones_like(y), y, (y + _LEAST).abs().log(), (y > 0).to(y)], -1)
        shift = features @ self.weights
        free = self.problem.free
        concentrations = _LEAST + (free[..., :5].exp() + shift[..., :5]).relu()
        loc = free[..., 5] + 6 * (2 * shift[..., 5].sigmoid() - 1)
        scale = free[..., 6].exp() * (_LEAST + 2 * shift[..., 6].sigmoid())
        return _Beliefs(concentrations, loc, scale)


class BestOfEight:
    """Eight ascents for each participant, from pairs of equal baskets, ranked on fresh samples.

    The score function's baseline is the last estimate, with the wrong sign for ACE and PCE.
    """

    def __init__(self, job: Job) -> None:
        self.job = job
        self.problem = CES(len(job.runs), _STARTS)
        self.logits = torch.zeros(len(job.runs) * _STARTS, _AMOUNTS.size)
        self.guide = LinearGuide(self.problem)
        parameters = [self.logits] if job.method == "PCE" else [self.logits, self.guide.weights]
        self.ascent = Ascent(self.estimate, parameters, len(self.logits), varying=self.problem.varying)
        self.ascent.compile(job)
        self.carried: list[Tensor] = []

    def estimate(self, last: Tensor, outer: int | None = None) -> Estimate:
        method = self.job.method
        baseline = last if method == "BA" else -last
        design = _AMOUNTS.decode(self.logits)[:, None]
        return score_function(method, self.problem, self.guide, design, outer or OUTER[method], baseline)

    def __call__(self, free: Tensor) -> tuple[Tensor, int]:
        """Each participant's next question, and the steps that it took."""
        job = self.job
        self.problem.follow(free)
        self.guide.weights.detach().zero_()
        self.logits.detach().copy_(_AMOUNTS.start(len(self.logits))[:, :3].repeat(1, 2))
        assert job.seconds
        taken = self.ascent.run(job.steps, seconds=job.seconds * len(free) if job.wall_clock else None)
        with torch.no_grad():
            values = self.estimate(self.ascent.last, _RANKING_OUTER).value
            designs = _AMOUNTS.decode(self.logits)
        return best_seen(designs.unflatten(0, (-1, _STARTS)), values.reshape(-1, _STARTS)), taken


class Marginal(nn.Module):
    """A distribution of responses for each run: a mixture of the two ends and a clipped normal logit."""

    def __init__(self, runs: int, stray: bool = False) -> None:
        super().__init__()
        self.stray = stray
        self.free = nn.Parameter(torch.empty(5, runs, 1))
        self.reset()

    def reset(self) -> None:
        self.free.detach().zero_()
        self.free.detach()[1] = _FIRST_LOG_SCALE

    def forward(self, y: Tensor) -> Tensor:
        """The log density of these responses."""
        loc, log_scale = self.free[:2]
        low, middle, high = self.free[2:].log_softmax(0)

        def clipped(value: Tensor) -> Tensor:
            return middle + _log_censored(value, (value - loc) * torch.exp(-log_scale), log_scale, self.stray)

        at_low = torch.logaddexp(low, clipped(torch.full_like(loc, -LIMIT)))
        at_high = torch.logaddexp(high, clipped(torch.full_like(loc, LIMIT)))
        between = middle + Normal(loc, log_scale.exp()).log_prob(y)
        return torch.where(y <= -LIMIT, at_low, torch.where(y >= LIMIT, at_high, between))


class BayesianOptimization:
    """BO on the marginal upper bound. Its first round is random, and it answers with the best value seen.

    Each place in a batch has a marginal, which carries over to the next design in that place and to the next
    question. With ``fresh``, which is our variant, it starts again for every design. With ``stray``, its
    far tails are the authors'.
    """

    def __init__(
        self, job: Job, lengthscale: float = 20.0, batch: int = 50, fresh: bool = False, stray: bool = False
    ) -> None:
        self.job = job
        self.lengthscale = lengthscale
        self.batch = batch
        self.fresh = fresh
        runs = len(job.runs) * batch
        self.problem = CES(len(job.runs), batch)
        self.designs = torch.ones(runs, 1, _AMOUNTS.size)
        self.marginal = Marginal(runs, stray)
        varying = [self.designs, self.problem.table]
        self.training = Ascent(self.fit, [self.marginal.free], runs, varying=varying).compile(job)
        self.carried = [self.marginal.free.detach()]

    def fit(self, _: Tensor) -> Estimate:
        value = self.marginal(simulate(self.problem, self.designs, _MARGINAL_OUTER)[1]).mean(-1)
        return Estimate(value, value)

    def value(self, points: Tensor) -> Tensor:
        """The bound at each of a batch of designs, once its marginal has been trained."""
        self.designs.copy_(points.reshape(self.designs.shape))
        if self.fresh:
            self.marginal.reset()
        for rate in _MARGINAL_RATES:
            self.training.run(self.job.scaled(_MARGINAL_STEPS), rate)
        with torch.no_grad():
            theta, y = simulate(self.problem, self.designs, self.job.scaled(_VALUE_OUTER, 50))
            terms = self.problem.log_likelihood(y, theta, self.designs) - self.marginal(y)
        return terms.mean(-1).reshape(-1, self.batch)

    def __call__(self, free: Tensor) -> tuple[Tensor, int]:
        """Each participant's next question, and the rounds that it took."""
        self.problem.follow(free)
        points: list[Tensor] = []
        values: list[Tensor] = []
        for count in rounds(self.job, share=len(free)):
            if count == 1:
                points.append(_AMOUNTS.decode(_AMOUNTS.start(len(free), self.batch)))
                values.append(self.value(points[0]))
                shown = values[0].clamp(max=_HIGHEST_VALUE)
                surrogate = Surrogate(points[0], shown, self.lengthscale, float(values[0].var()), _GP_NOISE)
            else:
                points.append(surrogate.acquire(_AMOUNTS, self.batch))
                values.append(self.value(points[-1]))
                surrogate.add(points[-1], values[-1].clamp(max=_HIGHEST_VALUE))
        return best_seen(torch.cat(points, 1), torch.cat(values, 1)), len(points)


class Refit:
    """Adam on the evidence lower bound of all the answers so far, starting from the last fit."""

    def __init__(self, job: Job, questions: int, stray: bool = False) -> None:
        count = len(job.runs)
        self.stray = stray
        self.steps = job.scaled(_FIT_STEPS)
        self.free = PRIOR.repeat(count, 1)
        self.designs = torch.ones(questions, 1, count, _AMOUNTS.size, dtype=torch.float64)
        self.logits = torch.zeros(questions, 1, count, dtype=torch.float64)
        self.asked = torch.zeros(questions, 1, 1, dtype=torch.float64)
        varying = [self.designs, self.logits, self.asked]
        self.ascent = Ascent(self.elbo, [self.free], count, varying=varying).compile(job)

    def elbo(self, _: Tensor) -> Estimate:
        theta, log_q = _beliefs(self.free).sample(_FIT_SAMPLES)
        log_likelihood = (self.asked * CES.log_likelihood(self.logits, theta, self.designs, self.stray)).sum(
            0
        )
        value = (log_likelihood + _beliefs(PRIOR).log_prob(theta) - log_q).mean(0)
        return Estimate(value, value)

    def __call__(self, free: Tensor, designs: Tensor, responses: Tensor) -> Tensor:
        """The new beliefs. ``designs`` and ``responses`` lead with the questions, then the participants."""
        count = len(designs)
        logits = responses.logit()
        at_an_end = logits.abs() > LIMIT - 1e-6  # the logit of an end rounds to either side of the limit
        self.designs[:count, 0] = designs.clamp(min=_AMOUNTS.low)
        self.logits[:count, 0] = torch.where(at_an_end, LIMIT * logits.sign(), logits)
        self.asked[:count] = 1
        self.free.detach().copy_(free)
        self.ascent.run(self.steps, _FIT_RATE)
        return self.free.detach().clone()
