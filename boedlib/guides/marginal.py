"""Approximations of the outcome's marginal distribution, for the marginal upper bound."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution, biject_to

from .._distributions import full_shape, log_density, sum_last
from ..problem.model import Model
from .base import Guide, copies, simulate
from .gaussian import least_squares
from .network import per_run_product

__all__ = ["CustomMarginal", "MarginalGuide", "Mixture"]


class MarginalGuide(Guide):
    """A guide whose ``forward(y, design)`` is the log density of ``y`` itself, not a posterior."""


class Mixture(MarginalGuide):
    """A mixture, with learned weights, of the likelihood at fixed prior draws and a Gaussian.

    The first part is a density on any outcome space. The second, for continuous outcomes only, has the mean
    and covariance of simulated outcomes in unconstrained coordinates. It makes the mixture exact for
    linear-Gaussian models.
    """

    def __repr__(self) -> str:
        return "Mixture()"

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"model": None}  # its likelihood may not pickle, and prepare brings it back

    def prepare(self, model: Model, design: Tensor, warm: bool) -> Guide:
        guide: Any = super().prepare(model, design, warm)
        guide.model = model
        return guide

    def build(self, model: Model, design: Tensor) -> None:
        self.model, traits, components = model, model.traits, 128
        self.atoms = model.prior.stratified()((len(design), components))
        self.logits = nn.Parameter(torch.zeros(len(design), 1, components))
        self.gaussian_logit = nn.Parameter(torch.zeros(len(design), 1))
        self.continuous = not (traits.support.is_discrete or traits.censored or traits.support.event_dim)
        if self.continuous:
            self.transform = biject_to(
                torch.distributions.constraints.real if traits.moving_support else traits.support
            )
            x = self.flat(self.transform.inv(simulate(model, design, max(2**16 // len(design), 4096))[1]))
            self.fit = least_squares(torch.zeros_like(x[..., :1]), x)

    def flat(self, y: Tensor) -> Tensor:
        dims = len(self.model.traits.shape)
        return y.flatten(-dims) if dims else y[..., None]

    def forward(self, y: Tensor, design: Tensor) -> Tensor:
        table = self.model.log_prob_table(self.model.outcome(self.atoms, design), y)
        log_prob = (table.clamp(min=-1e30) + (5 * self.logits).log_softmax(-1)).logsumexp(-1)
        if not self.continuous:
            return log_prob
        free = self.transform.inv(y)
        noise = per_run_product(self.flat(free) - self.fit.z_mean, self.fit.inverse_root)
        gaussian = (
            -0.5 * (noise.square() + math.log(2 * math.pi)).sum(-1)
            - self.fit.root.diagonal(dim1=-2, dim2=-1).log().sum(-1, keepdim=True)
            - sum_last(self.transform.log_abs_det_jacobian(free, y), len(self.model.traits.shape))
        )
        logit, log_sigmoid = 5 * self.gaussian_logit, nn.functional.logsigmoid
        return torch.logaddexp(gaussian + log_sigmoid(logit), log_prob + log_sigmoid(-logit))


class CustomMarginal(MarginalGuide):
    """A user's function or module that takes no arguments and returns a distribution over one outcome."""

    def __init__(self, function: Any) -> None:
        super().__init__()
        if not callable(function) or isinstance(function, type | Guide | Distribution):
            raise TypeError(
                "Marginal's guide approximates the outcome's distribution, not the posterior. It must be a "
                f"function or module that takes no arguments and returns one, not {function!r:.80}."
            )
        self.original = (function,)

    def __repr__(self) -> str:
        return getattr(self.original[0], "__name__", type(self.original[0]).__name__)

    def build(self, model: Model, design: Tensor) -> None:
        self.members, self.dims = copies(self.original[0], len(design)), len(model.traits.shape)
        marginal = self.members[0]()
        if not isinstance(marginal, Distribution):
            raise TypeError(f"Marginal's guide must return a distribution, not {marginal!r:.80}.")
        if full_shape(marginal) not in (model.traits.shape, ()):
            raise ValueError(
                f"Marginal's guide has shape {tuple(full_shape(marginal))}, but it must have the shape of "
                f"one outcome, {tuple(model.traits.shape)}."
            )

    def forward(self, y: Tensor, design: Tensor) -> Tensor:
        marginals = [member() for member in self.members]
        runs = zip(marginals, y.chunk(len(marginals), -2 - self.dims), strict=True)
        return torch.cat([log_density(q, part, self.dims) for q, part in runs], -2)
