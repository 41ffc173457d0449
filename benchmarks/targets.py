"""Each case study with the library's defaults and, if asked, with the paper's settings."""

import math
import statistics
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

import boedlib as boed
from studies import advertising, ces, death, docking, regression

from .timing import timed

Score = tuple[float, float]  # a figure and its standard error, which is zero for an exact figure


def _death_eig(designs: Tensor, seed: int) -> Score:
    return float(boed.models.death_process().exact_eig(designs).mean()), 0.0


def _shortfall(design: Tensor, seed: int) -> Score:
    return float(100 * (1 - regression.ranking_score(design) / regression.ranking_score(torch.eye(20)))), 0.0


def _normalised_error(design: Tensor, seed: int) -> Score:
    return float(advertising.errors(design)["eig_error"]), 0.0


def _lead_over_expert(design: Tensor, seed: int) -> Score:
    ours, expert = (
        boed.estimate(boed.models.docking(), each, boed.PCE(2000), outer=1_000_000, seed=2 * seed + i)
        for i, each in enumerate([design, docking.expert_design()])
    )
    return ours.value - expert.value, math.hypot(ours.stderr, expert.stderr)


CASES: dict[str, tuple[Any, Any, str, Any, int | None]] = {
    "death process": (boed.models.death_process, death, "mean exact EIG", _death_eig, 100),
    "regression": (boed.models.regression, regression, "% short of identity", _shortfall, None),
    "advertising": (boed.models.advertising, advertising, "normalised error", _normalised_error, None),
    "docking": (boed.models.docking, docking, "nats above the expert", _lead_over_expert, None),
}


def _one_shot(case: str, options: Namespace) -> Iterator[dict[str, Any]]:
    build, study, measure, score, runs = CASES[case]
    paper = study.paper_settings("ACE") | {"seconds": options.paper_seconds or None}
    if study is death:
        assert runs
        uniform = torch.rand(runs, 2, generator=torch.Generator().manual_seed(options.seed))
        paper["start"] = death.REGION.low + (death.REGION.high - death.REGION.low) * uniform
    seeds = range(options.seed, options.seed + options.seeds)
    defaults: list[tuple[str, dict[str, Any], int]] = [("default", {}, seed) for seed in seeds]
    papers = [] if options.paper_seconds is None else [("paper", paper, options.seed)]
    for name, settings, seed in [*defaults, *papers]:
        result, seconds = timed(boed.optimize, build(), runs=runs, seed=seed, **settings)
        value, stderr = score(result.design, seed)
        done = result.steps / settings.get("steps", result.steps)
        row = {"case": case, "settings": name, "seed": seed, "measure": measure}
        yield row | {"value": value, "stderr": stderr, "seconds": seconds, "share_of_steps": done}


def _ces(options: Namespace) -> Iterator[dict[str, Any]]:
    """Medians over participants. Under a time cap, the paper's settings get fewer of them."""
    capped = bool(options.paper_seconds)
    budget = {"seconds": options.paper_seconds / ces.QUESTIONS} if capped else {}
    papers = [] if options.paper_seconds is None else [("paper", "PCE", 3 if capped else 10, budget)]
    for name, method, count, extra in [("default", "default", 10, {}), *papers]:
        people = [ces.participant(method, 10 * options.seed + person, **extra) for person in range(count)]
        seconds = (
            statistics.mean(sum(p["design_seconds"] + p["update_seconds"]) for p in people) / ces.QUESTIONS
        )
        for parameter in ces.TRUTH:
            value = statistics.median(person[f"rmse_{parameter}"][-1] for person in people)
            row = {
                "case": "CES",
                "settings": name,
                "seed": options.seed,
                "measure": f"median RMSE of {parameter}",
            }
            yield row | {"value": value, "seconds": seconds, "participants": count}


def measure(options: Namespace) -> Iterator[dict[str, Any]]:
    for case in CASES:
        yield from _one_shot(case, options)
    yield from _ces(options)
