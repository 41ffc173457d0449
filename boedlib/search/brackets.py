"""PCE and NMC together, from one pool of prior draws that all the outcomes share.

A pool of any size copes with any number of modes, which a Gaussian guide does not. To first order the pool
adds no noise, since each member's weights average to one over the outcomes. So the terms count as
independent.
"""

import math

import torch
from torch import Tensor

from .._context import progress_bar, seeded
from ..method import Bound, Estimate
from ..method.bounds import log_mean
from ..method.gradients import draw
from ..problem.model import CHUNK, Model
from .pools import PCE
from .results import Evaluation
from .sharing import NMC

__all__ = ["bracket", "bracket_by_pool"]


def bracket(model: Model, own: Tensor, others: Tensor, inner: int, seed: int) -> Evaluation:
    """Both bounds, from each outcome's log likelihood and the log of its total under ``inner`` contrasts."""

    def estimate(terms: Tensor, bound: Bound) -> Estimate:
        if not terms.isfinite().all():
            raise ArithmeticError(f"{bound!r} is NaN or infinite. Check the likelihood in the prior's tails.")
        return Estimate(float(terms.mean()), float(terms.std()) / len(terms) ** 0.5, bound, len(terms), seed)

    own, others = own.double(), others.double()
    lower = estimate(own - log_mean(others.logaddexp(own), inner + 1), PCE(inner))
    unbounded = model.traits.moving_support and others.isneginf().any()
    return Evaluation(lower, None if unbounded else estimate(own - log_mean(others, inner), NMC(inner)))


@torch.no_grad()
def bracket_by_pool(
    model: Model, design: Tensor, inner: int, outer: int, seed: int, progress: bool
) -> Evaluation:
    """Both bounds with ``inner`` contrasts, which are drawn and used a block at a time."""
    side = max(min(math.isqrt(CHUNK // 2 // model.table_width), CHUNK // model.width), 1)

    def blocks(total: int) -> list[int]:
        return [min(side, total - done) for done in range(0, total, side)]

    with seeded(seed, "measure"), progress_bar("estimate", progress) as bar:
        ys, own = [], []
        for size in blocks(outer):
            source = model.outcome(model.prior.sample((size,)), design)
            ys.append(draw(source))
            own.append(model.log_prob(source, ys[-1]))
        others = torch.full_like(torch.cat(own), -math.inf, dtype=torch.float64)

        for size in blocks(inner):
            outcome = model.outcome(model.prior.sample((size,)), design)
            for y, total in zip(ys, others.split(side), strict=True):
                total.copy_(total.logaddexp(_log_total(model.log_prob_table(outcome, y))))
            bar.update(size / inner)
    return bracket(model, torch.cat(own), others, inner, seed)


def _log_total(table: Tensor) -> Tensor:
    """``logsumexp`` in place, and without the subnormal numbers that slow it down."""
    top = table.amax(-1)
    rest = table.sub_(top[..., None]).clamp_(min=-40).exp_().sum(-1).log()
    return (top + rest).where(top != -math.inf, top)
