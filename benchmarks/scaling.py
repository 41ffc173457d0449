"""Time and peak memory at ten times the design size and ten times the samples, each in a fresh process."""

import warnings
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch

import boedlib as boed

from .timing import in_a_fresh_process, peak_megabytes, timed

GROWTH = {"base": (1, 1), "10 x design": (10, 1), "10 x samples": (1, 10)}


def _regression(size: int) -> boed.Model:
    return boed.models.regression(*[round(20 * size**0.5)] * 2)


def _optimize_docking(size: int, samples: int, seed: int) -> None:
    boed.optimize(boed.models.docking(100 * size), boed.PCE(255), steps=200, outer=256 * samples, seed=seed)


def _optimize_regression(size: int, samples: int, seed: int) -> None:
    boed.optimize(
        _regression(size), boed.BA(boed.guides.Linear()), steps=200, outer=1024 * samples, seed=seed
    )


def _nmc_docking(size: int, samples: int, seed: int) -> None:
    model, design = boed.models.docking(100 * size), torch.linspace(-70, -10, 100 * size)
    boed.estimate(model, design, boed.NMC(2500), outer=10_000 * samples, seed=seed)


def _ace_regression(size: int, samples: int, seed: int) -> None:
    model = _regression(size)
    boed.estimate(
        model, torch.eye(*model.space.shape), boed.ACE(2500), outer=500 * samples, steps=0, seed=seed
    )


TASKS = {
    "optimize docking, 200 steps of 256 samples": _optimize_docking,
    "optimize regression, 200 steps of 1,024 samples": _optimize_regression,
    "estimate docking, NMC 10,000 x 2,500": _nmc_docking,
    "estimate regression, ACE 500 x 2,500": _ace_regression,
}


def _run(task: str, growth: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore", boed.ConvergenceWarning)
    before, (_, seconds) = peak_megabytes(), timed(TASKS[task], *GROWTH[growth], seed)
    return {
        "task": task,
        "growth": growth,
        "seconds": seconds,
        "peak_mb": peak_megabytes(),
        "import_mb": before,
    }


def measure(options: Namespace) -> Iterator[dict[str, Any]]:
    for task in TASKS:
        for growth in GROWTH:
            yield in_a_fresh_process(_run, task, growth, options.seed)
