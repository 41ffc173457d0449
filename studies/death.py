"""The death process: three bounds with and without Rao-Blackwellisation, against Bayesian optimisation."""

from typing import Any

import torch

import boedlib as boed
from boedlib import baselines

from .algorithms import death as algorithms
from .algorithms.ascent import Found, climb
from .recipe import paper_sampling, plain_ascent
from .study import Job, Study, finished

__all__ = ["STUDY", "paper_settings"]

REGION = boed.Box(0.01, 5.0, shape=(2,))  # where runs start, and where BO searches
PAPER_STEPS = {"ACE": 9600, "PCE": 19_000, "BA": 16_600, "BO": 300}
CHECKPOINTS = 16
# The prior draws behind each value that BO sees. The paper gives 2,000, and the authors' command 100.
_BO_SAMPLES = {"BO": 2000, "BO 100 samples": 100}


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's counts and rate, with the library's guide and gradients.

    The paper's runs start at random in ``REGION``, which is left to the caller.
    """
    name = method.removesuffix(" without RB")
    steps, sampling = steps or PAPER_STEPS[name], paper_sampling(name, boed.models.death_process_guide())
    sampling |= {"gradient": "enumerate" if name == method else "score", "outer": 10}
    return {**sampling, "steps": steps, **plain_ascent()}


def search(job: Job) -> Found:
    model = boed.models.death_process()
    if job.method == "default":
        result = finished(boed.optimize(model, **job.options))
        seconds = result.history.seconds[(result.history.design_step - 1).clamp(min=0)]
        return _in_processor_time(job, Found(result.design, result.steps, result.history.design, seconds))
    if job.method == "BO fitted":
        # Rao-Blackwellised NMC: 2,000 prior draws serve as both the outer and the inner samples.
        nmc = baselines.estimator(model, boed.PCE(1999), outer=2000, rao_blackwell=True, stratify=False)
        bo = finished(baselines.bayesian_optimization(nmc, REGION, **job.options))
        return _in_processor_time(job, Found(bo.design, bo.steps, bo.leaders, bo.seconds))
    if job.method in _BO_SAMPLES:
        with boed.seeded(job.seed, "optimize"):
            return algorithms.bayesian_optimization(job, _BO_SAMPLES[job.method])
    method = job.method.removesuffix(" without RB")
    return climb(job, lambda: algorithms.ascent(method, len(job.runs), summed=method == job.method))


def _in_processor_time(job: Job, found: Found) -> Found:
    """The library times its steps by the wall clock, which runs on while a busy machine does other work."""
    cpu, wall = job.journal.seconds()
    return found._replace(seconds=found.seconds * cpu / wall)


def score(job: Job, found: Found) -> dict[str, Any]:
    """The exact EIG of the final design, and of the design held at each of several earlier times."""
    designs, seconds = found.path, found.seconds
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
    # The authors' step counts are known with Rao-Blackwellisation. The runs without it take the same.
    steps={
        **{name: PAPER_STEPS[name] for name in ("ACE", "PCE", "BA")},
        **{f"{name} without RB": PAPER_STEPS[name] for name in ("ACE", "PCE", "BA")},
        **dict.fromkeys([*_BO_SAMPLES, "BO fitted"], PAPER_STEPS["BO"]),
        "default": None,
    },
    seconds=120,
    paper_steps=PAPER_STEPS,
    replicates=100,
    batch=100,
)
