"""Find a design: screen starts, let the best compete, then finish the winner's ascent."""

import dataclasses
import warnings
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._context import as_seed, progress_bar, seeded
from .._inputs import as_positive
from ..method import Bound, Gradient
from ..method.interface import as_bound, learns
from ..problem.model import Model, as_model
from ..problem.spaces import ContinuousSpace
from . import defaults
from .advice import advice_of
from .costly import Plan, plan_for, warn_if_slow
from .defaults import as_size
from .diagnostics import warn_if_it_fell_back, warn_if_saturated, warn_if_unconverged
from .exchange import Exchanges, has_interchangeable_measurements
from .nuisance import choose_averaging
from .pools import PCE
from .racing import search as search_discrete
from .results import History, Result
from .screening import replace_rows
from .screening import screen as screen_starts
from .settling import LateAverage
from .training import Clock, Move, Schedule, Settings, Trace, as_schedule, climb, cosine, guide_rate

__all__ = ["optimize"]

_HEATS = 0.25  # the share of the budget in which starts compete


def optimize(
    model: Model,
    bound: Bound | None = None,
    *,
    gradient: str | Gradient = "auto",
    steps: int | None = None,
    seconds: float | None = None,
    runs: int | None = None,
    seed: int | None = None,
    start: Any = None,
    starts: int | None = None,
    screen: int | None = None,
    outer: int | None = None,
    lr: float | Sequence[float] | Schedule | None = None,
    guide_lr: float | Sequence[float] | Schedule | None = None,
    betas: tuple[float, float] = (0.9, 0.99),
    stratify: bool = True,
    relax: bool = True,
    average: bool = True,
    exchange: bool | None = None,
    exclude: Any = None,
    progress: bool = True,
) -> Result:
    """Maximise a lower bound on the EIG over the design and the bound's guide together.

    Random designs are screened, the best few climb for a quarter of the steps, and the winner takes the rest.
    Ctrl-C returns the design so far. For the plain ascent of Foster et al. (2020), pass ``screen=0, starts=1,
    lr=1e-3, guide_lr=1e-3, betas=(0.9, 0.999), stratify=False, relax=False, average=False``.

    Args:
        model: The design problem.
        bound: A lower bound. By default a pilot run chooses one, and ``result.bound`` says which.
        gradient: ``"score"``, ``"reparam"``, ``"enumerate"``, ``"alternative"``, ``"perturb"`` or a
            :class:`~boedlib.method.Gradient` of your own. ``"auto"`` takes the valid one that usually
            has least variance. A step whose gradient overflows to NaN takes a perturbation's instead.
        steps: The number of gradient steps. The default grows with the size of the design and, unless a guide
            must be trained, is cut short as the design settles. In a discrete space a step is one batch of
            a race, one exchange or one update of a guide.
        seconds: A wall-clock budget. With ``steps`` too, the first to run out ends the run.
            A seed cannot reproduce a run that the clock ends. A model that calls a solver is timed, and its
            screening and pools are sized to fit.
        runs: Make this many independent runs in one batch, returned along a leading dimension. At most
            10,000.
        seed: Reproduces the run. Without one a fresh seed is drawn, and kept in ``result.seed``.
        start: A design to start from, or one for each run. It replaces screening and competing starts.
        starts: How many starts compete in each run.
        screen: How many random designs are ranked to choose them. With 0 they are random.
        outer: The outer samples in each step, N. A step may hold arrays of up to a billion numbers.
        lr: Adam's learning rate for the design's free coordinates: a constant, a pair to decay between
            exponentially, or a function of the progress from 0 to 1. The default falls along a cosine.
        guide_lr: The same for the guide and critic.
        betas: Adam's momentum parameters.
        stratify: Spread each step's prior draws evenly, with randomised Sobol points.
        relax: Begin on the space's relaxation, if it has one.
        average: Return the average of the late iterates instead of the last.
        exchange: In a design of many interchangeable measurements, now and then replace the least useful by
            a copy of the most useful. By default this happens with pooled PCE, unless ``start`` is given.
            Where a guide or critic is trained without a likelihood, each of up to 32 rows of the winning
            start is tried against other rows instead. By default that follows screening, for up to 16 runs.
        exclude: In a discrete space, candidates that may not be chosen: a table or a list of them, or of
            earlier designs. Every copy of each is left out.
        progress: Show a progress bar once the work has lasted two seconds.

    Warns:
        ConvergenceWarning: If the run plainly has not converged, or ends below a design that it passed.
        SaturationWarning: If the bound ends near the ceiling that its contrasts or a table of draws set.
        UserWarning: If the likelihood depends on the order of a subset's rows, which is never searched.
        UserWarning: At once, if a slow model is given no ``seconds`` and would take minutes.
    """
    space = as_model(model).space
    if bound is not None and as_bound(bound, model).side != "lower":
        raise ValueError(
            f"{bound!r} is an upper bound, and maximising it would reward looseness instead of "
            "information. Optimise a lower bound (ACE, PCE, BA), and use estimate for this one."
        )
    steps, outer, starts = as_size(steps, "steps"), as_size(outer, "outer"), as_size(starts, "starts")
    runs, screen, seed = as_size(runs, "runs"), as_size(screen, "screen", minimum=0), as_seed(seed)
    seconds = None if seconds is None else as_positive(seconds, "seconds")
    if len(betas) != 2 or not all(0 <= beta < 1 for beta in betas):
        raise ValueError(f"betas must be two numbers in [0, 1), not {betas!r}.")
    guide_lr = as_schedule(guide_lr, "guide_lr", guide_rate)
    if seconds is None:  # pools of 256 at each design screened, and at both ends of each perturbation
        screened = 512 if screen is None else screen
        warn_if_slow(model, 256 * (runs or 1) * (3 * screened + 4 * (steps or 400)))
    if not isinstance(space, ContinuousSpace):
        if gradient != "auto" or start is not None or starts or screen or lr is not None:
            raise ValueError(
                f"{space} is discrete, so it is searched without design gradients. Leave out gradient, "
                "start, starts, screen and lr."
            )
        return search_discrete(
            model,
            bound,
            exclude,
            steps=steps,
            seconds=seconds,
            runs=runs,
            seed=seed,
            outer=outer,
            progress=progress,
            guide_lr=guide_lr,
            betas=betas,
        )
    if exclude is not None:
        raise ValueError(f"exclude needs Candidates or Subsets, and {space} is continuous. Leave it out.")
    if start is not None and ((starts or 1) > 1 or screen):
        raise ValueError("start fixes where the ascent begins. Leave out either it, or starts and screen.")
    lr = as_schedule(lr, "lr", cosine(defaults.default_lr(space)))
    settings = Settings(Gradient(), outer or 0, lr, guide_lr, betas, stratify, relax)
    exchange = False if exchange is None and start is not None else exchange

    with seeded(seed, "optimize"), progress_bar("optimize", progress) as bar:
        search = _Search(model, bound, gradient, settings, Clock(steps, seconds, bar), runs or 1)
        try:
            search.finish(search.begin(start, starts, screen), exchange, average)
            interrupted = False
        except KeyboardInterrupt:
            interrupted = True
        trace = search.winners()
    history = _history(model, space, trace)

    if not interrupted:
        relaxed = relax and type(space).relaxed is not ContinuousSpace.relaxed
        value = float(trace.recent(0.2).mean(0).max())
        warn_if_saturated(model, search.bound, value, chosen=bound is None, ranking=True)
        with seeded(seed, "look back"), suppress(ArithmeticError, KeyboardInterrupt):  # keep the result
            if search.plan or not warn_if_it_fell_back(model, search.bound, history, relaxed):
                warn_if_unconverged(trace, relaxed)

    if runs is None:
        history = dataclasses.replace(history, value=history.value[0], design=history.design[0])
    design = history.design.select(int(runs is not None), -1).clone()
    chosen = search.bound, search.settings.gradient.name, search.starts, search.settings.outer
    return Result(design, *chosen, runs, seed, search.clock.elapsed(), history, interrupted, space.labels)


class _Search:
    """The state of one call. ``trace`` always holds usable designs, one for each start of each run."""

    def __init__(
        self,
        model: Model,
        bound: Bound | None,
        gradient: str | Gradient,
        settings: Settings,
        clock: Clock,
        runs: int,
    ) -> None:
        self.model, self.requested, self.gradient = model, bound, gradient
        self.settings, self.clock, self.runs = settings, clock, runs
        self.space: Any = model.space

        self.bound = PCE() if bound is None else bound
        if bound is not None or model.has_likelihood:
            defaults.choose_gradient(model, self.bound, gradient)  # refuse a bad choice before any work
        self.starts, self.screened = 1, False
        self.plan: Plan | None = None
        self.trace = self.trace_from(self.space.sample((runs,)))

    def trace_from(self, designs: Tensor) -> Trace:
        return Trace(self.space.encode(designs), torch.ones(len(designs), dtype=torch.float64))

    def designs(self) -> Tensor:
        return self.model.cast(self.space.decode(self.trace.position))

    def start_at(self, start: Any) -> None:
        given = self.space.read(start, "start").cpu()
        alone = given[0] if given.shape == (1, *self.space.shape) else given
        each = given if given.shape == (self.runs, *self.space.shape) else [alone] * self.runs
        self.trace = self.trace_from(torch.stack([self.space.check(design) for design in each]))

    def screen(self, bound: Bound | None, linear: bool, starts: int | None, count: int | None) -> None:
        usual_starts, usual_count, rounds = defaults.default_search(self.model, self.runs)
        if self.plan:
            usual_starts, usual_count, rounds = 1, max(self.plan.screen // self.runs, 1), 0
        self.starts, count = starts or usual_starts, usual_count if count is None else count
        if not count:
            self.trace = self.trace_from(self.space.sample((self.runs * self.starts,)))
            return

        if bound is None and not self.model.has_likelihood:
            bound = choose_averaging(self.model, self.space.sample((8,)))
        self.screened = True
        judge = self.plan.judge if self.plan else defaults.choose_judge(self.model, bound, linear)
        for trace in screen_starts(judge, self.runs, self.starts, max(count, self.starts), rounds):
            self.trace = trace
            if self.clock.progress() > _HEATS / 2:
                break

    def begin(self, start: Any, starts: int | None, count: int | None) -> Bound:
        """Settle the starts, and return the bound to climb."""
        if start is not None:
            self.start_at(start)
        self.plan = plan_for(self.model, self.clock)
        if self.plan and self.requested is None:
            self.requested = self.plan.bound
            self.settings = dataclasses.replace(self.settings, outer=self.settings.outer or self.plan.outer)
        linear = self.requested is None and defaults.looks_linear(self.model)
        if start is None:
            self.screen(self.requested, linear, starts, count)
        if self.requested is not None:
            return self.requested
        return defaults.choose_bound(self.model, self.designs()[: min(self.starts, 2)], linear)

    def fill_settings(self) -> None:
        """Choose whatever depends on the prepared bound and was left open."""
        model, clock = self.model, self.clock
        gradient = defaults.choose_gradient(model, self.bound, self.gradient)
        if self.gradient == "auto" and gradient.name == "perturb" and self.space.shape.numel() > 8:
            warnings.warn(
                "The model cannot be differentiated in the design, so the search perturbs the design "
                "instead, which is slow for one this large. Keep NumPy, .item() and rounding out of the "
                "likelihood if you can. In a Pyro model, observe a Normal around the curve, not a Delta of "
                'the curve plus noise. Or pass gradient="perturb" to accept this.',
                stacklevel=4,
            )

        outer = self.settings.outer or defaults.default_outer(model, self.bound, gradient.listed(model))
        self.settings = dataclasses.replace(self.settings, gradient=gradient, outer=outer)
        if clock.steps is None and clock.seconds is None:
            clock.steps = defaults.default_steps(model, learns(self.bound))
            self.settings = dataclasses.replace(self.settings, settle=not learns(self.bound))

    def finish(self, bound: Bound, exchange: bool | None, average: bool) -> None:
        """Let the starts compete, and give the winners the rest of the budget."""
        model, clock = self.model, self.clock
        self.bound = bound.prepare(model, self.designs())
        self.fill_settings()
        by_rows = exchange is not False and defaults.can_replace_rows(model, self.bound)
        by_rows &= bool(exchange) or (self.screened and not self.plan and self.runs <= 16)
        exchange = advice_of(self.bound, model).exchange and not self.plan if exchange is None else exchange
        exchange = exchange and model.has_likelihood and has_interchangeable_measurements(model)

        def climb_until(until: float) -> None:
            moves: list[Move] = []
            if exchange:
                moves.append(
                    Exchanges(
                        model, model.prior.stratified() if self.settings.stratify else model.prior.sample
                    )
                )
            if average:
                moves.append(LateAverage())
            climb(model, self.bound, self.trace, self.settings, moves, clock, until)

        if self.starts > 1 or by_rows:
            if clock.steps is None or clock.steps >= 8:
                climb_until(_HEATS)
            self.trace = self.winners()
            if by_rows:
                self.replace_rows()
            self.bound = bound.prepare(model, self.designs())
        climb_until(1.0)

    def replace_rows(self) -> None:
        judge, trace = defaults.careful_judge(self.model), self.trace
        found = [
            replace_rows(judge, free, lambda: self.clock.progress() > 2 * _HEATS) for free in trace.position
        ]
        trace.position = torch.stack([free for free, _ in found])
        trace.scale = torch.tensor([scale for _, scale in found], dtype=torch.float64)

    def winners(self) -> Trace:
        """The trace of each run's best start. Before any step that is the first, as screening sorts them."""
        trace, starts = self.trace, len(self.trace.position) // self.runs
        if starts == 1:
            return trace
        best = trace.recent(0.4).mean(0).reshape(self.runs, starts).argmax(1) if trace.records else 0
        return trace.select(torch.arange(self.runs) * starts + best)


def _history(model: Model, space: ContinuousSpace, trace: Trace) -> History:
    """The history of every run, along a first dimension."""
    steps, positions = zip(*trace.checkpoints, (len(trace.records), trace.position), strict=True)
    design = model.cast(space.decode(torch.stack([torch.as_tensor(each).cpu() for each in positions], 1)))
    value = model.cast(trace.recent(1.0).T) if trace.records else torch.empty(len(design), 0)
    seconds = torch.tensor([seconds for seconds, _ in trace.records], dtype=torch.float64)
    return History(value, seconds, design, torch.tensor(steps))
