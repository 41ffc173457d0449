"""Find good places to start: score many random designs cheaply, then search around the best."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from .judges import Judge
from .training import Trace

__all__ = ["replace_rows", "screen"]

_LADDER = torch.tensor([1.0, 0.3, 0.1, 0.03, 0.01, 0.003], dtype=torch.float64)
_TRIES_PER_RUNG = 4
_SWEEPS, _COPIES, _FRESH = 3, 3, 6
_NEAR = torch.tensor([-1.5, -0.7, -0.25, 0.25, 0.7, 1.5], dtype=torch.float64)
_CLEAR = 0.02  # nats


def _take(values: Tensor, index: Tensor) -> Tensor:
    """``values[run, index[run]]`` for every run."""
    return values[torch.arange(len(values))[:, None], index]


def _random(space: Any, runs: int, count: int, wide: bool) -> Tensor:
    """Free coordinates of random designs. If ``wide``, half of them are spread over many scales."""
    spread = count // 2 if wide else 0
    return torch.cat([space.encode(space.sample((runs, count - spread))), space.explore((runs, spread))], 1)


def _keep_best(judge: Judge, trials: Tensor) -> tuple[Tensor, Tensor]:
    """The best of the ``trials`` ``(runs, starts, tries, ...)`` for each start, and all of their scores."""
    space: Any = judge.model.space
    scores = judge(space.decode(trials.flatten(1, 2))).reshape(trials.shape[:3])
    best = _take(trials.flatten(0, 1), scores.argmax(-1).reshape(-1, 1))
    return best.reshape(*trials.shape[:2], *space.shape), scores


def screen(judge: Judge, runs: int, starts: int, count: int, rounds: int) -> Iterator[Trace]:
    """Ever better starts, ``starts`` for each run with the best first, so that the caller can stop early.

    The best few of ``count`` random designs survive, and the first round cuts them to ``starts``. In each
    round a survivor tries new random values for one of its rows, since a random design seldom has every row
    on a good peak. It then tries steps of several lengths. The longest that does not ruin its score sets its
    learning rate, so that the ascent does not jump off a narrow peak.
    """
    space: Any = judge.model.space
    try:
        scores, wide = judge(space.decode(free := _random(space, runs, count, wide=True))), True
    except ArithmeticError as error:
        scores, wide = judge(space.decode(free := _random(space, runs, count, wide=False))), False
        warnings.warn(f"Very small and very large designs were left out of the search. {error}", stacklevel=2)
    survivors = max(count // 24, starts)
    worst, free = scores.amin(1)[:, None, None], _take(free, scores.topk(survivors).indices)
    yield Trace(free[:, :starts].flatten(0, 1), torch.ones(runs * starts, dtype=torch.float64))

    rows, entries = space.shape[0] if space.shape else 1, (1,) * len(space.shape)
    lengths = torch.cat([torch.zeros(1), _LADDER]).repeat_interleave(_TRIES_PER_RUNG)
    for _ in range(rounds):
        if rows > 1:
            tries = count // survivors
            fresh = _random(space, runs * survivors, tries, wide).unflatten(0, (runs, survivors))
            redrawn = torch.randint(rows, (runs, survivors, tries, 1)) == torch.arange(rows)
            changed = torch.where(redrawn.reshape(redrawn.shape + entries[1:]), fresh, free[:, :, None])
            free = _keep_best(judge, torch.cat([free[:, :, None], changed], 2))[0]
        steps = torch.randn(runs, survivors, len(lengths), *space.shape, dtype=torch.float64)
        free, scores = _keep_best(judge, free[:, :, None] + steps * lengths.reshape(-1, *entries))
        by_rung = scores.unflatten(-1, (-1, _TRIES_PER_RUNG)).mean(-1)
        here = by_rung[..., :1]
        safe = here - by_rung[..., 1:] <= 0.25 * (here - worst).abs()
        scale = (3 * torch.where(safe, _LADDER, _LADDER[-1]).amax(-1)).clamp(max=1.0)
        order, survivors = scores.amax(-1).topk(starts).indices, starts
        free, scale = _take(free, order), _take(scale, order)
        if starts > 1:  # among close peaks of similar height, the leader must not wander off its own
            scale[:, 0] *= 0.2
        yield Trace(free.flatten(0, 1), scale.flatten())


def replace_rows(judge: Judge, free: Tensor, late: Callable[[], bool]) -> tuple[Tensor, float]:
    """Improve one design by coordinate exchange. Returns its free coordinates and a step size that is safe.

    Each row in turn competes with copies of other rows, with nearby rows and with random ones. That carries a
    measurement across a valley, or onto a peak too narrow for a gradient to find, and needs no likelihood.
    """
    space: Any = judge.model.space

    def scores(trials: Tensor, batches: int) -> Tensor:
        return judge(space.decode(trials).expand(batches, *trials.shape), paired=True).mean(0)

    gain, wide = 0.0, True
    for turn in range(_SWEEPS * len(free)):
        if not (row := turn % len(free)):
            if turn > len(free) and gain < 2 * _CLEAR:
                break
            gain = 0.0
        if late():
            break
        fresh = _random(space, 1, _FRESH, wide)[0, :, row]
        near = free[row] + _NEAR.reshape(-1, *(1,) * (free.dim() - 1)) * torch.randn_like(free[row]).sign()
        rows = torch.cat([free[torch.randperm(len(free))[:_COPIES]], near, fresh])
        trials = free.repeat(len(rows), *(1,) * free.dim())
        trials[:, row] = rows

        try:
            finalists = torch.cat([free[None], trials[scores(trials, 1).topk(2).indices]])
            final = scores(finalists, 2)  # on new simulations, so that a lucky one does not count twice
            free, gain = finalists[final.argmax()], gain + float(final.max() - final[0])
        except ArithmeticError:  # very small or large designs break the model, as screening has said
            wide = False

    # Only fine work is left. Long steps would also blur the outcomes that a guide must learn from.
    for scale in (0.2, 0.03, 0.005, 0.001):
        step = 0.1 * scale * torch.randn_like(free)
        if late() or scores(torch.stack([free + step, free, free - step]), 2).diff(n=2) > -2 * _CLEAR:
            break
    return free, scale
