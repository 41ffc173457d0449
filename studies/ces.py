"""CES: twenty adaptive questions to a simulated participant, and how fast the posterior nears the truth."""

import time
from collections.abc import Mapping
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

import boedlib as boed

from .algorithms import ces as algorithms
from .panel import MODEL, Beliefs, Panel
from .recipe import paper_sampling, plain_ascent
from .study import Job, Study, finished

__all__ = ["STUDY", "TRUTH", "paper_design", "participant", "respond"]

PAPER_STEPS = {"ACE": 1500, "PCE": 2500, "BA": 5000, "BO": 5}
TRUTH = {"rho": 0.9, "alpha": [0.2, 0.3, 0.5], "u": 10.0}
QUESTIONS = 20
_STARTS = 8
_CLOSED_FORM_BATCH = 8
# The paper gives a lengthscale of 20 and batches of 8. The script defaults to 10, and refuses fewer than 50.
_BO: dict[str, dict[str, Any]] = {
    "BO": {},
    "BO lengthscale 10": {"lengthscale": 10.0},
    "BO batches of 8": {"batch": 8},
    "BO stray tail": {"stray": True},
    "BO fresh marginal": {"fresh": True},
}


def _next_seed() -> int:
    """A seed drawn from PyTorch's current stream."""
    return int(torch.randint(2**31, ()))


def respond(model: boed.Model, design: Tensor) -> Tensor:
    """The simulated participant's response, drawn from PyTorch's current random stream."""
    truth = {name: torch.tensor(value, dtype=torch.float64) for name, value in TRUTH.items()}
    return model.outcome(truth, design).sample()


def _equal_baskets(count: int) -> Tensor:
    """Where the authors start their ascents."""
    return MODEL.space.sample((count,))[:, :3].repeat(1, 2)


def _closed_form_bo(problem: boed.Model, **options: Any) -> boed.baselines.Search:
    """Our stronger BO, whose marginal needs no training."""
    objective = boed.baselines.estimator(
        problem, boed.Marginal(boed.models.ces_marginal()), outer=500, steps=0
    )
    space: Any = problem.space
    return finished(
        boed.baselines.bayesian_optimization(
            objective, space, batch=_CLOSED_FORM_BATCH, lengthscale=20, **options
        )
    )


def paper_design(
    problem: boed.Model, method: str, budget: Mapping[str, Any], steps: int | None = None
) -> tuple[Tensor, int]:
    """One question for one participant by the library at the paper's settings, and the steps it took.

    Args:
        problem: The CES model with the posterior so far as its prior.
        method: ``"ACE"``, ``"PCE"``, ``"BA"``, ``"random"``, or ``"BO"`` with the closed-form marginal.
        budget: ``steps`` or ``seconds``, as a keyword of the search.
        steps: Has no effect.
    """
    if method == "random":
        return problem.space.sample(), 0
    options = {**budget, "seed": _next_seed(), "progress": False}
    if method.startswith("BO"):
        bo = _closed_form_bo(problem, **options)
        return bo.design, bo.steps
    settings = paper_sampling(method, boed.models.ces_guide()) | plain_ascent()
    start = _equal_baskets(_STARTS)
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
            library's mean-field posterior.
        seed: Reproduces the questions and the responses.
        steps: The steps spent on each question. By default, the study's.
        seconds: A wall-clock budget for each question, in place of ``steps``.
        questions: How many questions to ask.

    Returns:
        Lists with an entry for each question: the ``design`` and its ``response``; the posterior's
        ``entropy``, ``rmse_rho``, ``rmse_alpha`` and ``rmse_u`` after it; its ``design_seconds`` and
        ``update_seconds``; and the ``design_steps`` of the paper's searches, which are 0 for the others.
    """
    if method not in STUDY.steps:
        raise ValueError(f"method must be one of {list(STUDY.steps)}, not {method!r}.")
    model, default, steps = boed.models.ces(), method == "default", steps or STUDY.steps[method]
    experiment = boed.Experiment(model, seed=seed, posterior="particles" if default else "mean-field")
    budget: dict[str, Any] = {"seconds": seconds} if seconds else {"steps": steps}
    rows: list[dict[str, Any]] = []
    with boed.seeded(seed, "participant"):
        for _ in range(questions):
            begun = time.perf_counter()
            problem = model.with_prior(experiment.posterior)
            design, taken = (experiment.ask(), 0) if default else paper_design(problem, method, budget)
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


class _Unaided:
    """Questions that need no ascent and no training: random ones, or those of our closed-form BO."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.carried: list[Tensor] = []

    def __call__(self, free: Tensor) -> tuple[Tensor, int]:
        job = self.job
        if job.seconds is None:
            return MODEL.space.sample((len(free),)), 0
        budget = {"seconds": job.seconds * len(free)} if job.wall_clock else {"steps": job.steps}
        problem = MODEL.with_prior(Panel(free, _CLOSED_FORM_BATCH))
        bo = _closed_form_bo(problem, runs=len(free), seed=_next_seed(), progress=False, **budget)
        return bo.design, bo.steps


def _asker(job: Job) -> _Unaided | algorithms.BestOfEight | algorithms.BayesianOptimization:
    """A job's way to choose questions. Its ``carried`` tensors pass from one question to the next."""
    if job.method in _BO:
        return algorithms.BayesianOptimization(job, **_BO[job.method])
    if job.method in PAPER_STEPS:
        return algorithms.BestOfEight(job)
    return _Unaided(job)


def _question_panel(job: Job) -> dict[str, Tensor]:
    """The columns of :func:`participant` for all of a job's participants, questioned side by side.

    The times are processor seconds, shared equally among the participants.
    """
    count = len(job.runs)
    free = algorithms.PRIOR.repeat(count, 1)
    rows: list[dict[str, Tensor]] = []

    def question() -> tuple[dict[str, Tensor], Tensor, list[Tensor]]:
        begun = job.journal.seconds()[0]
        design, taken = ask(free)
        design = design.double()
        asked, y = job.journal.seconds()[0], respond(MODEL, design)
        designs = torch.stack([*(row["design"] for row in rows), design])
        responses = torch.stack([*(row["response"] for row in rows), y])
        fitted = refit(free, designs, responses)
        shared = {
            "design_seconds": (asked - begun) / count,
            "update_seconds": (job.journal.seconds()[0] - asked) / count,
            "design_steps": taken,
        }
        row = {"design": design, "response": y, **_describe(Beliefs(fitted))}
        return row | {name: torch.full_like(y, value) for name, value in shared.items()}, fitted, ask.carried

    with boed.seeded(job.seed, "panel"):
        ask = _asker(job)
        refit = algorithms.Refit(job, QUESTIONS, stray=job.method == "BO stray tail")
        for _ in range(QUESTIONS):
            row, free, carried = job.journal.piece(question)
            rows.append(row)
            for value, saved in zip(ask.carried, carried, strict=True):
                value.copy_(saved)
    return {name: torch.stack([row[name] for row in rows], 1) for name in rows[0]}


def _describe(beliefs: Beliefs) -> dict[str, Tensor]:
    """The entropy and the RMSEs of each participant's posterior, and the error of its mean of alpha.

    The authors' figure shows that error as the RMSE of alpha.
    """
    draws, columns = beliefs.sample((2**14,)), {"entropy": beliefs.entropy()}
    for name, truth in TRUTH.items():
        errors = (draws[name] - torch.tensor(truth)).reshape(*draws[name].shape[:2], -1)
        columns[f"rmse_{name}"] = errors.square().sum(-1).mean(0).sqrt()
    columns["error_alpha"] = (beliefs.alpha.mean - torch.tensor(TRUTH["alpha"])).norm(dim=-1)
    return columns


def search(job: Job) -> SimpleNamespace:
    if job.method == "default":
        runs = [participant(job.method, job.seed + run) for run in job.runs]
        columns = {name: torch.tensor([run[name] for run in runs], dtype=torch.float64) for name in runs[0]}
    else:
        columns = _question_panel(job)
    return SimpleNamespace(steps=round(float(columns.pop("design_steps").mean())), columns=columns)


def _particle_curves(designs: Tensor, responses: Tensor, seed: int) -> dict[str, list[float]]:
    """One history, judged by the particle posterior, which a confident wrong fit cannot flatter."""
    experiment, rows = boed.Experiment(MODEL, seed=seed), []
    for design, y in zip(designs, responses, strict=True):
        experiment.tell(design, y)
        errors = {f"particle_rmse_{name}": error for name, error in experiment.rmse(TRUTH).items()}
        rows.append({"particle_entropy": experiment.entropy(), **errors})
    return {name: [row[name] for row in rows] for name in rows[0]}


def score(job: Job, found: SimpleNamespace) -> dict[str, Any]:
    """The curves of each method's own posterior, and of the particle posterior given the same answers."""
    columns = found.columns
    histories = zip(columns["design"], columns["response"], job.runs, strict=True)
    curves = [_particle_curves(designs, responses, job.seed + run) for designs, responses, run in histories]
    coarse = {
        name: columns[name].round(decimals=3) for name in ("design", "design_seconds", "update_seconds")
    }
    return columns | coarse | {name: [curve[name] for curve in curves] for name in curves[0]}


_STEPS: dict[str, int | None] = {
    **PAPER_STEPS,
    "BO lengthscale 10": PAPER_STEPS["BO"],
    "BO batches of 8": 32,  # as many designs as five batches of 50
    "BO stray tail": PAPER_STEPS["BO"],
    "BO fresh marginal": PAPER_STEPS["BO"],
    "BO closed form": 70,
    "random": None,
}

STUDY = Study(
    "ces",
    search,
    score,
    steps={**_STEPS, "default": None},
    seconds=2.4,  # for each question and participant; the posterior's update comes on top
    paper_steps=PAPER_STEPS,
    batch={**dict.fromkeys(_STEPS, 10), "default": 1},
)
