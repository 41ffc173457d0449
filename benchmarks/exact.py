"""Random design problems whose EIG and posterior are known, by a closed form or by quadrature.

This file uses NumPy and SciPy alone, so that its answers owe nothing to the library that they judge. Every
parameter is a scalar of about unit spread, and a design is one number in [0, 1] for each reading.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy import optimize, special, stats

Array = np.ndarray
Formula = Callable[[dict[str, Any], Any, Any], Any]
"""The signal, from the parameters, the design and the module to compute with: ``numpy`` or ``torch``."""

LEAST_EIG, MOST_EIG = 0.001, 20.0  # nats
BUMP = 0.125  # the spread of each half of the prior that has two modes, at -1 and 1
OUTLIERS, OUTLIER_SCALE = 0.05, 20.0  # the share of wild readings, and their noise beside the others'

_LIMITS = {"normal": 5.5, "uniform": 2.0, "two modes": 2.0}
_CELLS = {1: 4096, 2: 128}  # along each axis of a grid, by the number of axes
_NEGLIGIBLE = 18.0  # nats below the highest cell of a posterior
_TAIL = 14  # a continuous reading is followed to exp(14) noise scales beyond the signal
_NUISANCE = 0.25  # the share of problems that have nuisance parameters, in the families that allow them


def log_prior(kind: str, values: Array) -> Array:
    """The log density of a parameter within its limits, up to a constant."""
    if kind == "two modes":
        return np.logaddexp(stats.norm.logpdf(values, -1, BUMP), stats.norm.logpdf(values, 1, BUMP))
    return stats.norm.logpdf(values) if kind == "normal" else np.zeros_like(values)


def prior_quantile(kind: str, levels: Array) -> Array:
    """Turns uniform numbers into draws of a parameter."""
    if kind == "two modes":
        return np.where(levels < 0.5, -1, 1) + BUMP * special.ndtri(2 * levels % 1)
    return special.ndtri(levels) if kind == "normal" else 4 * levels - 2


@dataclass(frozen=True)
class Noise:
    """How a reading scatters about its signal.

    Attributes:
        kind: ``"normal"``, ``"student"``, ``"outliers"``, ``"binomial"`` or ``"poisson"``. The signal is a
            binomial's log odds, and a Poisson count's rate.
        scale: The scale of a continuous reading.
        shape: The degrees of freedom, or the number of trials.
    """

    kind: str
    scale: float = 1.0
    shape: int = 1

    @property
    def continuous(self) -> bool:
        return self.kind not in ("binomial", "poisson")

    def log_density(self, y: Array, signal: Array) -> Array:
        """Up to a constant."""
        if self.kind == "binomial":
            ways = np.log(special.comb(self.shape, y))
            return ways + y * signal - self.shape * np.logaddexp(0, signal)
        if self.kind == "poisson":
            return y * np.log(signal) - signal - special.gammaln(y + 1)
        squared = ((y - signal) / self.scale) ** 2
        if self.kind == "student":
            return -(self.shape + 1) / 2 * np.log1p(squared / self.shape)
        if self.kind == "outliers":
            odds = OUTLIERS / (1 - OUTLIERS) / OUTLIER_SCALE
            return np.logaddexp(-squared / 2, math.log(odds) - squared / 2 / OUTLIER_SCALE**2)
        return -squared / 2

    def draw(self, signal: Array, rng: np.random.Generator) -> Array:
        if self.kind == "binomial":
            return rng.binomial(self.shape, special.expit(signal)).astype(float)
        if self.kind == "poisson":
            return rng.poisson(signal).astype(float)
        if self.kind == "student":
            return signal + self.scale * rng.standard_t(self.shape, signal.shape)
        wild = (self.kind == "outliers") & (rng.random(signal.shape) < OUTLIERS)
        return rng.normal(signal, self.scale * np.where(wild, OUTLIER_SCALE, 1))

    def log_table(self, signal: Array) -> Array:
        """The log probability of each node of a quadrature over one reading, for each signal."""
        low, high = signal.min(), signal.max()
        if self.kind == "binomial":
            return self.log_density(np.arange(self.shape + 1.0)[:, None], signal)
        if self.kind == "poisson":
            margin, step = 8 * math.sqrt(high) + 8, max(math.sqrt(low) // 2, 1)
            counts = np.arange(max(math.floor(low - margin), 0), high + margin, step)
            return self.log_density(counts[:, None], signal)
        if self.kind == "normal":
            nodes = np.arange(low - 7 * self.scale, high + 7 * self.scale, self.scale / 2)
            return self.log_density(nodes[:, None], signal)

        # The trapezoid rule, on a lattice that widens exponentially beyond the signals.
        length = 2 * self.scale
        lattice = np.arange(low - _TAIL * length, high + _TAIL * length, self.scale / 2)[:, None]
        above, below = np.exp((lattice - high) / length), np.exp((low - lattice) / length)
        return self.log_density(lattice + length * (above - below), signal) + np.log1p(above + below)


def _information(weights: Array, log_tables: list[Array]) -> float:
    """The mutual information between a grid's cell and readings that are independent given the cell."""
    tables = [special.softmax(table, axis=0) for table in log_tables]
    joint = weights[None]
    for table in tables[:-1]:
        joint = (joint[:, None] * table).reshape(-1, len(weights))
    marginal = joint @ tables[-1].T
    given_cell = sum(special.entr(table).sum(0) for table in tables)
    return float(special.entr(marginal).sum() - weights @ given_cell)


@dataclass(frozen=True)
class Problem:
    """A design problem, and any observations that have been made.

    Attributes:
        priors: The kind of each parameter's prior: ``"normal"``, ``"uniform"`` or ``"two modes"``.
        signal: What each reading measures.
        noise: How it scatters.
        readings: The length of a design and of an outcome.
        targets: The parameters that the EIG is about.
        data: Pairs of a design and its outcome.
        refinement: Multiplies the cells along each axis of a grid, to check a quadrature.
    """

    priors: dict[str, str]
    signal: Formula
    noise: Noise
    readings: int
    targets: tuple[str, ...]
    data: tuple[tuple[Array, Array], ...] = ()
    refinement: float = 1.0

    def eig(self, design: Array) -> float:
        """The EIG of one more experiment, in nats."""
        raise NotImplementedError

    def cdf(self, name: str, values: Array) -> Array:
        """The posterior probability that a parameter lies below each value."""
        raise NotImplementedError

    def given(self, data: list[tuple[Array, Array]]) -> Self:
        return replace(self, data=(*self.data, *data))

    def draw_parameters(self, levels: Array) -> dict[str, Array]:
        """Prior draws, from uniform numbers with a last dimension for the parameters."""
        return {
            name: prior_quantile(kind, levels[..., i]) for i, (name, kind) in enumerate(self.priors.items())
        }


class Linear(Problem):
    """A signal that is linear in normal parameters, with normal noise."""

    def _matrix(self, design: Array) -> Array:
        columns = np.eye(len(self.priors))[:, :, None]
        return self.signal(dict(zip(self.priors, columns)), design, np).T / self.noise.scale

    def _root(self, designs: list[Array]) -> Array:
        """A square root of the covariance after these designs. QR keeps the digits that X'X would lose."""
        stacked = np.vstack([np.eye(len(self.priors)), *map(self._matrix, designs)])
        return np.linalg.inv(np.linalg.qr(stacked, mode="r"))

    def eig(self, design: Array) -> float:
        earlier = [each for each, _ in self.data]
        rows = [name in self.targets for name in self.priors]
        before = np.linalg.svd(self._root(earlier)[rows], compute_uv=False)
        after = np.linalg.svd(self._root([*earlier, design])[rows], compute_uv=False)
        return float(np.log(before / after).sum())

    def cdf(self, name: str, values: Array) -> Array:
        root = self._root([design for design, _ in self.data])
        pull = sum(self._matrix(design).T @ y / self.noise.scale for design, y in self.data)
        mean = root @ (root.T @ pull)
        index = list(self.priors).index(name)
        return stats.norm.cdf(values, mean[index], np.linalg.norm(root[index]))


class Nonlinear(Problem):
    """One or two parameters on a grid, with any signal and any noise."""

    @property
    def _gridded(self) -> list[str]:
        return list(self.priors)

    def _log_likelihood(self, cells: dict[str, Array]) -> Any:
        return sum(self.noise.log_density(y, self.signal(cells, x, np)).sum(-1) for x, y in self.data)

    @cached_property
    def _grid(self) -> tuple[dict[str, Array], dict[str, float], Array]:
        """The cells' centres as columns, their widths and their weights. The grid zooms in on a posterior."""
        count = int(self.refinement * _CELLS[len(self._gridded)])
        limits = {name: (-_LIMITS[self.priors[name]], _LIMITS[self.priors[name]]) for name in self._gridded}
        for _ in range(3 if self.data else 1):
            widths = {name: (high - low) / count for name, (low, high) in limits.items()}
            axes = [low + widths[name] * (np.arange(count) + 0.5) for name, (low, _) in limits.items()]
            cells = {name: axis.reshape(-1, 1) for name, axis in zip(limits, np.meshgrid(*axes))}
            log_weights: Any = sum(log_prior(self.priors[name], cells[name][:, 0]) for name in cells)
            log_weights = log_weights + self._log_likelihood(cells)

            kept = log_weights > log_weights.max() - _NEGLIGIBLE
            cells = {name: column[kept] for name, column in cells.items()}
            for name, (low, high) in limits.items():
                margin = 2 * widths[name]
                limits[name] = max(cells[name].min() - margin, low), min(cells[name].max() + margin, high)
        return cells, widths, special.softmax(log_weights[kept])

    def eig(self, design: Array) -> float:
        cells, _, weights = self._grid
        return _information(
            weights, [self.noise.log_table(each) for each in self.signal(cells, design, np).T]
        )

    def cdf(self, name: str, values: Array) -> Array:
        cells, widths, weights = self._grid
        return weights @ np.clip((values - cells[name]) / widths[name] + 0.5, 0, 1)


class ConditionallyLinear(Nonlinear):
    """Given the first parameter, reading ``i`` is linear in a normal parameter of its own."""

    @property
    def _gridded(self) -> list[str]:
        return list(self.priors)[:1]

    def _line(self, cells: dict[str, Array], design: Array) -> tuple[Array, Array]:
        """Each reading's intercept and slope, in each cell."""
        at_zero, at_one = (self.signal(dict.fromkeys(self.priors, w) | cells, design, np) for w in (0.0, 1.0))
        return at_zero, at_one - at_zero

    def _filter(self, cells: dict[str, Array]) -> tuple[Any, Any, Any]:
        """Kalman's filter in each cell: the linear parameters' means and variances, and the log evidence."""
        mean: Any = 0.0
        variance: Any = 1.0
        log_evidence = 0.0
        for design, y in self.data:
            intercept, slope = self._line(cells, design)
            surprise = y - intercept - slope * mean
            spread = slope**2 * variance + self.noise.scale**2
            log_evidence += stats.norm.logpdf(surprise, 0, np.sqrt(spread)).sum(-1)
            mean = mean + variance * slope * surprise / spread
            variance = variance * self.noise.scale**2 / spread
        return mean, variance, log_evidence

    def _log_likelihood(self, cells: dict[str, Array]) -> Any:
        return self._filter(cells)[2]

    def eig(self, design: Array) -> float:
        cells, _, weights = self._grid
        mean, variance, _ = self._filter(cells)
        intercept, slope = self._line(cells, design)
        centres = intercept + slope * mean
        spreads = np.sqrt(slope**2 * variance + self.noise.scale**2)

        tables = []
        for centre, spread in zip(centres.T, spreads.T):
            nodes = np.arange((centre - 7 * spread).min(), (centre + 7 * spread).max(), spread.min() / 2)
            tables.append(-(((nodes[:, None] - centre) / spread) ** 2) / 2)
        about_first = _information(weights, tables)
        if len(self.targets) == 1:
            return about_first
        return about_first + float(weights @ np.log(spreads / self.noise.scale).sum(-1))

    def cdf(self, name: str, values: Array) -> Array:
        cells, _, weights = self._grid
        if name in cells:
            return super().cdf(name, values)
        mean, variance, _ = self._filter(cells)
        column = [list(self.priors).index(name) - 1]
        return weights @ stats.norm.cdf(values, mean[:, column], np.sqrt(variance[:, column]))


def _wanted_eig(rng: np.random.Generator, most: float) -> float:
    """Half are even in the logarithm, which reaches the faint ones, and half are even in nats."""
    if rng.random() < 0.5:
        return math.exp(rng.uniform(math.log(LEAST_EIG), math.log(most)))
    return rng.uniform(LEAST_EIG, most)


def _linear(rng: np.random.Generator, design: Array) -> Problem:
    size = int(rng.integers(1, 7))
    phases = {f"w{k}": float(rng.uniform(0, math.pi)) for k in range(size)}

    def signal(theta: dict[str, Any], x: Any, xp: Any) -> Any:
        waves = (theta[name] * xp.cos(3 * k * x + phases[name]) for k, name in enumerate(phases))
        return x * reduce(xp.add, waves)

    # With no more parameters than readings, the targets can be told from the rest.
    has_nuisance = 1 < size <= len(design) and rng.random() < _NUISANCE
    targets = tuple(phases)[: int(rng.integers(1, size)) if has_nuisance else size]
    wanted = _wanted_eig(rng, min(MOST_EIG, 7.0 * min(len(targets), len(design))))

    def problem(log_scale: float) -> Problem:
        noise = Noise("normal", math.exp(log_scale))
        return Linear(dict.fromkeys(phases, "normal"), signal, noise, len(design), targets)

    return problem(optimize.brentq(lambda log_scale: problem(log_scale).eig(design) - wanted, -30, 10))


def _conditionally_linear(rng: np.random.Generator, design: Array) -> Problem:
    def signal(theta: dict[str, Any], x: Any, xp: Any) -> Any:
        first = xp.cumsum(xp.ones_like(x), -1) == 1
        amplitude = 3 + first * theta["w0"] + ~first * theta["w1"]
        return amplitude / (1 + x * xp.exp(0.4 * theta["u"]))

    priors = {"u": str(rng.choice(list(_LIMITS))), "w0": "normal", "w1": "normal"}
    targets = ("u",) if rng.random() < _NUISANCE else tuple(priors)
    scale = 0.7 / math.sqrt(math.expm1(_wanted_eig(rng, 8.0)))
    return ConditionallyLinear(priors, signal, Noise("normal", scale), 2, targets)


# Signals of about unit spread, each after the names of its parameters.
_ONE_MODE: list[tuple[str, Formula]] = [
    ("u", lambda p, x, xp: 2 * x * p["u"]),
    ("u", lambda p, x, xp: 5 * xp.exp(-2 * x * xp.exp(0.5 * p["u"]))),
    ("uv", lambda p, x, xp: 1.5 * xp.tanh(xp.exp(0.3 * p["v"]) * (2 * x - 1 - p["u"] / 2))),
    ("uv", lambda p, x, xp: (2 + p["v"] / 2) * xp.exp(0.3 * x * p["u"]) - 2),
]
_SEVERAL_MODES: list[tuple[str, Formula]] = [
    ("u", lambda p, x, xp: 1.5 * xp.cos(3 * x * p["u"] + 1)),
    ("u", lambda p, x, xp: xp.sqrt(0.1 + 4 * x * p["u"] ** 2)),
    ("uv", lambda p, x, xp: xp.sqrt(0.1 + 2 * x * p["u"] ** 2 + 2 * (1 - x) * p["v"] ** 2)),
]


def _on_a_grid(
    rng: np.random.Generator, design: Array, curves: list[tuple[str, Formula]], kind: str
) -> Problem:
    names, curve = curves[rng.choice(len(curves))]
    priors = {name: str(rng.choice(list(_LIMITS), p=[0.5, 0.3, 0.2])) for name in names}
    finest = 4.0 if len(names) == 1 else 2.0  # nats in one reading that the grid resolves
    strength = math.sqrt(math.expm1(2 * _wanted_eig(rng, finest)))
    noise = Noise(kind, 1 / strength, int(rng.choice([2, 3, 4])))
    signal = curve

    if kind == "binomial":
        noise = Noise(kind, shape=1 if len(design) > 2 else int(rng.choice([1, 5, 30])))
        gain = min(strength, 8.0)
        signal = lambda theta, x, xp: gain * (curve(theta, x, xp) - 0.5)  # noqa: E731
    elif kind == "poisson":
        rate = float(rng.choice([3, 100, 3e6]))
        gain = min(strength / math.sqrt(rate), 0.2)
        signal = lambda theta, x, xp: rate * xp.exp(gain * curve(theta, x, xp))  # noqa: E731
    return Nonlinear(priors, signal, noise, len(design), tuple(names))


FAMILIES = ("linear", "conditionally linear", "nonlinear", "few outcomes", "heavy tails", "several modes")


def random_problem(family: str, rng: np.random.Generator) -> tuple[Problem, Array]:
    """A problem of this family, and a design at which its EIG lies between 0.001 and 20 nats."""

    def design(*lengths: int) -> Array:
        return rng.integers(1, 65, rng.choice(lengths)) / 64  # exact in any precision

    while True:
        if family == "linear":
            problem = _linear(rng, x := design(1, 2, 4, 6, 8))
        elif family == "conditionally linear":
            problem = _conditionally_linear(rng, x := design(2))
        elif family == "nonlinear":
            problem = _on_a_grid(
                rng, x := design(1, 2), _ONE_MODE, rng.choice(["normal", "normal", "poisson"])
            )
        elif family == "few outcomes":
            problem = _on_a_grid(rng, x := design(1, 2, 4, 6), _ONE_MODE + _SEVERAL_MODES, "binomial")
        elif family == "heavy tails":
            problem = _on_a_grid(rng, x := design(1, 2), _ONE_MODE, rng.choice(["student", "outliers"]))
        elif family == "several modes":
            problem = _on_a_grid(rng, x := design(1, 2), _SEVERAL_MODES, "normal")
        else:
            raise ValueError(f"family must be one of {FAMILIES}, not {family!r}.")
        if LEAST_EIG <= problem.eig(x) <= MOST_EIG:
            return problem, x
