"""Docking: optimised choices of 100 docking scores, against the experiment that Lyu et al. (2019) ran."""

from types import SimpleNamespace
from typing import Any

import pandas as pd
import torch
from torch import Tensor

import boedlib as boed

from .algorithms import docking as algorithms
from .algorithms.ascent import climb
from .recipe import paper_sampling, plain_ascent
from .scoring import prior_trap
from .study import Job, Study

__all__ = ["LYU", "STUDY", "expert_design", "paper_settings"]

PAPER_STEPS = dict.fromkeys(["ACE", "PCE", "BA"], 500_000)

# The measurements are those of Lyu et al., "Ultra-large library docking for discovering new chemotypes",
# Nature 566 (2019), tallied from their supplementary table: the 444 compounds that they chose by docking
# score alone, in twelve windows, and tested on the dopamine D4 receptor.
# A hit gave more than 50% inhibition at 10 µM.
LYU = pd.DataFrame(
    {
        "score": [-71.0, -67.5, -63.9, -61.0, -58.0, -55.0, -52.0, -49.0, -46.0, -43.0, -40.0, -35.0],
        "tested": [38, 37, 39, 38, 37, 40, 38, 36, 35, 36, 35, 35],
        "hits": [7, 14, 12, 12, 9, 7, 6, 4, 2, 1, 2, 0],
    }
)


def expert_design(compounds: int = 100) -> Tensor:
    """A reconstruction of the expert design: evenly spaced quantiles of the scores that were tested."""
    scores = torch.tensor(LYU["score"].repeat(LYU["tested"].tolist()).to_numpy(copy=True))
    return scores[((torch.arange(compounds) + 0.5) * len(scores) / compounds).long()]


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's counts and rate, with the library's guide and gradients."""
    steps, start = steps or PAPER_STEPS[method], algorithms.start()
    sampling = paper_sampling(method, boed.models.docking_guide())
    return {**sampling, "gradient": "score", "steps": steps, "start": start, **plain_ascent()}


def search(job: Job) -> Any:
    if job.method == "expert":
        return SimpleNamespace(design=expert_design().expand(len(job.runs), -1))
    if job.method == "default":
        return boed.optimize(boed.models.docking(), **job.options)
    return climb(job, lambda: algorithms.ascent(job.method, len(job.runs)))


def score(job: Job, found: Any) -> dict[str, Any]:
    """Bounds with the paper's 2,000 contrasts. The EIG is about one nat, so the prior can propose them."""
    bounds = prior_trap(boed.models.docking(), found.design, job, inner=2000, outer=1_000_000)
    return {**bounds, "design": found.design.double().sort().values.round(decimals=2)}


STUDY = Study(
    "docking",
    search,
    score,
    steps={**PAPER_STEPS, "expert": None, "default": None},
    seconds=300,
    paper_steps=PAPER_STEPS,
)
