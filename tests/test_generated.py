"""The generated problems: their exact answers, and the library's answers to a slice of them."""

import ast
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from benchmarks import exact, generated

SLICE = len(exact.FAMILIES) * len(generated.PRIORS)  # every family with every form of prior


def test_the_exact_answers_owe_nothing_to_the_library():
    nodes = list(ast.walk(ast.parse(Path(exact.__file__).read_text("utf-8"))))
    modules = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    modules += [node.module for node in nodes if isinstance(node, ast.ImportFrom)]
    assert set(modules) <= {"collections.abc", "dataclasses", "functools", "math", "typing", "numpy", "scipy"}


@pytest.mark.parametrize("index", [i for i in range(18) if i % len(exact.FAMILIES)])
def test_a_finer_grid_gives_the_same_answers(index, seed):
    case = generated.case(seed, index)
    finer = replace(case.truth, refinement=1.5)
    assert case.truth.eig(case.design) == pytest.approx(finer.eig(case.design), rel=2e-3)

    posterior, values = case.problem.given(case.data), np.linspace(-3, 3, 301)
    for name in posterior.priors:
        again = replace(posterior, refinement=1.5).cdf(name, values)
        np.testing.assert_allclose(posterior.cdf(name, values), again, atol=0.01)


@pytest.mark.parametrize("family", exact.FAMILIES)
def test_the_exact_answers_agree_with_plain_monte_carlo(family, seed):
    rng = np.random.default_rng(seed)
    problem, design = exact.random_problem(family, rng)
    while not (0.2 < problem.eig(design) < 1.5 and len(problem.targets) == len(problem.priors)):
        problem, design = exact.random_problem(family, rng)

    def simulate(count):
        theta = problem.draw_parameters(rng.random((count, 1, len(problem.priors))))
        return theta, problem.signal(theta, design, np)

    _, signal = simulate(2000)
    y = problem.noise.draw(signal, rng)
    pool, rivals = simulate(4000)
    table = np.stack([problem.noise.log_density(each, rivals).sum(-1) for each in y])
    own = problem.noise.log_density(y, signal).sum(-1)
    terms = own - special.logsumexp(np.column_stack([own, table]), 1, b=1 / 4001)
    assert abs(terms.mean() - problem.eig(design)) < 4 * stats.sem(terms)

    weights, values = special.softmax(table[0]), np.linspace(-2, 2, 9)
    for name, draws in pool.items():
        cdf = problem.given([(design, y[0])]).cdf(name, values)
        np.testing.assert_allclose(weights @ (draws < values), cdf, atol=2.5 * np.linalg.norm(weights))


def test_two_families_agree_where_they_overlap():
    def signal(theta, x, xp):
        return x * (theta["u"] + np.array([1, 0]) * theta["w0"] + np.array([0, 2]) * theta["w1"])

    priors, design = dict.fromkeys(["u", "w0", "w1"], "normal"), np.array([0.5, 1.0])
    for targets in [("u",), tuple(priors)]:
        given = priors, signal, exact.Noise("normal", 0.3), 2, targets, ((design / 2, np.array([0.4, -1.0])),)
        closed_form, grid = exact.Linear(*given), exact.ConditionallyLinear(*given)
        assert grid.eig(design) == pytest.approx(closed_form.eig(design), rel=1e-5)
        np.testing.assert_allclose(grid.cdf("w1", design - 1), closed_form.cdf("w1", design - 1), atol=1e-5)


def test_a_model_with_the_wrong_noise_is_caught(monkeypatch):
    case = generated.case(0, 24)
    posed = replace(case.problem, noise=exact.Noise("normal", 2 * case.problem.noise.scale))
    model = case.form.model(posed, None)
    monkeypatch.setattr(generated.Form, "model", lambda *given: model)
    assert [row["verdict"] for row in generated.judge(case)] == ["silently wrong"] * 2


def test_a_slice_is_right_or_says_that_it_may_not_be(seed):
    rows = pd.DataFrame(row for index in range(SLICE) for row in generated.judge(generated.case(seed, index)))
    report = rows[rows.verdict != "right"].to_string()
    wrong = rows[rows.verdict == "silently wrong"]

    assert "failed" not in set(rows.verdict), report
    assert len(wrong) <= stats.binom.isf(1e-3, len(rows), generated.CHANCE), report
    # Chance only just misses.
    limits = wrong.question.map({"bracket": generated.SIGMAS, "posterior": generated.FARTHEST})
    assert (wrong.miss < 1.5 * limits).all(), report
    assert (rows.verdict == "needlessly warned").sum() <= stats.binom.isf(1e-3, len(rows), 0.05), report
    assert (rows.verdict == "right").mean() > 0.7, report
