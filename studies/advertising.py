"""Advertising: how the methods fare as the number of regions grows, when BO may consult the exact EIG."""

from types import SimpleNamespace
from typing import Any

import torch
from scipy.optimize import minimize_scalar
from torch import Tensor

import boedlib as boed
from boedlib import baselines

from .algorithms import advertising as algorithms
from .algorithms.ascent import Found, climb
from .recipe import paper_sampling, plain_ascent
from .study import Job, Study

__all__ = ["STUDY", "best_budget", "errors", "paper_settings", "two_level_budget"]

PAPER_STEPS = {"ACE": 10_000, "PCE": 20_000, "BA": 18_000, "BO": 110}
FIRST_RATE = 0.1
LAST_RATE = {"ACE": 1e-4, "PCE": 1e-5, "BA": 3e-4}


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's counts and rates, with the library's guide and gradients."""
    rates = FIRST_RATE, LAST_RATE[method]
    sampling = paper_sampling(method, boed.models.advertising_guide())
    return {**sampling, "gradient": "reparam", "steps": steps or PAPER_STEPS[method], **plain_ascent(rates)}


def two_level_budget(regions: int, first: float) -> Tensor:
    """The budget that gives ``first`` to each region in the first half, and ``1 - first`` to the others."""
    return torch.tensor([first, 1 - first], dtype=torch.float64).repeat_interleave(regions // 2)


def best_budget(regions: int) -> Tensor:
    """The exact optimum. The EIG is concave and symmetric within each half, so one number is left to find."""
    eig = boed.models.advertising(regions).exact_eig
    found = minimize_scalar(
        lambda first: -float(eig(two_level_budget(regions, first))), bounds=(0, 1), options={"xatol": 1e-9}
    )
    return two_level_budget(regions, found.x)


def errors(budgets: Tensor) -> dict[str, Tensor]:
    """The exact EIG of each budget, its shortfall as a multiple of the uniform budget's, and its L1 error."""
    regions = budgets.shape[-1]
    budgets = (
        budgets.double() * (regions / 2) / budgets.double().sum(-1, keepdim=True)
    )  # undo float32 rounding
    eig, best = boed.models.advertising(regions).exact_eig, best_budget(regions)
    return {
        "eig": eig(budgets),
        "eig_error": (eig(best) - eig(budgets)) / (eig(best) - eig(two_level_budget(regions, 0.5))),
        "design_error": (budgets - best).abs().sum(-1),
    }


def search(job: Job) -> Any:
    regions = job.size
    assert regions is not None
    model = boed.models.advertising(regions)
    if job.method == "default":
        return boed.optimize(model, **job.options)
    if job.method == "BO fitted":
        space: Any = model.space
        return baselines.bayesian_optimization(model.exact_eig, space, batch=15, **job.options)
    if job.method == "BO":
        with boed.seeded(job.seed, "optimize"):
            budgets, rounds = zip(*(algorithms.bayesian_optimization(job, regions) for _ in job.runs))
        return SimpleNamespace(design=torch.stack(budgets), steps=round(sum(rounds) / len(rounds)))
    method = job.method.removesuffix(" full matrix")
    full = method != job.method
    rates = FIRST_RATE, LAST_RATE[method]
    return climb(job, lambda: algorithms.ascent(method, len(job.runs), regions, full), rates)


def score(job: Job, found: Any) -> dict[str, Any]:
    """The final errors and, for the paper's ascents, the least error among the designs passed on the way."""
    passed = found.path if isinstance(found, Found) else found.design[:, None]
    return {
        **errors(found.design),
        "least_eig_error": errors(passed)["eig_error"].amin(-1),
        "design": found.design.double().round(decimals=5),
    }


STUDY = Study(
    "advertising",
    search,
    score,
    steps={
        **PAPER_STEPS,
        "BA full matrix": PAPER_STEPS["BA"],
        "BO fitted": PAPER_STEPS["BO"],
        "default": None,
    },
    seconds=30,
    paper_steps=PAPER_STEPS,
    sizes=range(2, 21, 2),
    timed=["BO fitted"],
)
