"""Frozen ``scipy.stats`` distributions as PyTorch ones, to serve as priors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._context import next_seed

__all__ = ["from_scipy"]


class SciPyDistribution(Distribution):
    """Independent numbers from a frozen distribution. SciPy computes in float64, whatever the dtype here."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, frozen: Any) -> None:
        self.frozen, self.discrete = frozen, hasattr(frozen.dist, "pmf")
        self.spread = frozen.ppf(0.75) - frozen.ppf(0.25)
        self.like = torch.zeros((), dtype=torch.float64)  # holds the dtype, and is cast like a parameter
        if not np.isfinite(self.spread).all():
            raise ValueError(f"The prior {self} has invalid arguments. Check them in SciPy's documentation.")
        super().__init__(torch.Size(np.shape(self.spread)), validate_args=False)

    def __repr__(self) -> str:
        named = [f"{name}={value}" for name, value in self.frozen.kwds.items()]
        return f"scipy.stats.{self.frozen.dist.name}({', '.join([*map(str, self.frozen.args), *named])})"

    def tensor(self, values: Any) -> Tensor:
        return torch.tensor(np.asarray(values)).to(self.like)

    @property
    def support(self) -> constraints.Constraint:
        low, high = map(self.tensor, self.frozen.support())
        if low.isfinite().all() and high.isfinite().all():
            return (constraints.integer_interval if self.discrete else constraints.interval)(low, high)
        if self.discrete:
            return (
                constraints.nonnegative_integer
                if (low >= 0).all()
                else constraints.integer_interval(-(2**31), 2**31)
            )
        if low.isfinite().all():
            return constraints.greater_than(low)
        return constraints.less_than(high) if high.isfinite().all() else constraints.real

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        generator = np.random.default_rng(next_seed())
        return self.tensor(self.frozen.rvs(size=(*sample_shape, *self.batch_shape), random_state=generator))

    def icdf(self, value: Tensor) -> Tensor:
        return self.tensor(self.frozen.ppf(value.double().numpy()))

    def log_prob(self, value: Tensor) -> Tensor:
        x = value.detach().double().numpy()
        if self.discrete:
            return self.tensor(self.frozen.logpmf(x))
        log_prob = self.tensor(self.frozen.logpdf(x))
        if not value.requires_grad:
            return log_prob
        # Guides learn through this density, so it gets its slope from a central difference.
        low, high = self.frozen.support()
        step = 1e-4 * np.minimum(self.spread, np.minimum(x - low, high - x))
        with np.errstate(all="ignore"):
            slope = (self.frozen.logpdf(x + step) - self.frozen.logpdf(x - step)) / (2 * step)
        return log_prob + self.tensor(slope).nan_to_num(0.0, 0.0, 0.0) * (value - value.detach())


def from_scipy(factor: Any) -> Any:
    """``factor`` as a float64 PyTorch distribution if it is one of SciPy's, and otherwise as it is."""
    kind, dtype = type(factor).__name__, torch.float64
    if kind == "multivariate_normal_frozen":
        mean, covariance = (torch.tensor(x, dtype=dtype) for x in (factor.mean, factor.cov))
        return dist.MultivariateNormal(mean, covariance)
    if kind == "dirichlet_frozen":
        return dist.Dirichlet(torch.tensor(factor.alpha, dtype=dtype))
    if kind == "rv_histogram":
        factor = factor.freeze()
    return SciPyDistribution(factor) if hasattr(factor, "ppf") and hasattr(factor, "dist") else factor
