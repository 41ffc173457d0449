"""The authors' algorithms, against the library's models, closed forms and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats
from scipy.spatial.distance import cdist

import boedlib as boed
from boedlib.checks import assert_within, mean_and_stderr
from studies.algorithms import advertising, death, docking, regression
from studies.algorithms.bo import Coordinates, Surrogate
from studies.algorithms.objectives import reparameterized, score_function
from studies.algorithms.parts import CholeskyNormal

# Each problem, the library's model of it, and that model's names for the parameters.
PROBLEMS = {
    "death": (death.DeathProcess, boed.models.death_process, lambda t: {"rate": t[0].exp()}),
    "regression": (regression.Regression, boed.models.regression, lambda t: {"w": t[0], "sigma": t[1]}),
    "advertising": (
        lambda: advertising.Advertising(4),
        lambda: boed.models.advertising(4),
        lambda t: {"opportunity": t[0]},
    ),
    "docking": (
        docking.Docking,
        boed.models.docking,
        lambda t: {"top": t[0][..., 0], "bottom": t[1][..., 0], "ee50": t[2], "slope": t[3]},
    ),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_problem_is_the_librarys_model(name, seed):
    make_problem, make_model, named = PROBLEMS[name]
    problem, model = make_problem(), make_model()
    design = model.space.sample((1, 1)).float()
    theta = problem.prior((1, 4000))
    y = problem.outcome(theta, design)
    ours = problem.log_likelihood(y, theta, design)
    if name == "advertising":  # the library's outcome is the sales, and not their logarithm
        ours, y = ours - y.sum(-1), y.exp()
    errors = ours - model.log_likelihood(y, named(theta), design)
    assert errors.abs().quantile(0.98) < 1e-3  # float32 loses a residual where regression's noise is tiny
    log_prior = problem.log_prior(theta)
    torch.testing.assert_close(log_prior, model.prior.log_prob(named(theta)), rtol=1e-4, atol=1e-3)

    draws = model.prior.sample((4000,))
    theirs = model.log_likelihood(model.outcome(draws, design[0]).sample(), draws, design[0])
    assert_within(mean_and_stderr(ours[0]), mean_and_stderr(theirs))
    assert_within(mean_and_stderr(log_prior[0]), mean_and_stderr(model.prior.log_prob(draws)))


def test_a_cholesky_normal_has_scipys_density_at_its_own_draws(seed):
    loc, free, multiplier = torch.randn(2, 1, 3), 0.5 * torch.randn(2, 3, 3), torch.tensor([[0.5], [2.0]])
    normal = CholeskyNormal(loc, free, multiplier)
    theta, log_q = normal.sample(5)
    root = 2 * (np.tril(free[1], -1) + np.diag(np.exp(np.diag(free[1]))))
    expected = stats.multivariate_normal(loc[1, 0], root @ root.T).logpdf(theta[0][:, 1, 0])
    np.testing.assert_allclose(log_q[:, 1, 0], expected, atol=1e-3)
    np.testing.assert_allclose(normal.log_prob(theta)[:, 1, 0], expected, atol=1e-3)


@pytest.mark.parametrize("method", ["ACE", "BA"])
def test_with_the_posterior_as_guide_a_bound_and_its_gradient_are_exact(method, seed):
    problem, runs = advertising.Advertising(4), 40
    budget = torch.tensor([0.1, 0.3, 0.6, 1.0])
    covariance = (problem.precision + budget.diag()).inverse()
    root = torch.linalg.cholesky(covariance)
    guide = advertising.LinearGuide(problem, runs, full=True).requires_grad_(False)
    guide.weights.copy_(covariance)
    guide.free.copy_(root.tril(-1) + root.diag().log().diag())

    design = budget.repeat(runs, 1, 1).requires_grad_()
    estimate = reparameterized(method, problem, guide, design, outer=500)
    (gradient,) = torch.autograd.grad(estimate.surrogate.sum(), design)
    entropy = float(problem.model.prior["opportunity"].entropy()) * (method == "BA")
    assert_within(mean_and_stderr(estimate.value.detach() + entropy), problem.model.exact_eig(budget))
    assert_within(mean_and_stderr(gradient[:, 0]), covariance.diag() / 2)


def test_pce_has_the_librarys_value_and_gradient_by_both_routes(seed):
    budget = torch.tensor([0.2, 0.8])
    problem = advertising.Advertising(2)
    bound = boed.PCE(10, pooled=False)
    value = boed.estimate(problem.model, budget, bound, outer=20_000, seed=seed)
    slopes = boed.sample_gradients(problem.model, budget, bound, outer=500, repeats=100, seed=seed).design

    design = budget.repeat(2000, 1, 1).requires_grad_()
    by_score = score_function("PCE", problem, None, design, 25, torch.full((2000,), 0.3))
    for estimate in (reparameterized("PCE", problem, None, design, 25), by_score):
        (gradient,) = torch.autograd.grad(estimate.surrogate.sum(), design)
        assert_within(mean_and_stderr(estimate.value.detach()), value)
        assert_within(mean_and_stderr(gradient[:, 0]), mean_and_stderr(slopes))


def test_ace_by_score_has_aces_value(seed):
    problem, runs = advertising.Advertising(2), 200
    guide = advertising.LinearGuide(problem, runs, full=False).requires_grad_(False)
    guide.weights.fill_(0.3)
    design = torch.tensor([0.2, 0.8]).repeat(runs, 1, 1)
    by_score = score_function("ACE", problem, guide, design, 100, torch.zeros(runs))
    plain = reparameterized("ACE", problem, guide, design, 100)
    assert_within(mean_and_stderr(by_score.value), mean_and_stderr(plain.value))


def test_the_sum_over_outcomes_nears_the_exact_eig_and_each_outcome_has_its_own_place(seed):
    problem = death.DeathProcess()
    assert problem.position(problem.outcomes).tolist() == list(range(66))
    values = death.summed_pce(problem, torch.tensor([0.1, 3.0]).repeat(20, 1), 2000)
    assert_within(mean_and_stderr(values), 0.840040)


@pytest.mark.parametrize("method", ["ACE", "PCE", "BA"])
def test_an_ascent_closes_most_of_the_gap_to_the_peak(method, seed):
    ascent, eig = death.ascent(method, runs=10), boed.models.death_process().exact_eig
    before = 0.983271 - eig(ascent.design).mean()
    ascent.run(500, rate=0.03)
    assert 0.983271 - eig(ascent.design).median() < before / 3


def test_a_surrogate_that_grew_in_batches_is_the_gaussian_process_of_all_its_points(seed):
    points, values = torch.rand(2, 9, 3).double(), torch.randn(2, 9).double()
    surrogate = Surrogate(points[:, :2], values[:, :2], lengthscale=0.7, variance=3.0, noise=0.2)
    surrogate.add(points[:, 2:5], values[:, 2:5])
    surrogate.add(points[:, 5:], values[:, 5:])

    def matern(first, second):  # in its general form, with the order 5/2
        scaled = np.maximum(math.sqrt(5) * cdist(first, second) / 0.7, 1e-12)
        return 3.0 * 2**-1.5 / special.gamma(2.5) * scaled**2.5 * special.kv(2.5, scaled)

    new = torch.rand(2, 4, 3).double()
    across = matern(new[1], points[1])
    gain = across @ np.linalg.inv(matern(points[1], points[1]) + 0.2**2 * np.eye(9))
    expected = gain @ values[1].numpy() + 2 * np.sqrt(3.0 - (gain * across).sum(1))
    np.testing.assert_allclose(surrogate.upper_confidence_bound(new)[1], expected, rtol=1e-6)


def test_an_acquisition_climbs_from_its_random_starts(seed):
    line = Coordinates(-1.0, 1.0, 1)
    points = torch.linspace(-1, 1, 9)[None, :, None]
    surrogate = Surrogate(points, 1 - (points[..., 0] - 0.2) ** 2, lengthscale=2.0, variance=1.0, noise=0.01)
    found = torch.cat([surrogate.acquire(line, 1) for _ in range(21)])
    assert abs(found.median() - 0.2) < 0.1 and (found - 0.2).abs().median() < 0.1
