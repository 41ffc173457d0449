"""CES: twenty adaptive questions to a simulated participant, and how fast the posterior nears the truth."""

import time
from collections.abc import Mapping
from statistics import fmean
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import boedlib as boed
from boedlib._context import next_seed, seeded

from .recipe import PAPER_RATE, paper_sampling, plain_ascent, rate_for
from .study import Job, Study

__all__ = ["STUDY", "TRUTH", "paper_design", "participant", "respond"]

PAPER_STEPS = {"ACE": 1500, "PCE": 2500, "BA": 5000}
TRUTH = {"rho": 0.9, "alpha": [0.2, 0.3, 0.5], "u": 10.0}
QUESTIONS = 20
_STARTS = 8


def respond(model: boed.Model, design: Tensor) -> Tensor:
    """The simulated participant's response, drawn from PyTorch's current random stream."""
    truth = {name: torch.tensor(value, dtype=torch.float64) for name, value in TRUTH.items()}
    return model.outcome(truth, design).sample()


def paper_design(
    problem: boed.Model, method: str, budget: Mapping[str, Any], steps: int | None
) -> tuple[Tensor, int]:
    """One question by one of the paper's methods, and the steps it took. Uses PyTorch's random stream.

    Args:
        problem: The CES model with the posterior so far as its prior.
        method: ``"ACE"``, ``"PCE"``, ``"BA"``, ``"BO"`` or ``"random"``.
        budget: ``steps`` or ``seconds``, as a keyword of the search.
        steps: The steps that the budget is expected to allow, which set the learning rate.
    """
    if method == "random":
        return problem.space.sample(), 0
    options = {**budget, "seed": next_seed(), "progress": False}
    if method == "BO":
        bound = boed.Marginal(boed.models.ces_marginal())
        objective = boed.baselines.estimator(problem, bound, outer=500, steps=0)
        bo = boed.baselines.bayesian_optimization(
            objective, problem.space, batch=8, lengthscale=20, **options
        )
        return bo.design, bo.steps
    rate = rate_for(steps, PAPER_STEPS[method])
    start = problem.space.sample((_STARTS,))[:, :3].repeat(1, 2)  # both baskets equal
    # The guide keeps the paper's rate: a faster one wrecks it once the posterior is narrow.
    settings = paper_sampling(method, boed.models.ces_guide()) | plain_ascent(rate, PAPER_RATE)
    result = boed.optimize(problem, **settings, gradient="score", start=start, runs=_STARTS, **options)
    late = result.history.value[:, result.steps // 2 :]
    return result.design[late.mean(1).argmax()], result.steps


def participant(
    method: str = "default",
    seed: int = 0,
    *,
    steps: int | None = None,
    seconds: float | None = None,
    questions: int = QUESTIONS,
) -> dict[str, list]:
    """Question one simulated participant.

    Args:
        method: ``"default"`` is a plain ``Experiment(model)``. The methods of :func:`paper_design` use the
            mean-field posterior.
        seed: Reproduces the questions and the responses.
        steps: The steps spent on each question. ACE, PCE and BA take the paper's by default.
        seconds: A wall-clock budget for each question, in place of ``steps``.
        questions: How many questions to ask.

    Returns:
        Lists with an entry for each question: the ``design`` and its ``response``; the posterior's
        ``entropy``, ``rmse_rho``, ``rmse_alpha`` and ``rmse_u`` after it; its ``design_seconds`` and
        ``update_seconds``; and the ``design_steps`` of the paper's searches, which are 0 for the others.
    """
    if method not in STUDY.steps:
        raise ValueError(f"method must be one of {list(STUDY.steps)}, not {method!r}.")
    model, default, steps = boed.models.ces(), method == "default", steps or PAPER_STEPS.get(method)
    experiment = boed.Experiment(model, seed=seed, posterior="particles" if default else "mean-field")
    budget, rows = {"seconds": seconds} if seconds else {"steps": steps}, []
    with seeded(seed, "participant"):
        for _ in range(questions):
            begun = time.perf_counter()
            problem = model.with_prior(experiment.posterior)
            design, taken = (experiment.ask(), 0) if default else paper_design(problem, method, budget, steps)
            asked, y = time.perf_counter(), respond(model, design)
            experiment.tell(design, y)
            times = {"design_seconds": asked - begun, "update_seconds": time.perf_counter() - asked}
            errors = {f"rmse_{name}": error for name, error in experiment.rmse(TRUTH).items()}
            rows.append(
                {
                    "design": design.tolist(),
                    "response": float(y),
                    "entropy": experiment.entropy(),
                    **errors,
                    **times,
                    "design_steps": taken,
                }
            )
    return {column: [row[column] for row in rows] for column in rows[0]}


def search(job: Job) -> SimpleNamespace:
    seconds = job.seconds if job.wall_clock else None
    runs = [participant(job.method, job.seed + run, steps=job.steps, seconds=seconds) for run in job.runs]
    taken = [steps for run in runs for steps in run.pop("design_steps")]
    return SimpleNamespace(runs=runs, steps=round(fmean(taken)))


def score(job: Job, found: SimpleNamespace) -> dict[str, Any]:
    """The curves, with the designs and the times to two decimals."""
    runs = found.runs
    columns = {name: torch.tensor([run[name] for run in runs], dtype=torch.float64) for name in runs[0]}
    coarse = "design", "design_seconds", "update_seconds"
    return columns | {name: columns[name].round(decimals=2) for name in coarse}


STUDY = Study(
    "ces",
    search,
    score,
    steps={"ACE": 180, "PCE": 400, "BA": 350, "BO": 70, "random": None, "default": None},
    seconds=2.4,  # for each question; the posterior's update comes on top
    paper_steps=PAPER_STEPS,
    batch=1,
)
