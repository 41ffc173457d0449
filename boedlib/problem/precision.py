"""Whether float32 will do for a model. It is faster, so it is used wherever it agrees with float64."""

import contextlib
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from .._context import seeded
from .._distributions import cast, support_of, unwrap
from .looped import is_looped
from .priors import IndependentPrior, Prior, Theta
from .spaces import ContinuousSpace, Space

__all__ = ["Likelihood", "needs_float64", "warn_if_rounded"]

Likelihood = Callable[[Theta, Tensor], Distribution]

_NARROW = 2**-12  # a spread below this share of a value leaves float32 too few digits for a posterior
_TOLERANCE = 2e-4  # nats in a reading's log density; past this, regressions on the readings lose the noise
_COUNT_TOLERANCE = 0.01  # a count is exact, so only the arithmetic of its probability can err
_SHARE = 0.75  # of the draws at each design must agree, which leaves out the prior's far tails


def needs_float64(prior: Prior, likelihood: Likelihood, space: Space) -> bool:
    """Whether float32 would blur the parameters, the designs or the outcomes."""
    count, draws = (2, 4) if is_looped(likelihood) else (16, 16)
    with seeded(0, "precision"), torch.no_grad():
        prior = prior.to(torch.float64)
        if any(map(_is_narrow, (*prior.sample((64,)).values(), space.sample((64,))))):
            return True

        theta = prior.sample((draws, count))
        trials = [space.sample((1, count))]
        if isinstance(space, ContinuousSpace) and not is_looped(likelihood):
            trials.append(space.decode(space.explore((1, count))))
        for design in trials:
            design = space.labels.attach(design.to(next(iter(theta.values())).device, torch.float32))
            # A fault that has nothing to do with precision is left for the check of the model to explain.
            with contextlib.suppress(ArithmeticError, LookupError, RuntimeError, TypeError, ValueError):
                if _disagree(likelihood, theta, design, space):
                    return True
    return False


def warn_if_rounded(prior: Prior) -> None:
    """Warn of a factor that lost digits before it got here: its float32 argument uses all that it has."""
    for name, factor in prior.exact.items() if isinstance(prior, IndependentPrior) else ():
        spread = float(cast(factor, torch.float64).sample((64,)).double().std(0).max())
        arguments = [x for x in vars(unwrap(factor)).values() if getattr(x, "dtype", None) == torch.float32]
        for number in (x.detach().abs().max().cpu().numpy() for x in arguments):
            if 0 < spread < 4 * np.spacing(number) and np.float32(f"{number:.6g}") != number:
                warnings.warn(
                    f"The prior of {name!r} holds {number:.9g} in float32, which may have rounded it by more "
                    "than the prior's width allows. Make it from float64 tensors, or with scipy.stats.",
                    stacklevel=2,
                )


def _is_narrow(values: Tensor) -> bool:
    """Whether some entry varies, along the first dimension, only in its last digits."""
    varies = (values != values[0]).any(0)
    return bool((varies & (values.double().std(0) < _NARROW * values.abs().amin(0))).any())


def _disagree(likelihood: Likelihood, theta: Theta, design: Tensor, space: Space) -> bool:
    """Compare the two precisions on a batch with draws along its first dimension and designs next."""
    single = likelihood(cast(theta, torch.float32), design)
    try:
        double = cast(likelihood(theta, space.labels.attach(design.double())), torch.float64)
        y = double.sample()
    except RuntimeError:  # the likelihood's own tensors are float32, so only its last step can be compared
        double = cast(single, torch.float64)
        y = double.sample()

    try:
        exact = unwrap(double).log_prob(y)
    except NotImplementedError:  # a simulator's noise differs between precisions, so look for lost digits
        return _is_narrow(y) or (_ties(y) == 0 and _ties(single.sample()) > 1 - _SHARE)
    rounded = unwrap(single).log_prob(cast(y, torch.float32))
    tolerance = _COUNT_TOLERANCE if support_of(double).is_discrete else _TOLERANCE
    agree = ((rounded - exact).abs() < tolerance * exact.abs().clamp(min=1).sqrt()) | ~exact.isfinite()
    return bool(agree.double().mean(0).min() < _SHARE)


def _ties(y: Tensor) -> float:
    """The share of outcomes that repeat another along the first dimension."""
    return float((y.sort(0).values.diff(dim=0) == 0).double().mean())
