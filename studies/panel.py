"""Mean-field beliefs about several CES participants at once, so that one ascent serves them all.

A belief is seven free numbers: the logarithms of a Beta's two concentrations for ``rho`` and of a Dirichlet's
three for ``alpha``, then the mean and the log standard deviation of ``log u``.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch import distributions as td

import boedlib as boed

__all__ = ["MODEL", "Beliefs", "Panel"]

Theta = dict[str, Tensor]

MODEL = boed.models.ces()
_LEAST_RHO, _EDGE = 0.01, 1e-14


class Beliefs:
    """The mean-field distribution at each row of ``free``."""

    has_rsample = True

    def __init__(self, free: Tensor) -> None:
        self.share = td.Beta(free[..., 0].exp(), free[..., 1].exp(), validate_args=False)
        self.alpha = td.Dirichlet(free[..., 2:5].exp(), validate_args=False)
        self.u = td.LogNormal(free[..., 5], free[..., 6].exp(), validate_args=False)
        self.factors = self.share, self.alpha, self.u

    def sample(self, shape: Sequence[int] = ()) -> Theta:
        share, alpha, u = (factor.rsample(torch.Size(shape)) for factor in self.factors)
        return {"rho": _LEAST_RHO + (1 - _LEAST_RHO) * share.clamp(_EDGE, 1 - _EDGE), "alpha": alpha, "u": u}

    def log_prob(self, theta: Theta) -> Tensor:
        share = ((theta["rho"] - _LEAST_RHO) / (1 - _LEAST_RHO)).clamp(_EDGE, 1 - _EDGE)
        log_prob = (
            self.share.log_prob(share) + self.alpha.log_prob(theta["alpha"]) + self.u.log_prob(theta["u"])
        )
        return log_prob - math.log(1 - _LEAST_RHO)

    def entropy(self) -> Tensor:
        return self.share.entropy() + self.alpha.entropy() + self.u.entropy() + math.log(1 - _LEAST_RHO)


class Panel(boed.Prior):
    """A prior that differs between the runs of a batch: each participant has ``each`` runs in a row.

    ``free`` has a row for each participant.
    """

    def __init__(self, free: Tensor, each: int) -> None:
        self.free, self.each = free, each
        self.shapes, self.supports = MODEL.prior.shapes, MODEL.prior.supports

    def by_run(self) -> Tensor:
        return self.free.repeat_interleave(self.each, 0)[:, None]

    def sample(self, shape: Sequence[int] = ()) -> Theta:
        free = self.by_run()
        return Beliefs(free.expand(*torch.broadcast_shapes(shape, free.shape[:-1]), -1)).sample()

    def log_prob(self, theta: Theta) -> Tensor:
        return Beliefs(self.by_run()).log_prob(theta)
