"""Advertising: how to split a budget between regions whose markets are correlated."""

import pyro.distributions as dist
import torch
from torch import Tensor

from .._inputs import as_count
from ..guides import Gaussian, Guide
from ..problem.model import Model
from ..problem.priors import Theta
from ..problem.spaces import Simplex

__all__ = ["advertising", "advertising_guide"]


def advertising(regions: int = 20) -> Model:
    r"""Split a budget of :math:`D/2` between :math:`D` regions to learn each one's market ``opportunity``.

    The prior is normal with mean zero and precision :math:`\Lambda_0 = (1 + 1/D) I - u u^\top / D`, where
    :math:`u` is 0.1 in the first half of the regions and 1 in the second. Sales are log-normal:
    :math:`\log y_i \sim N(\theta_i \xi_i,\ \xi_i)`, with :math:`\xi_i` the variance. The exact EIG is
    :math:`\frac12 \log\det(\Lambda_0 + \operatorname{diag}\xi) - \frac12 \log\det\Lambda_0`.
    """
    regions = as_count(regions, "regions", minimum=2)
    if regions % 2:
        raise ValueError(
            f"regions must be even, since the model has two equal groups of them, not {regions}."
        )
    u = torch.tensor([0.1, 1.0], dtype=torch.float64).repeat_interleave(regions // 2)
    precision = (1 + 1 / regions) * torch.eye(regions, dtype=torch.float64) - torch.outer(u, u) / regions

    def likelihood(theta: Theta, budget: Tensor) -> dist.LogNormal:
        return dist.LogNormal(theta["opportunity"] * budget, budget.clamp(min=1e-8).sqrt())

    def exact_eig(budget: Tensor) -> Tensor:
        return 0.5 * (torch.logdet(precision + budget.diag_embed()) - torch.logdet(precision))

    opportunity = dist.MultivariateNormal(
        torch.zeros(regions), precision_matrix=precision.to(torch.get_default_dtype())
    )
    return Model({"opportunity": opportunity}, likelihood, Simplex(regions, regions / 2), exact_eig=exact_eig)


class _PlainLinear(Gaussian):
    """A linear Gaussian guide that takes log sales as they are.

    Scales taken from a random first budget become wrong as the budget moves. The guide then misreads a region
    that began poor, and the ascent answers by starving that region.
    """

    def __init__(self) -> None:
        super().__init__(hidden=(), warm_start=False)

    def build(self, model: Model, design: Tensor) -> None:
        super().build(model, torch.full_like(design, 0.5))  # an even budget gives log sales a scale near one


def advertising_guide() -> Guide:
    """A guide for advertising whose family holds the true posterior, as the paper describes.

    It is a full-covariance Gaussian whose mean is linear in log sales, and it starts at the prior. The
    authors' code gives each region's mean one weight only, and fails less often with many regions.
    """
    return _PlainLinear()
