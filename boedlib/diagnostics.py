"""Checks on a finished run, and a way to look at the noise in its gradients."""

import math
import time
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._context import as_seed, seeded
from ._inputs import as_count
from .bounds import Bound, as_bound
from .gradients import choose_gradient, objective
from .model import Model, as_model
from .results import ConvergenceWarning, SaturationWarning
from .training import Trace

__all__ = ["GradientSamples", "at_ceiling", "sample_gradients", "warn_if_saturated", "warn_if_unconverged"]


def at_ceiling(model: Model, bound: Bound, value: float) -> bool:
    ceiling = bound.ceiling(model)
    return value > ceiling - min(0.3, 0.1 * ceiling)


def warn_if_saturated(model: Model, bound: Bound, value: float) -> None:
    if at_ceiling(model, bound, value):
        warnings.warn(
            f"{bound!r} is {value:.2f} nats, at its ceiling log(L + 1) = {bound.ceiling(model):.2f}. The EIG "
            "may be far higher, and the bound can hardly tell designs apart. Raise inner, or use ACE.",
            SaturationWarning,
            stacklevel=3,
        )


def warn_if_unconverged(trace: Trace, relaxed: bool) -> None:
    """Warn if the bound was still rising, or the design still on a slope, beyond noise and a few percent."""
    if len(trace.records) < 16:
        reason = f"{len(trace.records)} steps are too few to tell whether the design has settled"
    else:
        earlier, later = (part.double() for part in trace.recent(0.3 if relaxed else 0.5).tensor_split(2))
        size = later.mean(0).abs().clamp(min=1e-3)
        rise, noise = (
            later.mean(0) - earlier.mean(0),
            (later.var(0) / len(later) + earlier.var(0) / len(earlier)).sqrt(),
        )
        rising = rise > 0.02 * size + 4 * noise
        slopes = torch.stack(trace.slopes).reshape(len(trace.slopes), len(size), -1)
        certain = (slopes.mean(0).abs() - 5 * slopes.std(0) / math.sqrt(len(slopes))).clamp(min=0)
        sloping = certain.norm(dim=-1).to(size) > 0.05 * size
        if not (rising | sloping).any():
            return
        reason = "the bound was still rising" if rising.any() else "the design was still on a slope"
        reason += f" in {int((rising | sloping).sum())} of {len(size)} runs" if len(size) > 1 else ""
    warnings.warn(
        f"The optimisation may not have converged: {reason}. Allow more steps or seconds, or a larger lr; "
        "result.plot() shows its course.",
        ConvergenceWarning,
        stacklevel=3,
    )


class GradientSamples(NamedTuple):
    """Independent estimates at one design, along the first dimension.

    Attributes:
        value: The bound.
        design: Its gradient with respect to the design.
        guide: Its gradient with respect to all of the bound's own parameters, flattened.
        seconds: The processor time of one estimate.
    """

    value: Tensor
    design: Tensor
    guide: Tensor
    seconds: float


def sample_gradients(
    model: Model,
    design: Any,
    bound: Bound,
    gradient: str = "auto",
    *,
    outer: int = 100,
    repeats: int = 100,
    stratify: bool = False,
    seed: int | None = None,
) -> GradientSamples:
    """Repeat one step's gradient estimate, to study its mean and variance. Nothing is trained.

    Args:
        model: The design problem.
        design: Where to differentiate.
        bound: A lower bound. For a trained guide, pass ``estimate(...).bound``.
        gradient: As for :func:`optimize`, except ``"perturb"``.
        outer: The outer samples in each estimate.
        repeats: The number of estimates.
        stratify: Whether to stratify the prior draws.
        seed: Reproduces the draws.
    """
    point = as_model(model).cast(model.space.check(design))[None]
    gradient = choose_gradient(model, as_bound(bound, model), gradient)
    if gradient == "perturb" or bound.side != "lower":
        raise ValueError(
            'sample_gradients needs a lower bound and a gradient estimator other than "perturb".'
        )
    outer, repeats = as_count(outer, "outer"), as_count(repeats, "repeats")
    with seeded(as_seed(seed), "gradients"), torch.enable_grad():
        point = point.clone()  # a tensor made in inference mode can take no gradient
        bound = bound.prepare(model, point, warm=False)
        sample = model.prior.stratified() if stratify else model.prior.sample
        with torch.no_grad():
            baseline = objective(model, bound, point, (1,), max(outer, 512), "none", sample)
        parameters = [point.requires_grad_(), *(p for p in bound.parameters() if p.requires_grad)]
        rows, started = [], time.process_time()
        for _ in range(repeats):
            value = objective(model, bound, point, (1,), outer, gradient, sample, baseline)
            slopes = torch.autograd.grad(value, parameters, allow_unused=True, materialize_grads=True)
            rows.append(torch.cat([value.detach(), *(slope.flatten() for slope in slopes)]))
        seconds = (time.process_time() - started) / repeats
    table, size = torch.stack(rows), point.numel()
    if not table.isfinite().all():
        raise ArithmeticError(
            "A gradient is NaN or infinite. Check that the likelihood is smooth at this design."
        )
    return GradientSamples(
        table[:, 0], table[:, 1 : 1 + size].reshape(-1, *point.shape[1:]), table[:, 1 + size :], seconds
    )
