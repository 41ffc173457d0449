"""An experiment's posteriors, against conjugate results, exact sums, quadrature and NUTS.

Particles are correlated, so tolerances count 4 standard errors of a sample an eighth the size of theirs.
"""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

import boedlib as boed
from boedlib.checks import assert_within

TOLERANCE = 4 / math.sqrt(4096 / 8)  # in posterior standard deviations
BOTH = pytest.mark.parametrize("posterior", ["particles", "mean-field"])
UNIT = boed.Box(0.0, 1.0, shape=(1,))


def told(model, observations, seed, **settings):
    experiment = boed.Experiment(model, seed=seed, **settings)
    for design, y in observations:
        experiment.tell(design, y)
    return experiment


def assert_moments(experiment, mean, sd):
    summary = experiment.summary()
    assert np.abs((summary["mean"].to_numpy() - np.asarray(mean)) / np.asarray(sd)).max() < TOLERANCE
    np.testing.assert_allclose(summary["sd"], np.asarray(sd), rtol=TOLERANCE)


def regression(size, noise, count):
    """A linear model, some data, and the exact posterior."""
    prior = {"w": dist.Normal(torch.zeros(size, dtype=torch.float64), 1.0)}
    model = boed.Model(prior, lambda t, x: dist.Normal((t["w"] * x).sum(-1), noise), boed.Box(-1, 1, size))
    x = model.space.sample((count,))
    y = model.outcome(model.prior.sample(), x).sample()
    precision = torch.eye(size) + x.T @ x / noise**2
    mean = torch.linalg.solve(precision, x.T @ y / noise**2)
    return model, list(zip(x, y)), dist.MultivariateNormal(mean, precision_matrix=precision)


@pytest.mark.parametrize(("size", "noise", "count"), [(2, 1e-7, 3), (20, 0.5, 24), (2, 1.0, 400)])
def test_particles_match_a_sharp_a_large_and_a_long_regression(size, noise, count, seed):
    model, observations, exact = regression(size, noise, count)
    experiment = told(model, observations, seed)
    assert_moments(experiment, exact.mean, exact.stddev)
    assert experiment.entropy() == pytest.approx(float(exact.entropy()), abs=0.25 * math.sqrt(size))
    distance = math.sqrt(exact.variance.sum() + 4 * exact.variance[0])
    truth = exact.mean + 2 * exact.stddev * torch.eye(size)[0]
    assert experiment.rmse({"w": truth})["w"] == pytest.approx(distance, rel=TOLERANCE)


def test_particles_keep_a_correlation_and_mean_field_finds_the_conditional_spread(seed):
    model = regression(2, 0.3, 1)[0]
    covariance = np.linalg.inv(np.eye(2) + np.ones((2, 2)) / 0.09)
    mean = covariance @ np.ones(2) / 0.09
    draws = told(model, [([1, 1], 1.0)], seed).sample(4000)["w"]
    assert float(draws.T.corrcoef()[0, 1]) == pytest.approx(covariance[0, 1] / covariance[0, 0], abs=0.03)
    assert_moments(
        told(model, [([1, 1], 1.0)], seed, posterior="mean-field"), mean, [(1 + 1 / 0.09) ** -0.5] * 2
    )


CONJUGATE = {
    "beta": (dist.Beta(2.0, 3.0), lambda p, x: dist.Binomial(50, p), [41, 44], stats.beta(87, 18)),
    "uniform": (dist.Uniform(0.0, 1.0), lambda p, x: dist.Binomial(20, p), [3], stats.beta(4, 18)),
    "gamma in large units": (
        dist.Gamma(2.0, 1e-4),
        lambda rate, x: dist.Poisson(rate * x[..., 0]),
        [130, 122],
        stats.gamma(254, scale=1 / 0.0201),
    ),
    "normal in small units": (
        dist.Normal(0.0, 1e-6),
        lambda mean, x: dist.Normal(mean, 1e-9),
        [2e-6],
        stats.norm(2e-6 / (1 + 1e-6), 1e-9),
    ),
}


@BOTH
@pytest.mark.parametrize("name", CONJUGATE)
def test_conjugate_posteriors(name, posterior, seed):
    prior, likelihood, outcomes, exact = CONJUGATE[name]
    model = boed.Model({"a": prior}, lambda theta, x: likelihood(theta["a"], x), UNIT)
    experiment = told(model, [(0.01, y) for y in outcomes], seed, posterior=posterior)
    assert_moments(experiment, exact.mean(), exact.std())
    assert experiment.entropy() == pytest.approx(exact.entropy(), abs=0.25)
    ends = experiment.summary().loc["a", ["2.5%", "97.5%"]]
    np.testing.assert_allclose(ends, exact.interval(0.95), atol=3 * TOLERANCE * exact.std())


def test_a_mean_field_fit_can_lean_on_a_limit_where_draws_are_rounded(seed):
    prior = {"a": dist.Beta(2.0, 0.05), "b": dist.Normal(0.0, 1.0)}
    model = boed.Model(prior, lambda theta, x: dist.Normal(theta["b"] + theta["a"] * x[..., 0], 1.0), UNIT)
    experiment = told(model, [(0.0, 2.0)], seed, posterior="mean-field")  # which says nothing about a
    exact = stats.beta(2, 0.05)
    assert_moments(experiment, [exact.mean(), 1.0], [exact.std(), math.sqrt(0.5)])


@BOTH
def test_dirichlet_posterior(posterior, seed):
    model = boed.Model({"p": dist.Dirichlet(torch.ones(3))}, lambda t, x: dist.Multinomial(100, t["p"]), UNIT)
    experiment, exact = (
        told(model, [(0.5, [70, 25, 5])], seed, posterior=posterior),
        stats.dirichlet([71, 26, 6]),
    )
    assert_moments(experiment, exact.mean(), exact.var() ** 0.5)
    assert experiment.entropy() == pytest.approx(exact.entropy(), abs=0.25)
    with pytest.raises(ValueError, match="sum to 100"):
        experiment.tell(0.5, [70, 25, 4])


@BOTH
def test_discrete_posterior(posterior, seed):
    observations, exact = [(1.5, 0), (2.5, 1), (2.0, 1)], np.array([0.55, 0.25, 0.15, 0.05])
    for stimulus, y in observations:
        exact *= stats.binom.pmf(y, 2, 0.05 + 0.9 * stats.logistic.cdf(3 * (stimulus - np.arange(4))))
    draws = told(boed.models.detection(), observations, seed, posterior=posterior).sample(20_000)["threshold"]
    np.testing.assert_allclose(draws.bincount(minlength=4) / 20_000, exact / exact.sum(), atol=TOLERANCE / 2)


def test_mixed_parameters_in_variable_selection(seed):
    prior = {"on": dist.Bernoulli(torch.full((6,), 0.3)), "w": dist.Normal(torch.zeros(6), 1.0)}
    model = boed.Model(
        prior, lambda t, x: dist.Normal((t["on"] * t["w"] * x).sum(-1), 0.3), boed.Box(-1, 1, 6)
    )
    x = model.space.sample((10,)).numpy()
    y = x @ [1.5, -1, 0, 0, 0.3, 0] + 0.3 * torch.randn(10).numpy()
    subsets = np.array(list(itertools.product([0, 1], repeat=6)))
    weights = np.array(
        [stats.multivariate_normal(cov=x * on @ x.T + 0.09 * np.eye(10)).pdf(y) for on in subsets]
    )
    weights *= stats.bernoulli(0.3).pmf(subsets).prod(1)
    included = told(model, zip(x, y), seed).summary()["mean"][:6]
    np.testing.assert_allclose(included, weights @ subsets / weights.sum(), atol=TOLERANCE / 2)


def test_an_unbounded_count_far_into_its_tail(seed):
    model = boed.Model({"n": dist.Poisson(5.0)}, lambda t, x: dist.Normal(t["n"], 0.7), UNIT)
    n = np.arange(80)
    exact = stats.poisson.pmf(n, 5) * stats.norm.pdf(30, n, 0.7)
    exact = stats.rv_discrete(values=(n, exact / exact.sum()))
    assert_moments(told(model, [(0.5, 30)], seed), exact.mean(), exact.std())


def test_both_modes_survive(seed):
    model = boed.Model({"a": dist.Normal(0.3, 1.0)}, lambda t, x: dist.Normal(t["a"] ** 2, 0.001), UNIT)
    positive = (told(model, [(0.5, 1.0)] * 2, seed).sample(20_000)["a"] > 0).double().mean()
    assert float(positive) == pytest.approx(stats.logistic.cdf(0.6), abs=TOLERANCE / 2)


def test_outcomes_that_rule_out_every_particle(seed):
    prior = {"top": dist.Pareto(torch.tensor(1.0).double(), 2.0)}
    model = boed.Model(prior, lambda t, x: dist.Uniform(0.0, t["top"]), UNIT)
    experiment, exact = told(model, [(0.5, 0.9)] * 20 + [(0.5, 9.0)], seed), stats.pareto(23, scale=9.0)
    assert_moments(experiment, exact.mean(), exact.std())
    assert experiment.entropy() == pytest.approx(exact.entropy(), abs=0.25)
    with pytest.raises(ValueError, match="impossible"):
        experiment.tell(0.5, -1.0)


def test_a_prior_that_can_only_be_sampled(seed):
    prior = boed.UnnormalizedPrior(lambda shape: {"a": torch.randn(shape)}, None)
    experiment = told(boed.Model(prior, lambda t, x: dist.Normal(t["a"], 0.5), UNIT), [(0.5, 1.5)], seed)
    assert_moments(experiment, 1.2, 0.2**0.5)
    with pytest.raises(ValueError, match="normalised density"):
        experiment.entropy()


def test_a_hierarchical_pyro_model_with_a_nuisance_parameter(seed):
    def program(design):
        with pyro.plate_stack("batch", design.shape[:-1]):
            group = pyro.sample("group", dist.Normal(0.0, 1.0))
            member = pyro.sample("member", dist.Normal(group, 0.5))
            return pyro.sample("y", dist.Normal(member * design[..., 0], 0.2))

    model = boed.from_pyro(program, "y", "group", UNIT)
    covariance = np.linalg.inv(np.linalg.inv([[1, 1], [1, 1.25]]) + np.diag([0, 25]))
    experiment = told(model, [(1.0, 2.0)], seed)
    assert_moments(experiment, covariance @ [0, 50], np.diag(covariance) ** 0.5)
    model.space.check(experiment.ask(steps=40, screen=8, starts=1, outer=32))
    with pytest.raises(TypeError, match="independent"):
        boed.Experiment(model, posterior="mean-field")


def test_both_posteriors_against_nuts(seed):
    """A logistic regression with balanced doses, whose two parameters are nearly independent."""
    doses, hits = torch.tensor([-1.0, -0.5, 0.5, 1.0]), torch.tensor([3.0, 7.0, 14.0, 16.0])
    prior = {"a": dist.Normal(0.0, 1.0), "b": dist.LogNormal(0.0, 0.7)}

    def program():
        a, b = (pyro.sample(name, factor) for name, factor in prior.items())
        pyro.sample("y", dist.Binomial(20, logits=a + b * doses).to_event(1), obs=hits)

    mcmc = MCMC(NUTS(program, max_tree_depth=3), num_samples=600, warmup_steps=100, disable_progbar=True)
    mcmc.run()
    model = boed.Model(
        prior, lambda t, x: dist.Binomial(20, logits=t["a"] + t["b"] * x[..., 0]), boed.Box(-1, 1, 1)
    )
    for posterior in ("particles", "mean-field"):
        summary = told(model, zip(doses, hits), seed, posterior=posterior).summary()
        for name, chain in mcmc.get_samples().items():
            tolerance = math.hypot(4 / math.sqrt(mcmc.diagnostics()[name]["n_eff"]), TOLERANCE)
            assert abs(summary["mean"][name] - chain.mean()) < tolerance * chain.std()
            assert summary["sd"][name] == pytest.approx(float(chain.std()), rel=tolerance)


def test_particles_on_ces_against_importance_sampling(seed):
    model = boed.models.ces()
    observations = [([3.9, 0, 0.2, 0, 1, 0.3], 0.97), ([60, 20, 10, 20, 30, 50], 0.0)]
    theta = model.prior.sample((1_000_000,))
    terms = (model.log_likelihood(torch.tensor(y).double(), theta, x) for x, y in observations)
    weights = sum(terms).softmax(0)
    draws = told(model, observations, seed).sample(20_000)
    tolerance = math.hypot(4 * weights.norm(), TOLERANCE)
    for feature in (lambda t: t["rho"], lambda t: t["alpha"][:, 0], lambda t: t["u"].log()):
        assert abs(weights @ feature(theta) - feature(draws).mean()) < tolerance * feature(draws).std()


def test_a_signal_far_smaller_than_its_offset(seed):
    model = boed.Model({"a": dist.Normal(0.0, 1.0)}, lambda t, x: dist.Normal(1e7 + t["a"], 0.1), UNIT)
    assert_moments(told(model, [(0.5, 1e7 + 0.4)] * 10, seed), 400 / 1001, 1001**-0.5)


def test_a_refined_posterior_has_fresh_draws_and_the_conjugate_density(seed):
    model = boed.Model({"rate": dist.Gamma(2.0, 1.0)}, lambda t, x: dist.Poisson(t["rate"]), UNIT)
    posterior, exact = (
        told(model, [(0.5, 7), (0.5, 0)], seed).posterior.refined(),
        stats.gamma(9, scale=1 / 3),
    )
    assert posterior.normalized and len(posterior.sample((20_000,))["rate"].unique()) > 3 * 4096
    rates = torch.tensor([1.0, 3.0, 6.0])
    np.testing.assert_allclose(posterior.log_prob({"rate": rates}), exact.logpdf(rates), atol=0.01)


def test_a_refined_posterior_does_not_claim_a_constant_that_it_cannot_find(seed):
    prior = {"w": dist.Normal(torch.zeros(2), 1.0)}
    ring = boed.Model(prior, lambda t, x: dist.Normal(t["w"].norm(dim=-1), 0.001), UNIT)
    assert not told(ring, [(0.5, 1.0)], seed).posterior.refined().normalized


def test_the_number_of_particles_does_not_cap_the_eig(seed):
    prior = {"w": dist.Normal(torch.zeros(4), 1.0)}
    model = boed.Model(prior, lambda t, x: dist.Normal(t["w"] * x, 1.0), boed.Box(0, 200, (1,)))
    problem = model.with_prior(told(model, [([1], [0] * 4)], seed).posterior)
    result = boed.evaluate(problem, [200], outer=2000, seed=seed)
    for bound in (result.lower, result.upper):
        assert_within(bound, 2 * math.log1p(200**2 / 2))
