"""Adam on a batch of independent runs, in a form that suits half a million steps: compiled, and resumable."""

import functools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

import boedlib as boed

from ..recipe import PAPER_RATE
from ..study import Job
from .objectives import Estimate

__all__ = ["Ascent", "Found", "climb"]

_SEGMENT = 10_000  # steps between saves
_CHECKPOINTS = 200  # designs kept along the way
_ADAM: dict[str, Any] = {"beta1": 0.9, "beta2": 0.999, "eps": 1e-8, "weight_decay": 0.0, "amsgrad": False}


class Ascent:
    """Stochastic gradient ascent by Adam.

    Args:
        objective: Gives a fresh estimate for each run, from the estimates of the step before.
        parameters: The tensors to move.
        runs: The number of runs.
        design: Gives each run's present design, if the designs move.
        varying: Other tensors that the objective reads, and that change in place between ascents.
    """

    def __init__(
        self,
        objective: Callable[[Tensor], Estimate],
        parameters: Iterable[Tensor],
        runs: int,
        design: Callable[[], Tensor] | None = None,
        varying: Sequence[Tensor] = (),
    ) -> None:
        self.objective = objective
        self.parameters = [parameter.requires_grad_() for parameter in parameters]
        self.decode = design
        self.last = self.parameters[0].new_zeros(runs)
        self.inputs = [self.last, *self.parameters, *varying]
        self.gradients = self._gradients
        self.means = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.squares = [torch.zeros_like(parameter) for parameter in self.parameters]
        self.counts = [torch.zeros((), dtype=torch.float32) for _ in self.parameters]

    @property
    def design(self) -> Tensor:
        """Each run's present design."""
        assert self.decode is not None
        return self.decode().detach().clone()

    def restart(self) -> None:
        """Forget Adam's moments and the last estimates. The parameters stay where they are."""
        for value in (self.last, *self.means, *self.squares, *self.counts):
            value.zero_()

    def _gradients(self, *_: Tensor) -> tuple[Tensor, ...]:
        """The estimates, then the gradients. No run depends on another, so one sum serves them all."""
        with torch.enable_grad():
            estimate = self.objective(self.last)
            gradients = torch.autograd.grad(estimate.surrogate.sum(), self.parameters)
        return estimate.value.detach(), *(gradient.contiguous() for gradient in gradients)

    def compile(self, job: Job) -> "Ascent":
        """If the job asks for it, turn the step into C++ that draws the same random numbers."""
        if not job.compiled:
            return self
        from torch._inductor import compile as compile_graph
        from torch.fx.experimental.proxy_tensor import make_fx

        options = {"fallback_random": True, "compile_threads": 1, "size_asserts": False}
        with job.journal.untimed(), torch.random.fork_rng(devices=[]):
            graph = make_fx(self._gradients)(*self.inputs)
            self.inputs = [value.detach() for value in self.inputs]
            with torch.no_grad():
                fast: Any = compile_graph(graph, list(self.inputs), options)
                fast(*self.inputs)  # the first call loads the code
        self.gradients = fast
        return self

    def step(self, rate: float) -> None:
        """Take one step at this learning rate."""
        value, *gradients = self.gradients(*self.inputs)
        if not math.isfinite(value.sum()):
            raise ArithmeticError("An ascent's objective became NaN or infinite. Try another seed.")
        with torch.no_grad():
            moments: tuple[Any, Any, Any, Any] = self.means, self.squares, [], self.counts
            adam(self.parameters, gradients, *moments, lr=rate, fused=True, maximize=True, **_ADAM)
        self.last.copy_(value)

    def run(self, steps: int | None, rate: float = PAPER_RATE[0], seconds: float | None = None) -> int:
        """Restart, and climb at a constant rate for so many steps or seconds. Returns the steps taken."""
        self.restart()
        begun = time.perf_counter()
        taken = 0
        while True:
            self.step(rate)
            taken += 1
            progress = (time.perf_counter() - begun) / seconds if seconds else taken / (steps or 1)
            if progress >= 1:
                return taken

    def state(self) -> list[Tensor]:
        """Every tensor that a step changes. To resume an ascent, copy saved values into them."""
        parameters = [parameter.detach() for parameter in self.parameters]
        return [self.last, *parameters, *self.means, *self.squares, *self.counts]


class Found(NamedTuple):
    """The final design of each run, the steps taken, and the designs held at some earlier processor times."""

    design: Tensor
    steps: int
    path: Tensor
    seconds: Tensor


def climb(job: Job, start: Callable[[], Ascent], rates: tuple[float, float] = PAPER_RATE) -> Found:
    """A job's ascent, in segments that its journal keeps. The rate decays exponentially between ``rates``."""
    assert job.steps and job.seconds
    journal, budget, steps = job.journal, job.seconds, job.steps
    stride = max(steps // _CHECKPOINTS, 1)
    first, last = rates

    def progress(step: int) -> float:
        if job.wall_clock and step:
            return journal.seconds()[1] / budget
        return step / steps

    def segment(step: int) -> tuple[int, list[tuple[float, Tensor]], list[Tensor]]:
        end = step + _SEGMENT
        passed = []
        while step < end and (now := progress(step)) < 1:
            if step % stride == 0:
                passed.append((journal.seconds()[0], ascent.design))
            ascent.step(first * (last / first) ** now)
            step += 1
        return step, passed, ascent.state()

    path: list[tuple[float, Tensor]] = []
    step = 0
    with boed.seeded(job.seed, "optimize"):
        ascent = start().compile(job)
        while progress(step) < 1:
            step, passed, state = journal.piece(functools.partial(segment, step))
            path += passed
            for value, saved in zip(ascent.state(), state, strict=True):
                value.copy_(saved)
    path.append((journal.seconds()[0], ascent.design))
    seconds, designs = zip(*path, strict=True)
    return Found(designs[-1], step, torch.stack(designs, 1), torch.tensor(seconds, dtype=torch.float64))
