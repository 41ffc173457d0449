"""Regression with a 400-dimensional design: three bounds against two searches that use VNMC."""

from typing import Any

import torch
from torch import Tensor

import boedlib as boed
from boedlib import baselines

from .recipe import paper_sampling, plain_ascent, rate_for
from .scoring import guided_trap
from .study import Job, Study

__all__ = ["STUDY", "paper_settings", "ranking_score"]

PAPER_STEPS = {"ACE": 55_771, "PCE": 132_746, "BA": 108_785, "BO": 72, "random": 72}
_HIGHEST_RATE = 0.004  # the paper's network, whose inputs are not scaled, fails to learn at 0.02


def paper_settings(method: str = "ACE", steps: int | None = None) -> dict[str, Any]:
    """Keywords for ``optimize``: the paper's recipe, with its own budget unless ``steps`` is given."""
    steps = steps or PAPER_STEPS[method]
    sampling = paper_sampling(method, boed.models.regression_guide())
    return {**sampling, "steps": steps, **plain_ascent(rate_for(steps, PAPER_STEPS[method], _HIGHEST_RATE))}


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
    if job.method in ("ACE", "PCE", "BA"):
        return boed.optimize(model, **job.configure(paper_settings(job.method, job.steps)))
    # The model's own guide needs far less training than the paper's, and gives the searches a tighter bound.
    vnmc = baselines.estimator(model, boed.VNMC(10), outer=4096, steps=40)
    if job.method == "random":
        return baselines.random_search(vnmc, model.space, **job.options)
    return baselines.bayesian_optimization(vnmc, model.space, lengthscale=5, variance=10, **job.options)


def score(job: Job, found: Any) -> dict[str, Any]:
    """Two traps for the EIG: a tight one with the model's own guide, and a wide one with the paper's."""
    model, designs = boed.models.regression(), found.design
    tight = guided_trap(model, designs, job, boed.ACE(31), outer=12_000, steps=150)
    wide = guided_trap(
        model, designs, job, boed.ACE(2500, boed.models.regression_guide()), outer=100, steps=600
    )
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
    steps={"ACE": 17_000, "PCE": 70_000, "BA": 28_000, "BO": 62, "random": 68, "default": None},
    seconds=180,
    paper_steps=PAPER_STEPS,
)
