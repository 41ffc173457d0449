"""Estimates of BA, PCE and ACE, each with a surrogate whose gradient is the one that the authors climb."""

import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

__all__ = [
    "INNER",
    "OUTER",
    "Estimate",
    "Guide",
    "Posterior",
    "Problem",
    "Theta",
    "log_weights",
    "reparameterized",
    "score_function",
    "simulate",
]

INNER = 10  # the contrastive samples, L, in every study
OUTER = {"ACE": 10, "PCE": 10, "BA": 100}  # the outer samples, N, in every study but the death process

Theta = tuple[Tensor, ...]


class Problem(Protocol):
    """A prior and a likelihood. A design here has a dimension of size one for the outer samples."""

    def prior(self, shape: tuple[int, ...]) -> Theta: ...

    def log_prior(self, theta: Theta) -> Tensor: ...

    def outcome(self, theta: Theta, design: Tensor) -> Tensor: ...

    def log_likelihood(self, y: Tensor, theta: Theta, design: Tensor) -> Tensor: ...


class Posterior(Protocol):
    """A guide's answer to a batch of outcomes."""

    def sample(self, count: int) -> tuple[Theta, Tensor]:
        """Reparameterised draws along a new first dimension, and their log density."""

    def log_prob(self, theta: Theta) -> Tensor: ...


Guide = Callable[[Tensor], Posterior]


class Estimate(NamedTuple):
    """Each run's estimate, and a number whose gradient is the direction in which to move."""

    value: Tensor
    surrogate: Tensor


def simulate(problem: Problem, design: Tensor, outer: int) -> tuple[Theta, Tensor]:
    """Outer samples of the parameters, and an outcome for each."""
    theta = problem.prior((len(design), outer))
    return theta, problem.outcome(theta, design)


def log_weights(problem: Problem, q: Posterior, y: Tensor, design: Tensor, inner: int) -> Tensor:
    """The log importance weights of contrastive samples from the guide."""
    contrasts, log_q = q.sample(inner)
    return problem.log_likelihood(y, contrasts, design) + problem.log_prior(contrasts) - log_q


def _log_mean(own: Tensor, others: Tensor) -> Tensor:
    return torch.logaddexp(own, others.logsumexp(0)) - math.log(len(others) + 1)


def reparameterized(method: str, problem: Problem, guide: Guide, design: Tensor, outer: int) -> Estimate:
    """A bound that autograd differentiates as it stands, as in regression and advertising.

    BA leaves out the prior's entropy, which is a constant. PCE's outer samples share their contrasts.
    """
    theta, y = simulate(problem, design, outer)
    if method == "BA":
        value = guide(y).log_prob(theta).mean(-1)
        return Estimate(value, value)

    own = problem.log_likelihood(y, theta, design)
    if method == "PCE":
        contrasts = problem.prior((INNER, len(design), 1))
        log_marginal = _log_mean(own, problem.log_likelihood(y, contrasts, design))
    else:
        q = guide(y)
        own_weight = own + problem.log_prior(theta) - q.log_prob(theta)
        log_marginal = _log_mean(own_weight, log_weights(problem, q, y, design, INNER))
    value = (own - log_marginal).mean(-1)
    return Estimate(value, value)


def score_function(
    method: str, problem: Problem, guide: Guide, design: Tensor, outer: int, baseline: Tensor
) -> Estimate:
    """A bound with the score-function gradient, as in docking, CES and the death process without its sum.

    BA again leaves out the prior's entropy. Here PCE draws contrasts for each outer sample.
    """
    theta, y = simulate(problem, design.detach(), outer)
    own = problem.log_likelihood(y, theta, design)
    extra: Tensor | float = 0.0
    if method == "BA":
        terms = guide(y).log_prob(theta)
    elif method == "PCE":
        contrasts = problem.prior((INNER, len(design), outer))
        terms = own - _log_mean(own, problem.log_likelihood(y, contrasts, design))
    else:
        terms, extra = _ace_by_score(problem, guide(y), theta, y, design, own)
    advantage = terms.detach() - baseline[:, None]
    return Estimate(terms.mean(-1), (terms + advantage * own + extra).mean(-1))


def _ace_by_score(
    problem: Problem, q: Posterior, theta: Theta, y: Tensor, design: Tensor, own: Tensor
) -> tuple[Tensor, Tensor]:
    r"""ACE's integrand with its contrasts held fixed, and the authors' further terms for the guide.

    Those terms follow double reparameterisation, with three slips that bias the gradient. The outer sample's
    :math:`\log q` is counted twice. The squared weights multiply all of :math:`\log w_\ell`, so the guide
    feels it directly as well as through the sample. And through :math:`\log w_\ell` the design feels it too.
    """
    own_log_q = q.log_prob(theta)
    own_weight = own + problem.log_prior(theta) - own_log_q

    contrasts, log_q = q.sample(INNER)
    log_ratio = problem.log_prior(contrasts) - log_q
    fixed = tuple(value.detach() for value in contrasts)
    fixed_weights = problem.log_likelihood(y, fixed, design) + log_ratio.detach()
    weights = problem.log_likelihood(y, contrasts, design) + log_ratio

    log_marginal = _log_mean(own_weight, fixed_weights)
    log_total = log_marginal.detach() + math.log(INNER + 1)
    own_share = (own_weight.detach() - log_total).exp()
    shares = (fixed_weights.detach() - log_total).exp()
    return own - log_marginal, own_share * own_log_q - (shares.square() * weights).sum(0)
