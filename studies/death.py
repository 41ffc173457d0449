"""The death process: three bounds with and without Rao-Blackwellisation, against Bayesian optimisation."""

from typing import Any

import torch

import boedlib as boed
from boedlib import baselines

from .recipe import paper_sampling, plain_ascent, rate_for
from .study import Job, Study

__all__ = ["STUDY", "paper_settings"]

REGION = boed.Box(0.01, 5.0, shape=(2,))  # where runs start, and where BO searches
PAPER_STEPS = {"ACE": 9600, "PCE": 19_000, "BA": 16_600, "BO": 300}
CHECKPOINTS = 16


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's recipe, with its own budget unless ``steps`` is given.

    The paper's runs start at random in ``REGION``, which is left to the caller.
    """
    name = method.removesuffix(" without RB")
    steps, sampling = steps or PAPER_STEPS[name], paper_sampling(name, boed.models.death_process_guide())
    sampling |= {"gradient": "enumerate" if name == method else "score", "outer": 10}
    return {**sampling, "steps": steps, **plain_ascent(rate_for(steps, PAPER_STEPS[name]))}


def search(job: Job) -> Any:
    model = boed.models.death_process()
    if job.method == "default":
        return boed.optimize(model, **job.options)
    if job.method.startswith("BO"):
        # Rao-Blackwellised NMC: 2,000 prior draws serve as both the outer and the inner samples.
        nmc = baselines.estimator(model, boed.PCE(1999), outer=2000, rao_blackwell=True, stratify=False)
        kernel = {"lengthscale": 0.25, "variance": 1.0} if job.method == "BO" else {}
        return baselines.bayesian_optimization(nmc, REGION, **kernel, **job.options)
    uniform = torch.rand(len(job.runs), 2, generator=torch.Generator().manual_seed(job.seed))
    start = REGION.low + (REGION.high - REGION.low) * uniform
    return boed.optimize(model, start=start, **job.configure(paper_settings(job.method, job.steps)))


def score(job: Job, found: Any) -> dict[str, Any]:
    """The exact EIG of the final design, and of the design held at each of several earlier times."""
    if isinstance(found, baselines.Search):
        designs, seconds = found.leaders, found.seconds
    else:
        designs = found.history.design
        seconds = found.history.seconds[(found.history.design_step - 1).clamp(min=0)]
    times = seconds[-1] * torch.linspace(0, 1, CHECKPOINTS, dtype=torch.float64) ** 1.5
    held = (torch.searchsorted(seconds, times, right=True) - 1).clamp(min=0)
    exact_eig = boed.models.death_process().exact_eig
    return {
        "eig": exact_eig(found.design),
        "design": found.design,
        "curve_seconds": seconds[held].round(decimals=2).expand(len(job.runs), -1),
        "curve_eig": exact_eig(designs[:, held]).round(decimals=5),
    }


STUDY = Study(
    "death",
    search,
    score,
    steps={
        "ACE": 3200,
        "PCE": 7000,
        "BA": 8500,
        "ACE without RB": 13_500,
        "PCE without RB": 30_000,
        "BA without RB": 32_000,
        "BO": 410,
        "BO fitted": 410,
        "default": None,
    },
    seconds=120,
    paper_steps=PAPER_STEPS,
    replicates=100,
    batch=100,
)
