"""The defaults of :func:`optimize`: which bound suits a model, and how much work it needs.

Every choice rests on the model's declared structure or on a short pilot simulation, and every budget is a
count, so a seed gives the same run on a fast or a slow machine.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .._inputs import as_count
from ..guides import Linear
from ..guides.gaussian import least_squares
from ..guides.network import outcome_features
from ..method import ACE, BA, Alternative, Bound, Enumerate, Gradient, LikelihoodFreeACE, Reparam, Score
from ..method.interface import learns, refits
from ..problem.coordinates import Coordinates
from ..problem.model import Model
from ..problem.priors import IndependentPrior
from ..problem.spaces import ContinuousSpace
from .advice import advice_of, pays_to_enumerate
from .judges import BoundJudge, Judge, RegressionJudge
from .local import LocalPCE
from .mixture import MixtureJudge
from .nuisance import choose_averaging
from .perturb import Perturb
from .pools import PCE, smallest_pool

__all__ = [
    "GRADIENTS",
    "HEADROOM",
    "LEAST_OUTER",
    "MANY_PARAMETERS",
    "as_size",
    "can_replace_rows",
    "careful_judge",
    "choose_bound",
    "choose_gradient",
    "choose_judge",
    "default_lr",
    "default_outer",
    "default_search",
    "default_steps",
    "looks_linear",
]

_BY_VARIANCE: list[Gradient] = [Enumerate(), Reparam(), Score(), Perturb()]  # as a rule, from the least
_NAMED = {gradient.name: gradient for gradient in (*_BY_VARIANCE, Alternative())}
GRADIENTS = ("auto", *_NAMED)

LEAST_OUTER = 32  # the spread of fewer terms is no guide to their error
MANY_PARAMETERS = 6  # from here on, prior draws seldom land near the posterior
_LARGEST_POOL = 4096
_MOST_REGRESSORS = 1000  # beyond this a regression costs far more than pools of a few parameters
_MOST_SEARCHED = 16  # entries in a design that random search can cope with
HEADROOM = 1.5  # nats below the ceiling, where PCE still ranks designs well
_LIMITS = {"outer": 10**7, "inner": 10**10, "runs": 10**4, "starts": 10**4, "screen": 10**7}


def as_size(value: Any, name: str, minimum: int = 1) -> Any:
    """``None``, or a count that is not so large that it must be a slip."""
    count = None if value is None else as_count(value, name, minimum)
    if count and count > _LIMITS.get(name, math.inf):
        raise ValueError(
            f"{name} must be at most {_LIMITS[name]:,}, not {count:,}. Use several smaller calls."
        )
    return count


def choose_gradient(model: Model, bound: Bound, gradient: str | Gradient) -> Gradient:
    """Check an estimator, or for ``"auto"`` pick the valid one that usually has least variance."""
    if not isinstance(gradient, Gradient) and gradient not in GRADIENTS:
        raise ValueError(f"gradient must be one of {GRADIENTS} or a method.Gradient, not {gradient!r}.")
    valid = [each for each in _BY_VARIANCE if not each.obstacle(model, bound)]

    if gradient == "auto":
        chosen = next(each for each in valid if each.name != "enumerate" or pays_to_enumerate(model, bound))
    else:
        chosen = gradient if isinstance(gradient, Gradient) else _NAMED[gradient]
    if reason := chosen.obstacle(model, bound):
        names = [each.name for each in valid]
        raise ValueError(f'gradient="{chosen.name}" cannot be used: {reason}. Use "auto" or one of {names}.')
    return bound.adapt_gradient(chosen)


def _regressors(model: Model) -> int:
    """The size of the covariance matrix that a linear guide estimates."""
    return model.target_size + model.traits.shape.numel()


def _continuous(model: Model) -> bool:
    return not any(support.is_discrete for support in model.target_prior.supports.values())


@torch.no_grad()
def looks_linear(model: Model) -> bool:
    """Whether the outcome is a linear function of the targets plus noise, judged at a few random designs.

    Two outcomes drawn for the same parameters share their signal and nothing else. Whatever they still
    share after a linear regression on the targets is signal that a linear guide would miss.
    """
    prior = model.target_prior
    if (
        model.traits.support.is_discrete
        or model.traits.censored
        or (_regressors(model) > _MOST_REGRESSORS and model.target_size < MANY_PARAMETERS)
        or not (prior.has_density and _continuous(model))
    ):
        return False
    count = max(2048, 16 * model.target_size)
    theta = model.prior.sample((4, count))
    outcome = model.outcome(theta, model.space.sample((4, 1)))
    first, second = (outcome_features(model)(outcome.sample()).double() for _ in range(2))
    z = Coordinates(prior).encode(theta)[0].double()
    residuals = [x - least_squares(z, x).predict(z) for x in (first, second)]
    noise = residuals[0].square().mean(1)
    missed = ((residuals[0] * residuals[1]).mean(1) / noise).mean()
    signal = (((first - first.mean(1, keepdim=True)) * second).mean(1) / noise).mean()
    chance = 5 / math.sqrt(first.numel())
    return bool(signal > 2 * chance and missed < chance + 0.03 * signal.clamp(max=1))


def choose_judge(model: Model, bound: Bound | None, linear: bool, outer: int = 48) -> Judge:
    """A cheap way to rank continuous designs for this bound, or for one that is yet to be chosen."""
    stand_in = advice_of(bound, model).stand_in
    if not (model.has_likelihood or stand_in) or (linear and model.target_size >= MANY_PARAMETERS):
        return RegressionJudge(model, max(512, 8 * _regressors(model)))
    return BoundJudge(model, stand_in or PCE(smallest_pool(model) - 1), outer)


def _rows(model: Model) -> int:
    return model.space.shape[0] if model.space.shape else 1


def can_replace_rows(model: Model, bound: Bound) -> bool:
    """Whether a coordinate exchange can help a prepared bound, which has only a trained guide to go by."""
    return 1 < _rows(model) <= 32 and not model.has_likelihood and learns(bound)


def careful_judge(model: Model) -> Judge:
    """The best way to compare a few designs from simulations alone."""
    mixture = MixtureJudge(model)
    return mixture if mixture.suits() else RegressionJudge(model, max(2048, 16 * _regressors(model)))


def choose_bound(model: Model, designs: Tensor, linear: bool) -> Bound:
    """The bound to optimise, from pilot estimates at a few promising designs.

    PCE has nothing to learn and little noise, so it is used whenever a pool of affordable size leaves it well
    below its ceiling. BA with a linear guide does as well in any dimension if the model is linear.
    Past the ceiling, a few parameters are handled with local pools, and for more ACE learns a guide.
    Nuisance parameters are averaged out if an affordable number of draws will do, or else a critic learns.
    """
    if linear and model.target_size >= MANY_PARAMETERS:
        return BA(Linear())
    if not model.has_likelihood:
        critic = LikelihoodFreeACE(15 if model.target_prior.has_density else 63)
        return choose_averaging(model, designs) or critic

    def pilot(bound: Bound, outer: int, repeats: int) -> float:
        return float(BoundJudge(model, bound, outer)(designs.expand(repeats, *designs.shape)).mean())

    largest = max(256, _LARGEST_POOL // 2 ** max(math.ceil(math.log2(model.table_width)) - 1, 0))
    value = pilot(PCE(largest - 1), 256, 1)
    saturated = value > math.log(largest) - HEADROOM
    if linear and model.prior.normalized:
        value = value if saturated else pilot(PCE(1023), 1024, 4)
        if pilot(BA(Linear()), 8192, 2) >= 0.97 * value:
            return BA(Linear())
    if saturated and model.target_size < MANY_PARAMETERS and isinstance(model.prior, IndependentPrior):
        for doubling in range(1, 13):
            if pilot(local := LocalPCE(255, 2**doubling), 1024, 1) < math.log(256) - HEADROOM:
                return local
    if saturated and model.prior.has_density:
        return ACE(15)
    # A large design's pilots are far from the best, and a score gradient is noisy with few rivals.
    if model.space.shape.numel() > _MOST_SEARCHED or not model.traits.has_rsample:
        value = max(value, min(value + HEADROOM, 5.0))
    if model.space.shape.numel() > _MOST_SEARCHED and value < 6.4:  # more outcomes then beat more rivals
        value = min(value, 5.0)
    size = 2 ** math.ceil((value + HEADROOM) / math.log(2))
    return PCE(min(max(size, smallest_pool(model)), largest) - 1)


def default_steps(model: Model, trains: bool) -> int:
    """More steps for a larger design, and for a bound with a guide to train."""
    steps = min(400 * max(model.space.shape.numel() / 2, 1) ** 0.5, 3000)
    return 100 * round(max(steps, 1200 if trains else 0) / 100)


def default_lr(space: ContinuousSpace) -> float:
    """Each entry of a large design has a noisier gradient, and long steps would scatter the entries."""
    return min(space.learning_rate, max(0.6 / math.sqrt(space.shape.numel()), 0.04))


def default_outer(model: Model, bound: Bound, listed: int = 0) -> int:
    """Few large steps beat many small ones, since a small step's time is nearly all overhead."""
    advice = advice_of(bound, model)
    if advised := advice.outer_listed if listed else advice.outer:
        return advised
    if refits(bound):
        return max(1024, 24 * _regressors(model))
    if listed:
        return min(max(2048 // listed, 16), 256)
    return min(max(2048 // (bound.inner + 1), 32), 256)


def default_search(model: Model, runs: int) -> tuple[int, int, int]:
    """The number of starts, of random designs to screen, and of rounds of local search.

    Random search is useless in many dimensions, where gradients do the work. A large batch of runs
    searches less in each, so that it takes seconds. So does a simulator whose rows are exchanged later.
    """
    if model.space.shape.numel() > _MOST_SEARCHED:
        return 1, 16, 0
    if runs > 16:
        return 2, 64, 1
    return (6, 512, 2) if model.traits.has_density or _rows(model) == 1 else (3, 512, 1)
