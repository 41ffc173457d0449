"""Search a finite space: exchange candidates to find contenders, then let the contenders race."""

import functools
import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._context import progress_bar, seeded
from ..method import Bound
from ..method.interface import learns
from ..problem.finite import FiniteSpace
from ..problem.model import CHUNK, Model
from . import defaults
from .costly import plan_for
from .defaults import LEAST_OUTER
from .diagnostics import warn_if_saturated
from .judges import BoundJudge, Judge, LaplaceJudge, RegressionJudge
from .nuisance import choose_averaging
from .pools import PCE
from .results import ConvergenceWarning, History, Result
from .training import BETAS, Clock, Schedule, Trace, guide_rate, train_guides

__all__ = ["search"]

_LISTED = 256  # a space of subsets this small is raced whole
_SWAPS = 48  # replacements tried in one exchange
_SHORTLIST = 16
_ORDER_TRIALS = 32
_RACE_ENTRIES = 300_000  # in the arrays behind one score
_UNTRAINED = 0.2  # the share of the steps that draws up a shortlist, when guides must then be trained


def search(
    model: Model,
    bound: Bound | None,
    exclude: Any = None,
    *,
    steps: int | None,
    seconds: float | None,
    runs: int | None,
    seed: int,
    outer: int | None,
    progress: bool,
    guide_lr: Schedule = guide_rate,
    betas: tuple[float, float] = BETAS,
) -> Result:
    """:func:`~boedlib.optimize` for a finite space, with arguments that it has already checked.

    A step is one exchange, one fresh batch for all the contenders that are left in a race, or one update of
    their guides.
    """
    if not isinstance(model.space, FiniteSpace):
        raise TypeError(f"optimize needs a ContinuousSpace, Candidates or Subsets, not {model.space!r:.80}.")
    space = model.space if exclude is None else model.space.without(exclude)
    train = functools.partial(train_guides, lr=guide_lr, betas=betas)
    _warn_if_order_matters(model, space)
    with seeded(seed, "optimize"), progress_bar("optimize", progress) as bar:
        state = _Search(model, space, bound, Clock(steps, seconds, bar), runs or 1, outer, train)
        try:
            state.run()
            interrupted = False
        except KeyboardInterrupt:
            interrupted = True
    history = state.history(batched=runs is not None)
    if not interrupted:
        warn_if_saturated(model, state.bound, float(history.value[..., -1].max()), ranking=True)
        if not state.listed and state.exchanges < 2 * model.space.k:
            warnings.warn(
                f"The search may not have converged: it made {state.exchanges} exchanges, fewer than two "
                f"for each of the {model.space.k} places. Allow more steps or seconds.",
                ConvergenceWarning,
                stacklevel=3,
            )
    return Result(
        design=history.design.select(int(runs is not None), -1).clone(),
        bound=state.bound,
        gradient="none",
        starts=state.contenders,
        outer=state.outer or 0,
        runs=runs,
        seed=seed,
        seconds=state.clock.elapsed(),
        history=history,
        interrupted=interrupted,
        labels=space.labels,
    )


@torch.no_grad()
def _warn_if_order_matters(model: Model, space: FiniteSpace) -> None:
    """Warn if the same rows, in another order, tell two parameter values apart better or worse.

    An order that only relabels the outcomes, as in a choice between two items, does not count.
    """
    if space.k == 1 or not model.traits.has_density:
        return
    draws = min(max(CHUNK // (_ORDER_TRIALS * model.width), LEAST_OUTER), 1024)

    def evidence(picks: Tensor) -> Tensor:
        own, other = (model.outcome(each, space.designs(picks)) for each in (theta, rival))
        y = own.sample((draws,))
        return (model.log_prob(own, y) - model.log_prob(other, y)).abs().clamp(max=1e12).log1p()

    with seeded(0, "order"):
        theta, rival = (model.prior.sample((_ORDER_TRIALS,)) for _ in range(2))
        picks = space.random_picks((_ORDER_TRIALS,))
        change = evidence(picks) - evidence(picks.sort(-1).values)
    if (change.mean(0).abs() > 6 * change.std(0) / math.sqrt(draws) + 1e-3).any():
        warnings.warn(
            "The likelihood depends on the order of the design's rows, which Subsets neither searches nor "
            "keeps, so this design may be poor. List whole sequences in Candidates, or sort the rows within "
            "the likelihood.",
            stacklevel=4,
        )


class _Search:
    """The state of one call. ``leaders`` always holds each run's best pick. A field is a run's contenders."""

    def __init__(
        self,
        model: Model,
        space: FiniteSpace,
        bound: Bound | None,
        clock: Clock,
        runs: int,
        outer: int | None,
        train: Callable[..., None],
    ) -> None:
        self.train = train
        self.model, self.space, self.clock, self.runs, self.outer = model, space, clock, runs, outer
        self.requested, self.bound = bound, PCE() if bound is None else bound
        self.listed = space.k == 1 or space.count <= _LISTED
        self.leaders, self.contenders, self.exchanges = space.random_picks((runs,)), 1, 0
        self.records: list[tuple[float, list[float], list[list[int]]]] = []  # no tensors, as in a Trace

    def run(self) -> None:
        model, clock = self.model, self.clock
        if self.requested is None and (plan := plan_for(model, clock)):
            self.requested, self.outer = plan.bound, self.outer or plan.outer
        bound = self.bound = self.choose_bound() if self.requested is None else self.requested
        self.bound = bound.prepare(model, self.designs(self.leaders[:1]), warm=False)
        trains = learns(self.bound)
        share = _UNTRAINED if trains else 1.0
        if clock.steps is None and clock.seconds is None:
            clock.steps = round(max(100, 0 if self.listed else min(3 * self.chain_length(), 400)) / share)
        judges = self.stand_ins() if trains else [self.own_judge()]
        fields = [self.everything()] * self.runs if self.listed else self.exchange(judges, 0.7 * share)
        self.contenders = max(len(field) for field in fields)
        if not trains:
            self.race(judges[0], fields, 1.0, keep=2)
            self.bound = bound.prepare(model, self.designs(self.leaders))
            return
        # Guides rank sharp posteriors by how well they happened to train, so they only settle near ties.
        sharp = all(isinstance(judge, LaplaceJudge) for judge in judges)
        size = min(max(4 * _SHORTLIST // self.runs, 4), 4 if sharp else _SHORTLIST, self.contenders)
        shortlist = self.shortlist(judges, fields, size, share)
        for keep, until in [(size, 0.5), (4, 0.85), (1, 1.0)]:  # the last round trains the guide to return
            shortlist = self.train_round(bound, shortlist[:, :keep], until)

    def designs(self, picks: Tensor) -> Tensor:
        return self.model.cast(self.space.designs(picks))

    def scores(self, judge: Judge, picks: Tensor, paired: bool = True) -> Tensor:
        limit = self.clock.seconds or math.inf
        return judge(
            self.space.designs(picks)[None], paired=paired, late=lambda: self.clock.elapsed() > limit
        )[0]

    def everything(self) -> Tensor:
        """Every pick, shuffled in case time runs out before all are scored."""
        picks = torch.tensor(list(itertools.combinations(range(len(self.space.candidates)), self.space.k)))
        return picks[torch.randperm(len(picks))]

    def choose_bound(self) -> Bound:
        """The default bound, judged at designs that a rough search finds to be informative."""
        model, best = self.model, self.space.random_picks((2,))
        rough = PCE() if model.has_likelihood else choose_averaging(model, self.space.sample((8,)))
        if rough is not None:
            judge = BoundJudge(model, rough, 32)
            for place in range(1 if self.listed else self.space.k):
                picks = self.everything() if self.listed else self.swaps(best[0], place)
                best = picks[self.scores(judge, picks, paired=False).argsort(descending=True)[:2]]
        return defaults.choose_bound(model, self.designs(best), defaults.looks_linear(model))

    def own_judge(self) -> Judge:
        model, bound = self.model, self.bound
        if self.outer is None:
            self.outer = defaults.default_outer(model, bound)
            while self.outer > 32 and bound.array_entries(model, self.outer) > _RACE_ENTRIES:
                self.outer //= 2
        return BoundJudge(model, bound, self.outer)

    def stand_ins(self) -> list[Judge]:
        """Judges for a bound that is too dear to train at every design. Each has its own blind spots."""
        model = self.model
        judges: list[Judge] = [LaplaceJudge(model)] if LaplaceJudge.suits(model) else []
        regression = max(1024, 32 * model.width)
        if not model.has_likelihood:
            return [*judges, RegressionJudge(model, regression)]
        pce = BoundJudge(model, PCE(), 128)
        if self.scores(pce, self.space.random_picks((32,))).max() < PCE().ceiling(model) - 1:
            return [*judges, pce]
        return judges or [RegressionJudge(model, regression), pce]

    def steps_until(self, until: float) -> Iterator[float]:
        """For each step that fits, the share of this stage already done. A first step always fits."""
        begun = self.clock.progress()
        while (now := self.clock.progress()) < until - 1e-9 or not self.records:
            yield (now - begun) / max(until - begun, 1e-9)
            self.clock.step += 1

    def record(self, seconds: float, values: Tensor, leaders: Tensor) -> None:
        self.leaders = leaders.sort(-1).values
        self.records.append((seconds, values.tolist(), self.leaders.tolist()))

    def race(self, judge: Judge, fields: Sequence[Tensor], until: float, keep: int) -> list[Tensor]:
        """Successive halving: the field shrinks in inverse proportion to the samples spent on each survivor.

        A very large field is cut faster at first. Returns the last ``keep`` or more, the best first.
        """
        fields, totals = list(fields), [torch.zeros(len(field), dtype=torch.float64) for field in fields]
        for batches, done in enumerate(self.steps_until(until), 1):
            size = math.ceil(max(keep / done, self.contenders / batches**2)) if batches > 1 else None
            for run, field in enumerate(fields):
                ranked = (totals[run][:size] + self.scores(judge, field[:size])).sort(descending=True)
                fields[run], totals[run] = field[ranked.indices], ranked.values
            means, leaders = (torch.stack([each[0] for each in part]) for part in (totals, fields))
            self.record(self.clock.elapsed(), means / batches, leaders)
        return fields

    def chain_length(self) -> int:
        """The exchanges to make from one start: a few for each place, and more for a long list."""
        return self.space.k * min(3 + len(self.space.candidates) // _SWAPS, 8)

    def swaps(self, pick: Tensor, place: int) -> Tensor:
        """``pick`` itself, then with other candidates in one place: the nearest ones, and random ones."""
        rows = self.space.candidates.reshape(len(self.space.candidates), -1)
        distance = ((rows - rows[pick[place]]) / rows.std(0).clamp(min=1e-300)).norm(dim=1)
        order = distance.argsort()
        near, far = order[~torch.isin(order, pick)].tensor_split([_SWAPS // 4])
        others = torch.cat([pick[place, None], near, far[torch.randperm(len(far))]])[: _SWAPS + 1]
        picks = pick.repeat(len(others), 1)
        picks[:, place] = others
        return picks

    def exchange(self, judges: Sequence[Judge], until: float) -> list[Tensor]:
        """Local search with restarts. Each step refills one place with the winner of a short race.

        Returns every pick that each run visited, the latest first.
        """
        length = self.chain_length()
        for step, done in enumerate(self.steps_until(until)):
            if not step or (step % length == 0 and done < 0.8):
                picks, judge = self.space.random_picks((self.runs,)), judges[step // length % len(judges)]
            values = torch.empty(self.runs, dtype=torch.float64)
            for run, pick in enumerate(picks):
                field = self.swaps(pick, step % self.space.k)
                total = self.scores(judge, field)
                for size in (12, 6, 3):
                    total, order = total.topk(min(size, len(field)))
                    field = field[order]
                    total = total + self.scores(judge, field)
                picks[run], values[run] = field[total.argmax()], total.max() / 4
            self.exchanges += 1
            self.record(self.clock.elapsed(), values, picks)
        visited = torch.tensor([leaders for *_, leaders in self.records[::-1]])
        return [_distinct(each) for each in visited.unbind(1)]

    def shortlist(self, judges: Sequence[Judge], fields: Sequence[Tensor], size: int, until: float) -> Tensor:
        """``size`` picks for each run, taken in turn from the top of each judge's ranking."""
        ends = torch.linspace(self.clock.progress(), until, len(judges) + 1, dtype=torch.float64)[1:].tolist()
        rankings = [self.race(judge, fields, end, keep=size) for judge, end in zip(judges, ends, strict=True)]
        lists = [
            _distinct(torch.stack([field[:size] for field in ranked], 1).flatten(0, 1))
            for ranked in zip(*rankings, strict=True)
        ]
        return torch.stack([picks[torch.arange(size) % len(picks)] for picks in lists])

    def train_round(self, bound: Bound, fields: Tensor, until: float) -> Tensor:
        """Train a guide for each contender, and sort each run's field by the bound's late values."""
        model, size = self.model, fields.shape[1]
        self.outer = self.outer or defaults.default_outer(model, self.bound)
        if size > 1 and self.clock.progress() >= until:
            return fields
        trace = Trace(self.designs(fields.flatten(0, 1)))
        self.bound = bound.prepare(model, trace.position)
        outer = max(self.outer // 2, 2) if size > 4 else self.outer
        try:
            if self.clock.progress() < until:
                self.train(model, self.bound, trace, outer, self.clock, until)
        finally:
            if trace.records:
                order = trace.recent(0.4).mean(0).reshape(-1, size).argsort(descending=True)
                fields = fields.take_along_dim(order[..., None], 1)
                for seconds, values in trace.records:
                    best = torch.from_numpy(values).reshape(-1, size).gather(1, order)[:, 0]
                    self.record(seconds, best, fields[:, 0])
        return fields

    def history(self, batched: bool) -> History:
        count = len(self.records)
        steps = [*range(1, count, math.ceil(count / 500) or 1), count]
        picks = [self.records[step - 1][2] for step in steps[:-1]] + [self.leaders.sort(-1).values.tolist()]
        design = self.designs(torch.tensor(picks).transpose(0, 1))
        value = torch.tensor([values for _, values, _ in self.records], dtype=torch.float64)
        value = value.reshape(count, self.runs).T
        seconds = torch.tensor([seconds for seconds, *_ in self.records], dtype=torch.float64)
        return History(
            value if batched else value[0], seconds, design if batched else design[0], torch.tensor(steps)
        )


def _distinct(picks: Tensor) -> Tensor:
    """The first occurrence of each pick, in order."""
    return torch.tensor(list(dict.fromkeys(map(tuple, picks.tolist()))))
