"""Regression with a 400-dimensional design: three bounds against two searches that use VNMC."""

from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import boedlib as boed
from boedlib import baselines

from .algorithms import regression as algorithms
from .algorithms.ascent import climb
from .recipe import paper_sampling, plain_ascent
from .scoring import guided_trap
from .study import Job, Study

__all__ = ["STUDY", "paper_settings", "ranking_score"]

PAPER_STEPS = {"ACE": 55_771, "PCE": 132_746, "BA": 108_785, "BO": 72, "random": 72}
# The steps that train VNMC's guide on each batch. The paper gives 1,000, and the authors' commands 72.
_VNMC_STEPS = {"BO": 1000, "random": 1000, "BO short training": 72, "random short training": 72}


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's counts and rate, with the library's guide and gradients."""
    steps = steps or PAPER_STEPS[method]
    sampling = paper_sampling(method, boed.models.regression_guide())
    return {**sampling, "gradient": "reparam", "steps": steps, **plain_ascent()}


def ranking_score(designs: Tensor) -> Tensor:
    r"""The mean over :math:`\sigma` of :math:`\frac12 \log\det(I + 2\xi^\top\xi / \sigma^2)`, by quadrature.

    This is what a design would reveal about ``w`` were its prior Gaussian and the noise level known. It is
    not the EIG, but it is exact and cheap, and it ranks designs much as the EIG does.
    """
    log_sigma = torch.linspace(-25, 4, 146, dtype=torch.float64)
    weights = (log_sigma - log_sigma.exp()).softmax(0)
    strengths = torch.linalg.svdvals(designs.double()).square()
    return 0.5 * torch.log1p(2 * strengths[..., None] * (-2 * log_sigma).exp()).sum(-2) @ weights


def search(job: Job) -> Any:
    model = boed.models.regression()
    if job.method == "default":
        return boed.optimize(model, **job.options)
    if job.method == "BO own guide":  # ours: normalised rows, and a guide that is tight after a few steps
        vnmc = baselines.estimator(model, boed.VNMC(10), outer=4096, steps=40)
        space: Any = model.space
        return baselines.bayesian_optimization(vnmc, space, lengthscale=5, variance=10, **job.options)
    if job.method in _VNMC_STEPS:
        random = job.method.startswith("random")
        with boed.seeded(job.seed, "optimize"):
            design, rounds = algorithms.two_stage(job, _VNMC_STEPS[job.method], random)
        return SimpleNamespace(design=design, steps=rounds)
    return climb(job, lambda: algorithms.ascent(job.method, len(job.runs)))


def score(job: Job, found: Any) -> dict[str, Any]:
    """Two pairs of bounds on the EIG: tight ones with the model's guide, and wide ones with the paper's."""
    designs = found.design
    tight = guided_trap(boed.models.regression(), designs, job, boed.ACE(31), outer=12_000, steps=150)
    with boed.seeded(job.seed, "score"):
        wide = algorithms.bounds(job, designs)
    return {
        **tight,
        **{f"wide_{name}": values for name, values in wide.items()},
        "ranking_score": ranking_score(designs),
        "rank": (torch.linalg.svdvals(designs) > 0.1).sum(-1),
        "design": designs.double().round(decimals=4),
    }


STUDY = Study(
    "regression",
    search,
    score,
    steps={
        **PAPER_STEPS,
        **dict.fromkeys(["BO short training", "random short training", "BO own guide"], PAPER_STEPS["BO"]),
        "default": None,
    },
    seconds=180,
    paper_steps=PAPER_STEPS,
)
