"""Hurry through the steps that would no longer improve a design, and end on the mean of the late iterates."""

import torch
from torch import Tensor

__all__ = ["LateAverage", "Settling"]

_LATE = 0.6  # of the way through
_WINDOW = 10  # steps
_HURRY = 10
_SMALL = 1e-3  # of the bound's value
_AVERAGED_EACH, _MOST_AVERAGED = 30, 700  # steps for each entry of a design, and in all


class LateAverage:
    """A :data:`~boedlib.search.training.Move` that ends on the mean of the late positions, free of jitter."""

    def __init__(self) -> None:
        self.total: Tensor | float = 0.0
        self.count = 0

    def __call__(self, position: Tensor, progress: float) -> Tensor:
        if progress <= _LATE:
            return position
        total = position + self.total
        self.total, self.count = total, self.count + 1
        return total / self.count if progress >= 1 else position


class Settling:
    """Decides how many of a stage's ``steps`` each step counts for, from the gradients and never the clock.

    The headway is the last window's displacement times this window's mean gradient. Their noises are
    independent, so it estimates what going on in the same direction would gain, in nats. It is positive while
    a design climbs, and negative while it jitters about a peak. Each window is judged afresh, so a slope that
    a smaller learning rate reveals is still climbed.

    Late steps are averaged, and so are of use even at a peak. Each entry of a design adds noise of its own,
    so a larger design keeps more of them.

    Args:
        steps: The most steps that the stage may take.
        position: Each run's free coordinates at the start.
        rough: Whether the stage only has to tell which start is best.
    """

    def __init__(self, steps: float, position: Tensor, rough: bool) -> None:
        self.late_steps, self.entries = (1 - _LATE) * steps, position[0].numel()
        self.rough = rough
        self.marks, self.slope = [position.clone()] * 2, torch.zeros_like(position)
        self.count, self.value = 0, torch.zeros(len(position))
        self.headway = torch.full_like(self.value, torch.inf)  # as a share of the bound
        self.late_count, self.late_total = 0, torch.zeros_like(self.value)

    def __call__(self, position: Tensor, slope: Tensor, value: Tensor, progress: float) -> float:
        self.count, self.slope, self.value = self.count + 1, self.slope + slope, self.value + value.cpu()
        if self.count % _WINDOW == 0:
            gain = (self.slope * (self.marks[1] - self.marks[0])).reshape(len(slope), -1).sum(1)
            if self.count > _WINDOW:
                self.headway = gain.cpu() / self.value.abs()
            self.marks, self.slope, self.value = [self.marks[1], position.clone()], 0 * slope, 0 * self.value

        if progress <= _LATE:
            settled = self.headway.mean() < _SMALL if self.rough else self.headway.max() < _SMALL / 10
            return _HURRY if settled else 1.0

        self.late_count += 1
        self.late_total += self.headway.abs().clamp(max=1)
        quiet = self.late_total.max() < _SMALL * self.late_count
        averaged = min(_AVERAGED_EACH * self.entries, _MOST_AVERAGED) if quiet else _MOST_AVERAGED
        return max(self.late_steps / averaged, 1.0)
