"""The observation sites of a Pyro model as one outcome."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._context import cached_property, seeded
from .._distributions import integer_range, log_density_without, unwrap
from ..problem.censored import Censored
from ..problem.priors import Theta
from ..problem.tables import log_prob_factors
from .program import Sites
from .structure import Structure

__all__ = ["Observations"]

_MOST_LISTED = 20_000


class Observations:
    """The likelihood and the simulator of some sites. Several are flattened and joined into one vector.

    Attributes:
        chained: Whether the distribution of one of them depends on another's value.
        sites: The shape of each.
    """

    def __init__(self, structure: Structure, names: Sequence[str]) -> None:
        self.structure, self.program, self.names = structure, structure.program, names
        self.chained = bool(structure.affected(names) & set(names))
        self.moving = {name for name in names if structure.moving_limits(name)}
        self.supports = {name: structure.support(name) for name in names}
        self.sites = {name: self.program.shapes[name] for name in names}
        self.sizes = [self.program.shapes[name].numel() for name in names]
        self.shape = self.program.shapes[names[0]] if len(names) == 1 else torch.Size([sum(self.sizes)])
        self.alone = len(names) == 1 and self.program.batched_shapes[names[0]] == self.shape

    @cached_property
    def dependents(self) -> dict[str, set[str]]:
        """For each site, the others whose distribution changes with its value."""
        with seeded(0), torch.no_grad():
            return {name: self.structure.affected([name]) & set(self.names) for name in self.names}

    def join(self, values: Sequence[Tensor], batch: torch.Size, dtype: torch.dtype) -> Tensor:
        columns = [value.to(dtype).reshape(*batch, -1) for value in values]
        return torch.cat(columns, -1).reshape(batch + self.shape)

    def split(self, y: Tensor) -> dict[str, Tensor]:
        batch = y.shape[: y.dim() - len(self.shape)]
        parts = zip(self.names, y.reshape(*batch, -1).split(self.sizes, -1), strict=True)
        return {name: part.reshape(batch + self.program.shapes[name]) for name, part in parts}

    def expand(self, theta: Theta, design: Tensor, *more: torch.Size) -> Tensor:
        """The design, with the batch shape of all the arguments."""
        batches = [
            value.shape[: value.dim() - len(self.program.shapes[name])] for name, value in theta.items()
        ]
        return self.program.expand(
            design, torch.broadcast_shapes(self.program.batch_of(design), *batches, *more)
        )

    def simulate(self, theta: Theta, design: Tensor) -> Tensor:
        """One outcome for each batch entry, differentiable as far as the sites have ``rsample``."""
        design = self.expand(theta, design)
        sites = self.program.run(
            design, theta, choose=lambda _, d: d.rsample() if d.has_rsample else None, through=self.names
        )
        return self.join(
            [sites[name].value for name in self.names], self.program.batch_of(design), design.dtype
        )

    def __call__(self, theta: Theta, design: Tensor) -> Distribution:
        design = self.expand(theta, design)
        if not self.alone:
            return _Joint(self, theta, design)
        return self.program.run(design, theta, through=self.names, draw_last=False)[
            self.names[0]
        ].distribution


class _JoinedSupport(constraints.Constraint):
    def __init__(self, observations: Observations) -> None:
        self.observations, self.event_dim = observations, len(observations.shape)
        self.is_discrete = all(support.is_discrete for support in observations.supports.values())

    def __repr__(self) -> str:
        return ", then ".join(f"{name} in {support}" for name, support in self.observations.supports.items())

    def check(self, value: Tensor) -> Tensor:
        batch, supports = value.shape[: value.dim() - self.event_dim], self.observations.supports
        inside = [supports[name].check(part) for name, part in self.observations.split(value).items()]
        return torch.cat([each.reshape(*batch, -1) for each in inside], -1).all(-1)


class _Joint(Distribution):
    """The joint distribution of the sites. If they depend on each other, each use runs the model again."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012

    def __init__(self, observations: Observations, theta: Theta, design: Tensor) -> None:
        self.observations, self.program, self.theta, self.design = (
            observations,
            observations.program,
            theta,
            design,
        )
        super().__init__(self.program.batch_of(design), observations.shape, validate_args=False)
        names, single = observations.names, observations.structure.single
        self.has_rsample = all(single[name].distribution.has_rsample for name in names)
        self.censored = any(isinstance(unwrap(single[name].distribution), Censored) for name in names)
        self.moving_support = bool(observations.moving)
        self.direct = not observations.chained and all(
            self.program.shapes[name] == self.program.batched_shapes[name] for name in names
        )
        self.sites: Sites = (
            self.program.run(design, theta, through=names, draw_last=False) if self.direct else {}
        )

    @property
    def support(self) -> constraints.Constraint:
        return _JoinedSupport(self.observations)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        with torch.no_grad():
            return self.rsample(sample_shape)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        if not self.direct:
            return self.observations.simulate(
                self.theta, self.program.expand(self.design, shape + self.batch_shape)
            )
        parts = [self.sites[name].distribution for name in self.observations.names]
        draws = [part.rsample(shape) if part.has_rsample else part.sample(shape) for part in parts]
        return self.observations.join(draws, shape + self.batch_shape, self.design.dtype)

    def values(self, y: Tensor) -> dict[str, Tensor]:
        single = self.observations.structure.single
        return {
            name: part.to(self.design if single[name].value.is_floating_point() else single[name].value)
            for name, part in self.observations.split(y).items()
        }

    def sites_at(self, value: Tensor) -> tuple[Sites, int]:
        """The sites with these values, and the number of batch dimensions."""
        values = self.values(value)
        design = self.observations.expand(values, self.design)
        if self.direct:
            sites = {name: self.sites[name]._replace(value=part) for name, part in values.items()}
        else:
            sites = self.program.run(design, self.theta | values, through=values)
        return sites, len(self.program.batch_of(design))

    def log_prob(self, value: Tensor) -> Tensor:
        observations, (sites, rank) = self.observations, self.sites_at(value)
        first, *rest = (
            observations.structure.log_prob(name, sites, rank, name in observations.moving)
            for name in observations.names
        )
        return sum(rest, first)

    def log_prob_without(self, value: Tensor, gaps: Tensor) -> Tensor:
        """As :func:`log_density_without`. A site may have gaps only if all that depend on it are missing."""
        observations, (sites, _) = self.observations, self.sites_at(value)
        batch, terms = gaps.shape[: gaps.dim() - len(observations.shape)], []
        missing = {name: part.reshape(*batch, -1) for name, part in observations.split(gaps).items()}
        for name, part in missing.items():
            for other in observations.dependents[name] if observations.chained else ():
                if (part.any(-1) & ~missing[other].all(-1)).any():
                    raise NotImplementedError(f"the site {other!r} depends on the value of {name!r}")
            shape = self.program.batched_shapes[name] if batch else self.program.shapes[name]
            site = sites[name]
            terms.append(
                log_density_without(site.distribution, site.value, part.reshape(batch + shape), len(shape))
            )
        return sum(terms[1:], terms[0])

    def log_prob_factors(self, y: Tensor) -> tuple[Tensor, Tensor]:
        if not self.direct:
            raise NotImplementedError
        factors = [
            log_prob_factors(self.sites[name].distribution, part, len(self.program.shapes[name]))
            for name, part in self.values(y).items()
        ]
        statistics, natural = (_side_by_side(parts) for parts in zip(*factors, strict=True))
        return statistics, natural

    def choices(self) -> list[Tensor] | None:
        """The values that each entry of the outcome can take, if all are short ranges of integers."""
        ranges: list[tuple[int, int]] = []
        for name, support in self.observations.supports.items():
            limits = integer_range(support)
            if limits is None or unwrap(self.observations.structure.single[name].distribution).event_shape:
                return None
            low, high = (limit.expand(self.program.shapes[name]).flatten().tolist() for limit in limits)
            ranges += zip(low, high, strict=True)
        if math.prod(high - low + 1 for low, high in ranges) > _MOST_LISTED:
            return None
        return [torch.arange(low, high + 1, dtype=self.design.dtype) for low, high in ranges]

    @property
    def has_enumerate_support(self) -> bool:  # type: ignore[override]
        return self.choices() is not None

    def enumerate_support(self, expand: bool = True) -> Tensor:
        values = torch.cartesian_prod(*self.choices() or [])
        values = values.reshape(-1, *(1,) * len(self.batch_shape), *self.event_shape)
        return values.expand(-1, *self.batch_shape, *self.event_shape) if expand else values


def _side_by_side(parts: Sequence[Tensor]) -> Tensor:
    batch = torch.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.double().expand(*batch, -1) for part in parts], -1)
