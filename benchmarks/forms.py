"""The ways of putting one problem to the library. None of them may change its answers."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch
from scipy import stats
from torch import Tensor

import boedlib as boed

from .exact import BUMP, OUTLIER_SCALE, OUTLIERS, Array, Problem

PRIORS = ("torch", "scipy", "draws", "posterior", "pyro")
ORDERS = ("as made", "reversed", "sorted", "by label")


@dataclass(frozen=True)
class Units:
    """A change of scale and origin. Both are powers of two, so that float32 holds a prior's constants."""

    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def random(cls, rng: np.random.Generator, farthest: int) -> "Units":
        """Half are left alone. The origin of the others moves by up to ``2**farthest`` of their unit."""
        if rng.random() < 0.5:
            return cls()
        scale = 2.0 ** int(rng.integers(-20, 21))
        return cls(scale, scale * 2.0 ** int(rng.integers(farthest + 1)) * int(rng.integers(-1, 2)))

    def __str__(self) -> str:
        return f"{self.scale:.3g} x {self.offset:+.3g}"

    def apply(self, values: Any) -> Any:
        return self.offset + self.scale * values

    def undo(self, values: Any) -> Any:
        return (values - self.offset) / self.scale


@dataclass(frozen=True)
class Form:
    """One way to write a problem down.

    Attributes:
        prior: One of ``PRIORS``. For ``"posterior"`` the model has the first, and is then told of some runs.
        rows: The size of a table of draws.
        order: One of ``ORDERS``, for the observations. ``"sorted"`` sorts a table of draws too, and
            ``"by label"`` tells a table of designs and a table of outcomes whose rows are in other orders.
        parameters: The units of the parameters.
        designs: The units of the design.
        outcomes: The units of a continuous outcome.
    """

    prior: str = "torch"
    rows: int = 4096
    order: str = "as made"
    parameters: Units = Units()
    designs: Units = Units()
    outcomes: Units = Units()

    @classmethod
    def random(cls, problem: Problem, prior: str, rng: np.random.Generator) -> "Form":
        rows = int(rng.choice([1024, 4096, 16384]))
        outcomes = Units.random(rng, 23) if problem.noise.continuous else Units()
        return cls(
            prior, rows, str(rng.choice(ORDERS)), Units.random(rng, 20), Units.random(rng, 12), outcomes
        )

    def model(self, problem: Problem, rng: np.random.Generator) -> boed.Model:
        """The problem as a model, before any of its observations."""
        space = boed.Box(self.designs.apply(0.0), self.designs.apply(1.0), (problem.readings,))

        def likelihood(theta: dict[str, Tensor], design: Tensor) -> Any:
            standard = {name: self.parameters.undo(theta[name])[..., None] for name in problem.priors}
            return self._outcome(problem, problem.signal(standard, self.designs.undo(design), torch))

        def program(design: Tensor) -> None:
            with pyro.plate_stack("designs", design.shape[:-1]):
                theta = {name: pyro.sample(name, self._factor(kind)) for name, kind in problem.priors.items()}
                pyro.sample("y", likelihood(theta, design).to_event(1))

        if self.prior == "pyro":
            return boed.from_pyro(program, "y", problem.targets, space)
        if self.prior == "draws":
            return boed.Model(
                boed.Draws(self._table(problem, rng)), likelihood, space, targets=problem.targets
            )
        prior = {name: self._factor(kind) for name, kind in problem.priors.items()}
        return boed.Model(prior, likelihood, space, targets=problem.targets)

    def tell(self, experiment: boed.Experiment, data: list[tuple[Array, Array]]) -> None:
        runs = [(self.designs.apply(design), self.outcomes.apply(y)) for design, y in data]
        if self.order == "by label":
            designs, outcomes = (pd.DataFrame(np.array(column)) for column in zip(*runs))
            experiment.tell_many(designs.iloc[::-1], outcomes.sort_values(outcomes.columns[0]))
            return
        if self.order == "sorted":
            runs.sort(key=lambda run: run[1][0])
        for design, y in runs[::-1] if self.order == "reversed" else runs:
            experiment.tell(design, y)

    def _factor(self, kind: str) -> Any:
        at, scale = self.parameters.apply, self.parameters.scale
        if kind == "two modes":
            halves = dist.Normal(torch.tensor([at(-1.0), at(1.0)]), BUMP * scale)
            return dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), halves)
        if self.prior == "scipy":
            return stats.norm(at(0.0), scale) if kind == "normal" else stats.uniform(at(-2.0), 4 * scale)
        return dist.Normal(at(0.0), scale) if kind == "normal" else dist.Uniform(at(-2.0), at(2.0))

    def _table(self, problem: Problem, rng: np.random.Generator) -> pd.DataFrame:
        """Sobol draws, which stand for the prior more closely than independent ones."""
        levels = stats.qmc.Sobol(len(problem.priors), seed=rng).random(self.rows)
        table = self.parameters.apply(pd.DataFrame(problem.draw_parameters(levels)))
        return table.sort_values(table.columns[0]) if self.order == "sorted" else table

    def _outcome(self, problem: Problem, signal: Tensor) -> Any:
        noise = problem.noise
        if noise.kind == "binomial":
            return (
                dist.Bernoulli(logits=signal)
                if noise.shape == 1
                else dist.Binomial(noise.shape, logits=signal)
            )
        if noise.kind == "poisson":
            return dist.Poisson(signal)
        centre, scale = self.outcomes.apply(signal), self.outcomes.scale * noise.scale
        if noise.kind == "student":
            return dist.StudentT(noise.shape, centre, scale)
        if noise.kind == "outliers":
            shares = centre.new_tensor([1 - OUTLIERS, OUTLIERS]).expand(*centre.shape, 2)
            parts = dist.Normal(centre[..., None], scale * centre.new_tensor([1, OUTLIER_SCALE]))
            return dist.MixtureSameFamily(dist.Categorical(shares), parts)
        return dist.Normal(centre, scale)
