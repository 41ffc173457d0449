"""Pieces of the authors' guides and models. Each holds its weights for all the runs together."""

import itertools
import math

import torch
from torch import Tensor, nn

from .objectives import Theta

__all__ = ["CholeskyNormal", "Dirichlet", "Independent", "Normal", "Perceptron", "by_run"]

_HIDDEN = (64, 64)
_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


class Perceptron(nn.Module):
    """Two ReLU layers of 64 units.

    The authors' weights start small: PyTorch takes a batch of matrices for a convolution's kernel, and counts
    inputs times outputs as the fan-in.
    """

    def __init__(self, runs: int, inputs: int, outputs: int) -> None:
        super().__init__()
        self.weights = nn.ParameterList()
        self.biases = nn.ParameterList()
        for before, after in itertools.pairwise([inputs, *_HIDDEN, outputs]):
            limit = (before * after) ** -0.5
            self.weights.append(torch.empty(runs, before, after).uniform_(-limit, limit))
            self.biases.append(torch.empty(runs, 1, after).uniform_(-limit, limit))

    def forward(self, x: Tensor) -> Tensor:
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            if layer:
                x = x.relu()
            x = torch.baddbmm(bias, x, weight)
        return x


def by_run(x: Tensor, matrices: Tensor) -> Tensor:
    """Each run's matrix applied to its vectors. ``x`` has shape ``(..., runs, N, columns)``."""
    return torch.einsum("...rnc,rdc->...rnd", x, matrices)


def _cholesky_factor(free: Tensor) -> Tensor:
    """A lower triangle whose diagonal is the exponential of that of ``free``."""
    return free.tril(-1) + free.diagonal(dim1=-2, dim2=-1).exp().diag_embed()


class Normal:
    """A normal distribution of one number."""

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc = loc
        self.scale = scale

    def rsample(self, shape: tuple[int, ...]) -> Tensor:
        return self.loc + self.scale * torch.randn(*shape, *self.loc.shape, dtype=self.loc.dtype)

    def log_prob(self, x: Tensor) -> Tensor:
        return -0.5 * ((x - self.loc) / self.scale).square() - self.scale.log() - _LOG_ROOT_TWO_PI


class Dirichlet:
    """A Dirichlet distribution. Its density takes the entries one by one, which compiles to faster code."""

    def __init__(self, concentration: Tensor) -> None:
        self.concentration = concentration

    def rsample(self, shape: tuple[int, ...]) -> Tensor:
        return torch.distributions.Dirichlet(self.concentration, validate_args=False).rsample(shape)

    def log_prob(self, x: Tensor) -> Tensor:
        concentrations = self.concentration.unbind(-1)
        total = torch.lgamma(sum(concentrations[1:], concentrations[0]))
        for concentration, entry in zip(concentrations, x.unbind(-1), strict=True):
            total = total + (concentration - 1) * entry.log() - torch.lgamma(concentration)
        return total


class CholeskyNormal:
    """A multivariate normal. Its Cholesky factor is each run's matrix times each outcome's multiplier."""

    def __init__(self, loc: Tensor, free: Tensor, multiplier: Tensor) -> None:
        self.loc = loc
        self.factor = _cholesky_factor(free)
        self.multiplier = multiplier[..., None]
        log_determinant = free.diagonal(dim1=-2, dim2=-1).sum(-1, keepdim=True)
        self.log_normalizer = log_determinant + loc.shape[-1] * (multiplier.log() + _LOG_ROOT_TWO_PI)

    def sample(self, count: int) -> tuple[Theta, Tensor]:
        # With the runs outermost in memory, the products below copy nothing.
        noise = torch.randn(len(self.loc), count, *self.loc.shape[1:]).transpose(0, 1)
        x = self.loc + self.multiplier * by_run(noise, self.factor)
        return (x,), -0.5 * noise.square().sum(-1) - self.log_normalizer

    def log_prob(self, theta: Theta) -> Tensor:
        offsets = (theta[0] - self.loc) / self.multiplier
        noise = torch.linalg.solve_triangular(self.factor.mT, offsets, upper=True, left=False)
        return -0.5 * noise.square().sum(-1) - self.log_normalizer


class Independent:
    """A mean-field distribution: one factor for each entry of the parameters."""

    def __init__(self, *factors: Normal | Dirichlet) -> None:
        self.factors = factors

    def draw(self, shape: tuple[int, ...]) -> Theta:
        return tuple(factor.rsample(shape) for factor in self.factors)

    def sample(self, count: int) -> tuple[Theta, Tensor]:
        theta = self.draw((count,))
        return theta, self.log_prob(theta)

    def log_prob(self, theta: Theta) -> Tensor:
        first, *rest = (factor.log_prob(x) for factor, x in zip(self.factors, theta, strict=True))
        return sum(rest, first)
