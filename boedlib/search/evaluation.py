"""Bracket a design's EIG between a lower and an upper bound."""

import math
import warnings
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from .._context import as_seed, progress_bar
from .._inputs import as_positive
from ..method import ACE, VNMC, Bound, Estimate, LikelihoodFreeACE
from ..problem.looped import is_looped
from ..problem.model import Model, as_model
from .brackets import bracket_by_pool
from .costly import bracket_until, critic_until, warn_if_slow
from .defaults import LEAST_OUTER, as_size
from .diagnostics import near_the_tables_ceiling, warn_if_saturated
from .estimation import fit, measure_in_chunks
from .nuisance import NuisanceNMC, averaging_pair, can_count, rows_for
from .pools import PCE
from .results import Evaluation, GapWarning
from .sharing import NMC
from .training import Clock

__all__ = ["evaluate"]

_WORK = 2**28  # array entries that one default estimate may touch
_PILOT = 2000
_TIGHT, _LOOSE = 0.05, 0.2  # gaps in nats: one that ends the search for bounds, and one that earns a warning
_SMALL_POOL = 100  # one this small is too noisy to share, and cheap to draw again
_CHANCE, _ROUNDING = 5.0, 1e-3  # the standard errors and the nats by which bounds may cross
_LARGE_POOL, _POOL_WORK = 200_000, 8 * 10**8


def evaluate(
    model: Model,
    design: Any,
    *,
    outer: int | None = None,
    inner: int | None = None,
    seconds: float | None = None,
    seed: int | None = None,
    allow_outside: bool = False,
    progress: bool = True,
) -> Evaluation:
    """Bracket the EIG of a design between estimates of a lower and an upper bound.

    PCE and NMC are tried first, as they need no training. If a pilot run finds them far apart, a guide is
    trained for ACE and VNMC. If that fails too, as it does when posteriors have several modes, PCE and NMC
    get one large pool of contrasts. The two final estimates use the same fresh samples, so the gap between
    them is known more precisely than either end. Nuisance parameters are averaged out, and if that leaves a
    wide gap, likelihood-free ACE may supply the lower end. A simulator gets that bound. It gets an upper one
    only if it is vectorized and gives one reading with a few possible values.

    A guide that cannot be trained gives way to the pool, and an upper bound that is infinite is left out.
    Standard errors count the noise of the contrasts too, and rest on at least 32 outer samples.

    Args:
        model: The design problem.
        design: One design.
        outer: The number of outer samples. The default is between 4,000 and 50,000, by the model's cost.
        inner: Use PCE and NMC with this many contrasts, and 4,000 outer samples by default. From 100 on,
            all the outcomes share one pool. The gap closes once it is well above the exponential of the
            EIG. Memory does not grow with it.
        seconds: A wall-clock budget. Each prior draw is then evaluated once, and serves as a contrast for
            all the others in PCE and NMC. With ``outer`` too, the first to run out ends the work. A simulator
            or a model with nuisance parameters gets likelihood-free ACE alone, and takes no ``outer``.
        seed: Reproduces the result. Without one a fresh seed is drawn.
        allow_outside: Take the design even if the space would not offer it.
        progress: Show a progress bar once the work has lasted two seconds.

    Raises:
        ArithmeticError: If the upper bound lies below zero or below the lower one by more than chance, which
            shows that the model's draws do not follow its densities.

    Warns:
        GapWarning: If the bounds end more than 0.2 nats apart.
        SaturationWarning: If they are near a ceiling. A prior of M draws caps the EIG at log M, and the
            distribution that they came from may have more.
    """
    clock = Clock(None, None if seconds is None else as_positive(seconds, "seconds"), None)
    design = as_model(model).space.check(design, allow_outside=allow_outside)
    outer, inner, seed = as_size(outer, "outer", minimum=2), as_size(inner, "inner"), as_seed(seed)
    outer = outer and max(outer, LEAST_OUTER)
    if inner and (seconds or not model.has_likelihood):
        cause = (
            "seconds sizes the pool too" if seconds else "this model has no likelihood for its targets alone"
        )
        raise ValueError(f"inner sizes a pool for PCE and NMC, but {cause}. Leave out inner.")
    if outer and seconds and not model.has_likelihood:
        raise ValueError("This model needs a critic, which shares out the seconds. Leave out outer.")
    if not (model.has_likelihood or model.target_prior.normalized) and model.target_prior.has_density:
        raise ValueError(
            "With no likelihood, evaluate needs the prior's normalised density, or no density at all."
        )

    if seconds is not None:
        with progress_bar("evaluate", progress) as clock.bar:
            clock.steps = outer
            route = bracket_until if model.has_likelihood else critic_until
            result = route(model, model.cast(design), clock, seed)
    else:
        warn_if_slow(model, inner or (1e6 if model.traits.has_density else 2e5))
        if not is_looped(model.likelihood) and (prior := model.prior.refined()) is not model.prior:
            guide, model = model.guide, model.with_prior(prior)
            model.guide = guide
        work = _Work(model, model.cast(design)[None], outer, seed, progress)
        result = work.by_pool(inner, 4000) if inner else work.tightest()

    _refuse_if_impossible(result.lower, result.upper)
    if not warn_if_saturated(model, result.lower.bound, result.lower.value) and _gap(result) > _LOOSE:
        _warn_of_gap(model, result, timed=seconds is not None)
    return result


def _refuse_if_impossible(lower: Estimate, upper: Estimate | None) -> None:
    least = max(lower.value - _CHANCE * lower.stderr, 0.0)
    if upper is not None and upper.value + _CHANCE * upper.stderr < least - _ROUNDING:
        raise ArithmeticError(
            "The upper bound came out below zero or below the lower one, by more than chance. So the draws "
            "of the prior or the likelihood do not follow its log_prob. Check that each density is "
            "normalised and belongs to its sampler, or write the model in float64."
        )


def _can_guide(model: Model) -> bool:
    return model.prior.has_density and model.prior.normalized


def _gap(result: Evaluation) -> float:
    return math.inf if result.upper is None else result.upper.value - result.lower.value


def _warn_of_gap(model: Model, result: Evaluation, timed: bool) -> None:
    if result.upper is None:
        return  # the result itself says that there is no upper bound
    bound: Any = result.upper.bound
    if timed:
        remedy = "Allow more seconds, or leave them out."
    elif not model.traits.has_density:
        remedy = "Train the critic for longer, by estimate with LikelihoodFreeACE(127) and steps=5000."
    elif not model.has_nuisance:
        pool = max(30 * math.exp(min(result.lower.value, 40)), 4 * bound.inner, 4 * _LARGE_POOL)
        guide = "Give the model a guide that can follow its posteriors, as in Model(..., guide=)."
        larger = f"Pass inner={float(f'{pool:.0e}'):_.0f} for a larger pool."
        remedy = larger if not _can_guide(model) else f"{guide} Or {larger.lower()}" if pool < 1e8 else guide
    elif _gap(result) > 1 and bound.draws:  # the gap closes only with the logarithm of the draws
        remedy = (
            "The outcome says too much about the nuisance parameters for draws to average them out, so "
            "compare designs by the lower. For a tighter pair, integrate them out in the likelihood."
        )
    elif bound.draws:
        sizes = f"({4 * bound.pool}, {4 * bound.draws})"
        remedy = f"Average over more draws, by estimate with NuisanceNMC{sizes}"
        remedy += "." if isinstance(result.lower.bound, LikelihoodFreeACE) else f" and NuisancePCE{sizes}."
    else:
        remedy = (
            "The upper one may count what is learned about the nuisance parameters too, so compare designs "
            "by the lower. For a tighter pair, write the prior as independent distributions."
        )
    message = f"The bounds are {_gap(result):.2g} nats apart, and the EIG may lie anywhere between. {remedy}"
    warnings.warn(message, GapWarning, stacklevel=3)


@dataclass(frozen=True)
class _Work:
    """The search for the cheapest pair of bounds that is tight enough, or else the tightest."""

    model: Model
    designs: Tensor
    outer: int | None
    seed: int
    progress: bool

    def fit(self, bound: Bound, steps: int) -> Any:
        return fit(self.model, self.designs, bound, steps, self.seed, self.progress)

    def measure(self, lower: Bound, upper: Bound | None, pilot: int | None = None) -> Evaluation:
        """The final estimates or, on other samples, a pilot's."""
        model, seed = self.model, self.seed + bool(pilot)
        usual = 1000 * min(max(_WORK // lower.eval().array_entries(model, 250) // 4, 4), 50)

        def estimate(bound: Bound) -> Estimate:
            outer = pilot or self.outer or usual
            source = rows_for(model, "testing") if isinstance(bound, LikelihoodFreeACE) else model
            return measure_in_chunks(source, self.designs, bound, outer, seed, self.progress)[0]

        below = estimate(lower)
        with suppress(ArithmeticError):  # an outcome can rule out every inner sample
            return Evaluation(below, None if upper is None else estimate(upper))
        return Evaluation(below, None)

    def by_pool(self, inner: int, outer: int) -> Evaluation:
        if inner < _SMALL_POOL:
            return replace(self, outer=self.outer or outer).measure(PCE(inner, pooled=False), NMC(inner))
        return bracket_by_pool(
            self.model, self.designs[0], inner, self.outer or outer, self.seed, self.progress
        )

    def tightest(self) -> Evaluation:
        if self.model.has_likelihood:
            return self.with_likelihood()
        return self.with_nuisance() if self.model.traits.has_density else self.with_simulator()

    def critic(self) -> Bound:
        inner = 127 if self.model.target_prior.has_density else 511
        return replace(self, model=rows_for(self.model, "training")).fit(LikelihoodFreeACE(inner), 1200)

    def with_simulator(self) -> Evaluation:
        model, lower = self.model, self.measure(self.critic(), None).lower
        if not is_looped(model.likelihood) and can_count(model):
            bound, outer = self.fit(NuisanceNMC(2048, 96), 0), self.outer or 10_000
            with suppress(ArithmeticError):  # an outcome was too rare for the pool, so the bound is infinite
                (upper,) = measure_in_chunks(model, self.designs, bound, outer, self.seed, self.progress)
                return Evaluation(lower, upper)
        return Evaluation(lower, None)

    def with_nuisance(self) -> Evaluation:
        for level in (1, 2, 3):
            lower, upper = (each and self.fit(each, 0) for each in averaging_pair(self.model, level))
            assert upper is not None
            if lower is None:
                return self.measure(self.critic(), upper)
            pilot = self.measure(lower, upper, _PILOT)
            if _gap(pilot) <= 0.01 or upper.array_entries(self.model, _PILOT) > _WORK // 8:
                break
        if _gap(pilot) > 0.1:
            with suppress(ArithmeticError):  # a critic that cannot be trained is no rival
                rival = self.measure(self.critic(), None, _PILOT)
                pilot = max(pilot, rival, key=lambda each: each.lower.value)
        return self.measure(pilot.lower.bound, upper)

    def with_likelihood(self) -> Evaluation:
        model, can_guide = self.model, _can_guide(self.model)

        def from_prior(inner: int) -> Evaluation:
            return bracket_by_pool(model, self.designs[0], inner, _PILOT, self.seed + 1, False, parts=1)

        def doubt(result: Evaluation) -> float:
            capped = can_guide and near_the_tables_ceiling(model, result.lower.bound, result.lower.value)
            return math.inf if capped else _gap(result)

        def guided(start: Bound, steps: int, outer: int) -> Evaluation | None:
            with suppress(ArithmeticError):  # the pool will serve instead
                ace = self.fit(start, steps)
                result = self.measure(ace, VNMC(255, ace.guide), outer)
                _refuse_if_impossible(plain.lower, result.upper)
                return result
            return None

        def trained_on(begun: Evaluation) -> Evaluation:
            return min(guided(begun.lower.bound, 540, 500) or best, best, key=doubt)

        plain = from_prior(1023)
        if _gap(plain) > 0.01 and (_gap(plain) < 1 or not can_guide):
            plain = from_prior(8191)
        best, inner = plain, plain.lower.bound.inner
        wanted = inner * _gap(best) / 0.02 if _gap(best) < 1 else math.inf  # a small gap goes as 1 / inner
        pool = int(min(wanted, _LARGE_POOL, _POOL_WORK / 4000 / model.table_width))

        # A guide that is still far off after a few steps waits until the pool has had its turn.
        waiting = guided(ACE(255), 60, 200) if doubt(best) > _TIGHT and can_guide else None
        if waiting:
            pool = pool if waiting.lower.value < math.log(_LARGE_POOL) else 0
            if _gap(waiting) < 1:
                best, waiting = trained_on(waiting), None

        pooled = None
        if _gap(best) > _TIGHT and pool > 16384:
            pooled = self.by_pool(pool, 1000 * min(_POOL_WORK // (1000 * pool * model.table_width), 50))
        if waiting and not (pooled and doubt(pooled) <= _LOOSE):
            best = trained_on(waiting)

        if pooled and doubt(pooled) <= doubt(best):
            return pooled
        if isinstance(ace := best.lower.bound, ACE):
            with suppress(ArithmeticError):
                return self.measure(ace, VNMC(255, ace.guide))
        return pooled or self.measure(PCE(inner, pooled=False), NMC(inner))
