"""The design challenges: their exact values, their best designs, their marks and their notebooks."""

import itertools
import math
import re
import subprocess
import sys
from functools import partial

import nbformat
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from nbgrader.nbgraderformat import MetadataValidator
from scipy.optimize import differential_evolution

import boedlib as boed
from boedlib.checks import assert_below, assert_within
from tools import ROOT
from tools.challenges import WEEKS, assignment, draw, mark, mark_cell
from tools.challenges.challenge import InRange, OnBudget
from tools.handouts import handout

SEED = "autumn"
STUDENTS = range(6)
each_week = pytest.mark.parametrize("week", WEEKS)


def yes(distance):
    return 0.02 + 0.96 * torch.sigmoid(distance)


# The six models, as a student would write them from the statement and the numbers in the notebook.


def tones(thresholds, chances, width, low, high):
    def likelihood(theta, loudness):
        return dist.Bernoulli(yes((loudness - thresholds[theta["which"]][..., None]) / width))

    return boed.Model({"which": dist.Categorical(chances)}, likelihood, boed.Box(low, high, 3))


def sensors(spreads, correlation, noises, hours):
    place = torch.arange(10)
    covariance = torch.outer(spreads, spreads) * correlation ** (place[:, None] - place).abs()
    return boed.Model(
        {"level": dist.MultivariateNormal(torch.zeros(10), covariance)},
        lambda theta, time: dist.Normal(time.sqrt() * theta["level"], noises),
        boed.Simplex(10, hours),
    )


def impurities(peaks, spreads, width, noise, low, high):
    def likelihood(theta, wavelengths):
        bands = torch.exp(-0.5 * ((wavelengths[..., None] - peaks) / width) ** 2)
        others = (theta["others"][..., None, :] * bands[..., 1:]).sum(-1)
        return dist.Normal(theta["compound"][..., None] * bands[..., 0] + others, noise)

    prior = {"compound": dist.Normal(1.0, spreads[0]), "others": dist.Normal(1.0, spreads[1:])}
    return boed.Model(prior, likelihood, boed.Box(low, high, 3), targets="compound")


def incubator(medians, spreads, spores, hours):
    return boed.Model(
        {"rate": dist.LogNormal(medians.log(), spreads)},
        lambda theta, time: dist.Binomial(spores, -torch.expm1(-theta["rate"] * time)),
        boed.Simplex(6, hours),
    )


def leak(joints, chances, width, low, high):
    def likelihood(theta, places):
        said = yes((places - joints[theta["which"]][..., None]) / width)
        answers = torch.stack([1 - said, said], -1)
        histories = answers[..., 0, :, None, None] * answers[..., 1:3, :, None]
        return dist.Categorical((histories * answers[..., 3:, :].unflatten(-2, (2, 2))).flatten(-3))

    return boed.Model({"which": dist.Categorical(chances)}, likelihood, boed.Box(low, high, 7))


def beam(frequency, spread, phase, lifetime, noise, interval, last):
    def likelihood(theta, times):
        wave = torch.sin(theta["frequency"][..., None] * times + phase)
        return dist.Normal(torch.exp(-times / lifetime) * wave, noise)

    frames = boed.Subsets(torch.arange(interval, last + interval / 2, interval), 2)
    return boed.Model({"frequency": dist.Normal(frequency, spread)}, likelihood, frames)


MODELS = dict(zip(WEEKS, [tones, sensors, impurities, incubator, leak, beam]))
SEARCHES = {3: {"bound": boed.BA(boed.guides.Linear())}, 6: {"bound": boed.PCE(), "steps": 20}}


def model_from_notebook(week, student):
    numbers = {}
    exec(next(c.source for c in assignment(week, SEED, student).cells if c.cell_type == "code"), {}, numbers)
    return MODELS[week](**{k: torch.tensor(v) if isinstance(v, list) else v for k, v in numbers.items()})


def random_designs(challenge, count):
    rng = np.random.default_rng(0)
    if isinstance(challenge, InRange):
        return rng.uniform(challenge.low, challenge.high, (count, challenge.size))
    if isinstance(challenge, OnBudget):
        return challenge.hours * rng.dirichlet(np.ones(challenge.size), count)
    return np.array([rng.choice(challenge.times, 2, replace=False) for _ in range(count)])


@each_week
def test_the_exact_eig_agrees_with_simulation_of_the_model_in_the_notebook(week):
    challenge, model = draw(week, SEED, 0), model_from_notebook(week, 0)
    for design in (challenge.best, *random_designs(challenge, 1)):
        exact = challenge.eig(design)
        estimate = partial(boed.estimate, model, design.tolist(), seed=0)
        if week in (2, 3):  # these are linear and normal, so a linear guide makes BA tight
            assert_within(estimate(boed.BA(boed.guides.Linear()), outer=20_000), exact)
        else:
            lower, upper = (estimate(bound(1023), outer=2000) for bound in (boed.PCE, boed.NMC))
            assert upper.value - lower.value < 0.15
            assert_below(lower, exact)
            assert_below(exact, upper)


@each_week
def test_a_search_with_boedlib_earns_full_marks(week):
    design = boed.optimize(model_from_notebook(week, 0), seed=0, **SEARCHES.get(week, {})).design
    result = mark_cell(week, SEED, 0, f"design = {design.round(decimals=3).tolist()}")
    assert result.share == 1, result.feedback


def by_evolution(challenge):
    """The highest EIG that a global search finds, with none of the challenge's own method."""
    if isinstance(challenge, InRange):
        limits, decode = (challenge.low, challenge.high), np.asarray
    elif isinstance(challenge, OnBudget):
        limits, decode = (1e-9, 1), lambda weights: challenge.hours * weights / weights.sum()
    else:  # two different frames
        frames = challenge.times
        limits, decode = (0, len(frames) - 1.001), lambda x: frames[[int(x.min()), int(x.max()) + 1]]
    found = differential_evolution(
        lambda x: -challenge.eig(decode(x)),
        [limits] * challenge.size,
        popsize=8,
        maxiter=25,
        tol=1e-5,
        seed=0,
    )
    return -found.fun


@each_week
def test_no_other_search_beats_the_best_design(week):
    for student in STUDENTS[:2]:
        challenge = draw(week, SEED, student)
        best = challenge.eig(challenge.feasible(challenge.best))
        rival = by_evolution(challenge)
        assert best - 0.1 < rival < best + 1e-4
        assert mark(week, SEED, student, challenge.best).share == 1


@each_week
def test_a_design_for_other_numbers_earns_clearly_less(week):
    papers = [(SEED, student) for student in STUDENTS] + [("spring", 0), ("winter", 0)]
    shares = [
        mark(week, *mine, draw(week, *theirs).best).share
        for mine, theirs in itertools.permutations(papers, 2)
    ]
    assert np.mean(shares) < 0.4
    assert np.mean(np.array(shares) > 0.9) < 0.1


@each_week
def test_naive_designs_fall_short(week):
    for student in STUDENTS:
        challenge = draw(week, SEED, student)
        assert mark(week, SEED, student, challenge.usual()).share == 0
        assert (
            np.mean([mark(week, SEED, student, each).share for each in random_designs(challenge, 30)]) < 0.5
        )


def test_a_design_part_of_the_way_earns_marks_in_proportion():
    challenge = draw(2, SEED, 0)
    between = 0.8 * challenge.usual() + 0.2 * challenge.best
    usual, middling, best = map(challenge.eig, (challenge.usual(), between, challenge.best))
    share, feedback = mark(2, SEED, 0, between)
    assert 0.2 < share < 0.9
    assert share == pytest.approx((middling - usual) / (0.95 * (best - usual)))
    assert f"{middling:.3f} nats" in feedback


def test_rounding_may_overspend_a_budget_but_gains_nothing():
    usual = draw(2, SEED, 0).usual()
    assert mark(2, SEED, 0, 1.004 * usual).feedback == mark(2, SEED, 0, usual).feedback


@pytest.mark.parametrize(
    ("week", "source", "message"),
    [
        (1, "design = [10, 20]", "3 entries, but it has 2"),
        (1, "design = [10, 20, 100.5]", "between 0 and 100, but one is 100.5"),
        (1, "design = [[10, 20, 30]]", "one flat list"),
        (1, "design = [10, 20, '30']", "finite numbers"),
        (1, "design = [10, 20, True]", "finite numbers"),
        (1, "design = [10, 20, 1e999]", "finite numbers"),
        (1, f"design = [10, 20, {10**400}]", "finite numbers"),
        (1, "design = None", "one flat list"),
        (1, "design = result.design", "plain numbers"),
        (1, "design = [10 20 30]", "between commas"),
        (1, "# YOUR CODE HERE\nraise NotImplementedError()", "must say design = [...]"),
        (2, f"design = {[2] * 10}", "more than the 10 hours"),
        (4, "design = [-1, 5, 5, 5, 5, 5]", "negative"),
        (6, "design = [1, 1.1]", "no frame at 1.1"),
        (6, "design = [1, 1.0]", "must be different"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_bad_design_earns_nothing_and_is_told_why(week, source, message):
    share, feedback = mark_cell(week, SEED, 0, source)
    assert share == 0
    assert message in feedback


def test_a_design_may_be_any_ordinary_sequence_but_holds_no_nan():
    best = draw(1, SEED, 0).best
    for kind in (list, tuple, torch.tensor, np.float32):
        assert mark(1, SEED, 0, kind(best)).share == 1
    assert "finite" in mark(1, SEED, 0, [1, 2, math.nan]).feedback


def test_the_cell_is_read_and_not_run(tmp_path):
    best, trace = draw(1, SEED, 0).best.tolist(), tmp_path / "ran"
    source = f"open({str(trace)!r}, 'w')\ndesign = [0, 0, 0]\ndesign = {best}  # the last"
    assert mark_cell(1, SEED, 0, source).share == 1
    assert not trace.exists()


def test_the_numbers_depend_only_on_the_seed_and_the_student_and_need_no_boedlib():
    script = (
        "import sys; from tools.challenges import assignment; "
        "print(assignment(2, 7, 'ab12').cells[2].source); "
        "assert not {'boedlib', 'torch'} & set(sys.modules)"
    )
    elsewhere = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).strip()
    assert assignment(2, "7", " AB12 ").cells[2].source == elsewhere
    assert assignment(2, 8, "ab12").cells[2].source != elsewhere
    assert assignment(2, 7, "ab13").cells[2].source != elsewhere


@pytest.mark.parametrize(
    ("arguments", "message"), [((7, 1, 1), "week 7"), ((1, " ", 1), "seed"), ((1, 1, None), "student")]
)
def test_a_teachers_slip_is_an_error_and_not_a_mark_of_zero(arguments, message):
    with pytest.raises(ValueError, match=message):
        mark(*arguments, [1, 2, 3])


@each_week
def test_the_notebook_is_plain_and_gives_nothing_away(week):
    source, other = (assignment(week, SEED, student) for student in STUDENTS[:2])
    nbformat.validate(source)
    MetadataValidator().validate_nb(source)
    student = handout(source)
    text = nbformat.writes(student)
    assert not re.search(rf":::|\{{eq\}}|\{{prf|SOLUTION|tools\.|{SEED}", text)
    assert all(name in student.cells[0].source for name in draw(week, SEED, 0).given)
    # nbgrader restores its cells from one source, so only the unmarked cells may differ between students.
    differing = [cell for cell, theirs in zip(source.cells, other.cells, strict=True) if cell != theirs]
    assert [cell.metadata for cell in differing] == [{}, {}]
    blank = next(c for c in student.cells if c.metadata.get("nbgrader", {}).get("grade_id") == "design")
    assert mark_cell(week, SEED, 0, blank.source).share == 0


def test_a_students_name_stays_text():
    assert "<b>" not in assignment(2, SEED, "<b>x").cells[1].source
