"""The default call on the field's problems, each in a fresh process on one thread, against the best known."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from typing import Any

import torch

import boedlib as boed
from studies import advertising

from . import problems
from .timing import in_a_fresh_process, peak_megabytes, timed

# Each problem's model, and its best known design or else the steps of a long search for one.
PROBLEMS: dict[str, tuple[Callable[[], boed.Model], Any]] = {
    "Two sources": (problems.two_sources, {"steps": 3000}),
    "Pharmacokinetics": (problems.pharmacokinetics, {"steps": 2000}),
    "Two peaks": (problems.two_peaks, [0.2, 1.0]),
    "Prey": (problems.prey, 300.0),
    "SIR equations": (problems.sir_equations, [8.7, 17.9, 32.2]),
    "SIR with noise": (problems.sir_with_noise, [4.5, 7.9, 14.7, 24.3, 39.4]),
    "Which model": (problems.which_model, [-2.0] * 3 + [0.0] * 3 + [2.0] * 4),
    "Advertising, 100 regions": (lambda: boed.models.advertising(100), None),
}


def _score(name: str, model: boed.Model, design: torch.Tensor, seed: int) -> dict[str, float]:
    if name.startswith("Advertising"):
        exact, error = float(model.exact_eig(design)), float(advertising.errors(design)["eig_error"])
        return {"lower": exact, "upper": exact, "stderr": 0.0, "normalised_error": error}
    if name == "Which model":
        value, stderr = problems.which_model_eig(design, 10_000, seed)
        return {"lower": value, "upper": value, "stderr": stderr}
    trap, seconds = timed(boed.evaluate, model, design, seed=seed)
    upper = trap.upper.value if trap.upper else float("nan")
    return {
        "lower": trap.lower.value,
        "upper": upper,
        "stderr": trap.lower.stderr,
        "evaluate_seconds": seconds,
    }


def _run(name: str, default: bool, seed: int) -> dict[str, Any]:
    torch.set_num_threads(1)
    build, best = PROBLEMS[name]
    model = build()
    row: dict[str, Any] = {"problem": name, "design": "default" if default else "best known", "seed": seed}
    if default or isinstance(best, dict):
        result, row["seconds"] = timed(boed.optimize, model, seed=seed, **({} if default else best))
        design = result.design
    else:
        design = advertising.best_budget(100) if best is None else torch.tensor(best)
    return row | _score(name, model, design, seed) | {"peak_mb": peak_megabytes()}


def measure(options: Namespace) -> Iterator[dict[str, Any]]:
    for name in PROBLEMS:
        for seed in range(options.seed, options.seed + options.field_seeds):
            yield in_a_fresh_process(_run, name, True, seed)
        yield in_a_fresh_process(_run, name, False, options.seed + options.field_seeds)
