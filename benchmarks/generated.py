"""Put random problems with exact answers to the library, and see if it is right or says that it may not be.

Each problem asks two questions. Does the bracket from ``evaluate`` hold the EIG? Does the posterior of an
``Experiment`` match the exact one? To look into one row of the table, call ``judge(case(seed, index))``.
"""

import math
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import boedlib as boed

from .exact import FAMILIES, Array, Problem, random_problem
from .forms import PRIORS, Form

SIGMAS = 3.0  # standard errors by which the truth may lie outside a bracket
CHANCE = 2 * float(stats.norm.sf(SIGMAS))  # how often it then does, if both bounds are tight
WIDEST = 0.2  # nats; a wider bracket holds the truth without finding it, and deserves a warning
FARTHEST = 0.1  # the Kolmogorov distance allowed to a marginal: that of a normal shifted by a quarter sd

_OUTER = 4000
_EFFECTIVE_PARTICLES = 2048  # half of an experiment's, which is where it resamples
_LEVELS = np.linspace(0.025, 0.975, 39)

Row = dict[str, Any]


@dataclass(frozen=True)
class Case:
    """A problem in one form, with the design to evaluate and the observations to tell."""

    seed: int
    index: int
    family: str
    problem: Problem
    form: Form
    design: Array
    data: list[tuple[Array, Array]]

    @property
    def library_seed(self) -> int:
        return int(np.random.SeedSequence([self.seed, self.index]).generate_state(1)[0])

    @property
    def truth(self) -> Problem:
        """The problem that :meth:`model` poses. Its ``eig`` takes designs in [0, 1]."""
        return self.problem.given(self.data) if self.form.prior == "posterior" else self.problem

    def experiment(self) -> boed.Experiment:
        """An experiment that has been told the observations."""
        model = self.form.model(self.problem, np.random.default_rng(self.library_seed))
        experiment = boed.Experiment(model, seed=self.library_seed, progress=False)
        self.form.tell(experiment, self.data)
        return experiment

    def model(self) -> boed.Model:
        """The design problem, in the form's units."""
        if self.form.prior == "posterior":
            experiment = self.experiment()
            return experiment.model.with_prior(experiment.posterior)
        return self.form.model(self.problem, np.random.default_rng(self.library_seed))


def case(seed: int, index: int) -> Case:
    """One problem of a seed's endless series. Each 30 in a row pair every family with every prior."""
    rng = np.random.default_rng([seed, index])
    family, prior = FAMILIES[index % len(FAMILIES)], PRIORS[index % len(PRIORS)]
    problem, design = random_problem(family, rng)

    if prior == "posterior":  # a faint first run leaves much to learn
        designs = design[None] / 2 ** rng.integers(7)
    else:
        designs = rng.integers(1, 65, (rng.choice([1, 3, 6, 12]), problem.readings)) / 64
    truth, impostor = (problem.draw_parameters(rng.random(len(problem.priors))) for _ in range(2))
    misled = len(designs) // 3 if family == "heavy tails" else 0  # the first runs agree on a wrong value
    sources = [impostor] * misled + [truth] * (len(designs) - misled)
    data = [(x, problem.noise.draw(problem.signal(theta, x, np), rng)) for theta, x in zip(sources, designs)]
    return Case(seed, index, family, problem, Form.random(problem, prior, rng), design, data)


def _bracket(case: Case) -> Row:
    truth = case.truth.eig(case.design)
    design = case.form.designs.apply(case.design)
    result = boed.evaluate(case.model(), design, outer=_OUTER, seed=case.library_seed, progress=False)

    # Particles are a random sample of the posterior, so their own EIG has a sampling error.
    sampling = min(2 * truth, 1) / math.sqrt(_EFFECTIVE_PARTICLES) if case.form.prior == "posterior" else 0.0
    lower, upper = result.lower.value, math.inf
    excess = (lower - truth) / math.hypot(result.lower.stderr, sampling, 1e-12)
    if result.upper is not None:
        upper = result.upper.value
        excess = max(excess, (truth - upper) / math.hypot(result.upper.stderr, sampling, 1e-12))
    holds = excess <= SIGMAS
    return {"truth": truth, "lower": lower, "upper": upper, "miss": excess, "holds": holds}


def _posterior(case: Case) -> Row:
    exact = case.problem.given(case.data)
    distance = 0.0
    for name, draws in case.experiment().sample(20_000).items():
        quantiles = np.quantile(case.form.parameters.undo(draws.double().numpy()), _LEVELS)
        distance = max(distance, float(np.abs(exact.cdf(name, quantiles) - _LEVELS).max()))
    return {"miss": distance, "holds": distance <= FARTHEST}


def verdict(holds: bool, width: float, warned: bool) -> str:
    """What an answer counts as. A warning is needless if the answer was right and of use."""
    if not warned:
        return "right" if holds else "silently wrong"
    return "needlessly warned" if holds and width <= WIDEST else "warned"


def _ask(question: Callable[[Case], Row], case: Case) -> Row:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        try:
            row = question(case)
        except Exception as error:  # every problem here is a fair one, so a refusal counts as a failure too
            return {"verdict": "failed", "message": f"{type(error).__name__}: {error}"[:200]}
    width = row.get("upper", 0.0) - row.get("lower", 0.0)
    message = str(caught[-1].message)[:80] if caught else ""
    return row | {"verdict": verdict(row["holds"], width, bool(caught)), "message": message}


def judge(case: Case) -> Iterator[Row]:
    """A row for each question. ``miss`` is in standard errors for a bracket, or a Kolmogorov distance."""
    about = {"seed": case.seed, "index": case.index, "family": case.family, "prior": case.form.prior}
    for name, question in (("bracket", _bracket), ("posterior", _posterior)):
        yield about | {"question": name} | _ask(question, case)


def measure(options: Namespace) -> Iterator[Row]:
    for index in range(options.problems):
        yield from judge(case(options.seed, index))
