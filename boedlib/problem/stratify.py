"""Randomised quasi-Monte Carlo draws from independent priors."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor
from torch import distributions as td
from torch.quasirandom import SobolEngine

from .._context import next_seed
from .._distributions import full_shape, unwrap

__all__ = ["Stratified"]

_BITS = 22  # so that every point is strictly inside (0, 1) in float32
_POOL = 2**15
_MOST_ENTRIES = 256  # stratifying a larger parameter gains nothing


def _quantile_function(factor: td.Distribution, example: Tensor) -> Callable[[Tensor], Tensor] | None:
    """A map from uniform numbers to draws of ``factor``, or ``None`` if there is no simple one."""
    factor = unwrap(factor)
    if example.numel() > _MOST_ENTRIES:
        return None
    if isinstance(factor, td.MultivariateNormal):
        normal = td.Normal(0.0, 1.0).icdf
        return lambda u: factor.loc + torch.einsum("...ij,...j->...i", factor.scale_tril, normal(u))
    if factor.event_shape:
        return None
    if isinstance(factor, td.Bernoulli):
        return lambda u: (u < factor.probs).to(example)
    if isinstance(factor, td.Categorical) and factor.param_shape[-1] <= _MOST_ENTRIES:
        below = factor.probs.cumsum(-1)[..., :-1]
        return lambda u: (u[..., None] >= below).sum(-1)
    try:
        factor.icdf(torch.full_like(example, 0.5))
    except (NotImplementedError, RuntimeError):
        pool = factor.sample(torch.Size([_POOL])).reshape(_POOL, -1).sort(0).values
        return lambda u: pool.gather(0, (u * _POOL).long().reshape(-1, pool.shape[1])).reshape(u.shape)
    return factor.icdf


class Stratified:
    """Draws that cover the prior evenly along the last sample dimension.

    One Sobol point set gets a new random digital shift for each batch, so every point is uniform and
    batches are independent. A factor with no quantile function takes its quantiles from a large sorted
    sample. One with dependent entries, such as a Dirichlet, is drawn in the ordinary way.
    """

    def __init__(self, factors: Mapping[str, td.Distribution]) -> None:
        self.factors = factors
        self.examples = {name: factor.sample() for name, factor in factors.items()}
        maps = {name: _quantile_function(factors[name], example) for name, example in self.examples.items()}
        self.quantiles = {name: function for name, function in maps.items() if function is not None}
        self.sizes = [self.examples[name].numel() for name in self.quantiles]
        self.points: dict[int, Tensor] = {}

    def uniform(self, shape: Sequence[int]) -> Tensor:
        *batch, count = shape
        if sum(self.sizes) > SobolEngine.MAXDIM:  # Sobol has no more, so draw plainly
            return (torch.randint(2**_BITS, (*shape, sum(self.sizes))).float() + 0.5) / 2**_BITS
        if count not in self.points:
            sobol = SobolEngine(sum(self.sizes), scramble=True, seed=next_seed())
            self.points[count] = (sobol.draw(count, dtype=torch.float64) * 2**_BITS).int()
        shift = torch.randint(2**_BITS, (*batch, 1, sum(self.sizes)), dtype=torch.int32)
        return ((self.points[count] ^ shift).float() + 0.5) / 2**_BITS

    def __call__(self, shape: Sequence[int]) -> dict[str, Tensor]:
        columns = iter(self.uniform(shape).split(self.sizes, -1) if self.sizes else ())
        theta = {}
        for name, factor in self.factors.items():
            if name in self.quantiles:
                example = self.examples[name]
                u = next(columns).reshape((*shape, *full_shape(factor))).to(example.device)
                theta[name] = self.quantiles[name](u.to(example) if example.is_floating_point() else u)
            else:
                theta[name] = factor.sample(torch.Size(shape))
        return theta
