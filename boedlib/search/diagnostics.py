"""Checks on a finished run."""

import math
import warnings

import torch
from torch import Tensor

from ..method import Bound
from ..problem.model import Model
from .defaults import HEADROOM, MANY_PARAMETERS, choose_judge, looks_linear
from .results import ConvergenceWarning, History, SaturationWarning
from .training import Trace

__all__ = ["near_the_tables_ceiling", "warn_if_it_fell_back", "warn_if_saturated", "warn_if_unconverged"]

_FEWEST_STEPS = 100  # in a shorter ascent, looking back would cost as much as the climb
_RIVALS = 5  # earlier designs that the last is compared with
_MOST_BATCHES = 32
_TABLE_BIAS = 3.5  # nats below a table's ceiling, from where its EIG falls short by hundredths or more


def near_the_tables_ceiling(model: Model, bound: Bound, value: float, margin: float = _TABLE_BIAS) -> bool:
    """Whether a table of draws holds this value down. A bound that uses a density is free of that."""
    ceiling = model.prior.log_size
    return not bound.needs_prior_density and value > ceiling - min(margin, ceiling / 2)


def warn_if_saturated(
    model: Model, bound: Bound, value: float, chosen: bool = False, ranking: bool = False
) -> bool:
    """Warn if the prior's table or the bound's own contrasts cap the value. Returns whether it warned.

    A pool ``chosen`` for speed is meant to run near its ceiling, and a value that is only used for
    ``ranking`` designs can bear more bias than one that is reported.
    """
    ceiling, has_density = bound.ceiling(model), model.target_prior.has_density
    if near_the_tables_ceiling(model, bound, value, HEADROOM if ranking else _TABLE_BIAS):
        size = model.prior.log_size
        remedy = (
            "Use ACE, or more particles" if has_density else "Give more draws, or fit a distribution to them"
        )
        message = (
            f"The prior is a table of about {math.exp(size):,.0f} draws, which caps the EIG at the logarithm "
            f"of that, {size:.2f} nats, and {bound!r} is {value:.2f}. Under the distribution that they came "
            f"from, the EIG may be higher and another design better. {remedy}."
        )
    elif value > ceiling - min(0.1 if chosen else 0.3, 0.1 * ceiling):
        message = (
            f"{bound!r} is {value:.2f} nats, at its ceiling log(L + 1) = {ceiling:.2f}. The EIG may be far "
            f"higher, and the bound can hardly tell designs apart. Raise inner{', or use ACE' * has_density}."
        )
    else:
        return False
    warnings.warn(message, SaturationWarning, stacklevel=3)
    return True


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


def warn_if_it_fell_back(model: Model, bound: Bound, history: History, relaxed: bool) -> bool:
    """Warn if a run ended clearly below a design that it had passed through. Returns whether it did.

    ``history`` leads with the runs. A training curve is too noisy to show a small loss, and also rises as
    the guide learns. So where a judge can be trusted, it compares the designs themselves.
    """
    if len(history) < _FEWEST_STEPS:
        return False
    entries = torch.linspace(0, len(history.design_step) - 1, _RIVALS + 1).round().long()
    losses = _judged_losses(model, bound, history.design[:, entries])
    if losses is None and not relaxed:  # a relaxation flatters the early steps
        losses = _curve_losses(history.value)
    if losses is None or not losses.any():
        return False

    run, rival = divmod(int(losses.argmax()), losses.shape[1])
    which = f"In {int(losses.any(1).sum())} of {len(losses)} runs the" if len(losses) > 1 else "The"
    worst = f"most of all in run {run}, " if len(losses) > 1 else ""
    warnings.warn(
        f"{which} ascent ended below a design that it had passed through: {worst}by about "
        f"{losses.max():.2g} nats, against step {int(history.design_step[entries[rival]])}. Use a "
        "smaller lr, a larger outer or, if the bound has one, a better guide. Or take the earlier design "
        "from result.history.design.",
        ConvergenceWarning,
        stacklevel=3,
    )
    return True


def _judged_losses(model: Model, bound: Bound, designs: Tensor) -> Tensor | None:
    """The last design's clear losses against each earlier one, or ``None`` if no judge can be trusted."""
    linear = model.target_size >= MANY_PARAMETERS and looks_linear(model)
    if not (linear or model.has_likelihood):
        return None
    judge = choose_judge(model, bound, linear, outer=256)
    losses = torch.zeros(len(designs), _RIVALS, dtype=torch.float64)

    # Most runs are cleared by the first batch or two. Those that stay in doubt get more.
    runs, scores = torch.arange(len(designs)), torch.empty(0, *designs.shape[:2], dtype=torch.float64)
    while len(runs) and len(scores) < _MOST_BATCHES:
        scores = torch.cat([scores, judge(designs[runs], paired=True)[None]])
        if len(scores) == 1 and scores.max() > judge.ceiling - 1:
            return None
        leads, least = scores[..., :-1] - scores[..., -1:], _least_loss(scores.mean(0)[:, -1:])
        if len(scores) > 1:
            doubt = (leads.mean(0) + 2 * leads.std(0) / math.sqrt(len(scores)) > least).any(1)
            runs, scores, leads, least = runs[doubt], scores[:, doubt], leads[:, doubt], least[doubt]

    if len(runs):
        lead, stderr = leads.mean(0), leads.std(0) / math.sqrt(len(leads))
        losses[runs] = lead.where((lead > least) & (lead > 4 * stderr), 0.0)
    return losses


def _least_loss(value: Tensor) -> Tensor:
    """The smallest loss that deserves a warning, in nats."""
    return (0.004 * value.abs()).clamp(min=0.01)


def _curve_losses(values: Tensor) -> Tensor:
    """The clear losses of the training curve's last stretch against each earlier one."""
    stretches = values.double().cpu().tensor_split(_RIVALS + 1, 1)
    means = torch.stack([each.mean(1) for each in stretches], 1)
    variances = torch.stack([each.var(1) / each.shape[1] for each in stretches], 1)
    lead, stderr = means[:, :-1] - means[:, -1:], (variances[:, :-1] + variances[:, -1:]).sqrt()
    return lead.where(lead > 0.05 * means[:, -1:].abs() + 5 * stderr, 0.0)
