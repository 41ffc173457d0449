"""Priors as people have them: from SciPy, as draws, and in a laboratory's own large units."""

import warnings

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from laboratory import assert_posterior
from scipy import stats

import boedlib as boed
from boedlib.checks import assert_within, mean_and_stderr

QUANTILES = stats.norm(1, 0.3).ppf((np.arange(4000) + 0.5) / 4000)
WIDE = np.linspace(-1, 3, 8000)


def line(prior, noise=0.3):
    return boed.Model(prior, lambda theta, x: dist.Normal(theta["a"] * x, noise), boed.Box(0.0, 1.0))


@pytest.mark.parametrize(
    "prior",
    [
        {"a": stats.norm(1, 0.3)},
        {"a": stats.truncnorm(-6, 6, loc=1, scale=0.3)},
        {"a": QUANTILES},
        {"a": QUANTILES, "b": stats.beta(2, 2)},
        {"a": dist.Empirical(torch.tensor(WIDE), torch.tensor(stats.norm(1, 0.3).logpdf(WIDE)))},
        {"a": dist.Empirical(torch.tensor(QUANTILES).float(), torch.zeros(4000)), "b": dist.Normal(0.0, 1.0)},
        pd.DataFrame({"a": QUANTILES}),
        boed.Draws(pd.DataFrame({"a": WIDE}), pd.Series(stats.norm(1, 0.3).pdf(WIDE)).sort_values()),
    ],
    ids=range(8),
)
def test_each_form_of_a_normal_prior_gives_the_closed_form(prior, seed):
    model = line(prior)
    assert_within(boed.estimate(model, 1.0, boed.PCE(511), outer=2000, seed=seed), 0.5 * np.log(2))
    experiment = boed.Experiment(model, seed=seed)
    experiment.tell_many([1, 1, 1], [1.3, 1.5, 1.4])
    assert_posterior(experiment, (1.3, 0.15))
    assert experiment.ask() > 0.9


@pytest.mark.parametrize(
    "frozen",
    [stats.gamma(3, loc=1), stats.weibull_max(2), stats.beta([2, 3], 2), stats.t(5), stats.poisson(3)],
)
def test_a_scipy_prior_has_its_own_draws_and_density(frozen, seed):
    prior = boed.Model({"a": frozen}, lambda t, x: dist.Normal(x, 1.0), boed.Box(0, 1)).prior
    draws = prior.sample((4000,))["a"]
    assert_within(mean_and_stderr(draws), frozen.mean())
    expected = (frozen.logpmf if frozen.dist.name == "poisson" else frozen.logpdf)(draws.double().numpy())
    np.testing.assert_allclose(prior.log_prob({"a": draws}), expected.reshape(4000, -1).sum(1), atol=1e-5)


def test_a_guide_learns_through_a_scipy_density(seed):
    model, a = line({"a": stats.norm(1, 0.3)}), torch.tensor([0.4, 1.9], requires_grad=True)
    torch.testing.assert_close(
        torch.autograd.grad(model.prior.log_prob({"a": a}).sum(), a)[0], (1 - a) / 0.09
    )
    assert_within(boed.estimate(model, 1.0, boed.ACE(), steps=50, outer=2000, seed=seed), 0.5 * np.log(2))


@pytest.mark.parametrize("joint", [True, False])
def test_correlations_are_kept(joint, seed):
    frozen = stats.multivariate_normal([0, 0], [[1, -0.9], [-0.9, 1]])
    draws = frozen.rvs(50_000, seed)
    prior = boed.Draws(pd.DataFrame(draws, columns=["a", "b"])) if joint else {"both": frozen}

    def likelihood(theta, x):
        return dist.Normal(x * (theta["a"] + theta["b"] if joint else theta["both"].sum(-1)), 0.5)

    model = boed.Model(prior, likelihood, boed.Box(0, 1))
    assert_within(boed.estimate(model, 1, boed.PCE(511), outer=2000, seed=seed), 0.5 * np.log1p(0.2 / 0.25))


def test_an_experiment_on_draws_warns_when_few_count(tmp_path):
    few = np.repeat(QUANTILES[::20], 50)  # copies add nothing
    experiment = boed.Experiment(line({"a": few}, 0.03), seed=0)
    with warnings.catch_warnings(action="error"):
        experiment.tell(0.05, 0.05)
    with pytest.warns(boed.ConvergenceWarning, match="of 200.*more draws, or fit a distribution"):
        experiment.tell(1.0, 1.2)
    weights = stats.norm.pdf(0.05, 0.05 * few, 0.03) * stats.norm.pdf(1.2, few, 0.03)
    assert experiment.summary()["mean"].item() == pytest.approx(np.average(few, weights=weights), abs=1e-5)

    experiment.save(tmp_path / "run.json")
    with pytest.warns(boed.ConvergenceWarning):
        assert (
            boed.Experiment.load(tmp_path / "run.json", experiment.model)
            .summary()
            .equals(experiment.summary())
        )
    for prior in (QUANTILES, stats.norm(*stats.norm.fit(few))):
        with warnings.catch_warnings(action="error"):
            boed.Experiment.load(tmp_path / "run.json", line({"a": prior}, 0.03)).summary()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: boed.Draws(QUANTILES), "named columns"),
        (lambda: boed.Draws({}), "one or more"),
        (lambda: boed.Draws({"a": [1, 2], "b": [1]}), "one length"),
        (lambda: boed.Draws(pd.DataFrame({"a": [1, None]})), "row 1, column 'a'"),
        (lambda: boed.Draws({"a": [1, 2]}, [-1, -2]), "log weights"),
        (lambda: line({"a": [0, 1]}), "arrays of draws"),
        (lambda: line({"a": stats.norm}), "frozen"),
        (lambda: line({"a": stats.norm(0, -1)}), "invalid"),
        (lambda: line({"a": stats.poisson(3, loc=0.5)}), "Add its loc"),
        (lambda: line({"a": dist.Normal(torch.zeros(1), 1.0).mask(False).to_event(1)}), "mask"),
    ],
)
def test_a_bad_prior_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize(
    "prior",
    [
        {"a": dist.Categorical(torch.tensor([0.5, 0.3, 0.2]))},
        {"a": stats.rv_discrete(values=([0, 1, 2], [0.5, 0.3, 0.2]))(), "b": dist.Normal(0.0, 1.0)},
        boed.Draws({"a": [0] * 5 + [1] * 3 + [2] * 2}),
    ],
    ids=range(3),
)
def test_a_discrete_parameter_gets_a_probability_for_each_value(prior, seed):
    experiment = boed.Experiment(line(prior, 0.8), seed=seed)
    experiment.tell(1, 1.6)
    exact = np.array([0.5, 0.3, 0.2]) * stats.norm.pdf(1.6, [0, 1, 2], 0.8)
    exact /= exact.sum()
    found = experiment.summary().loc["a", ["P(0)", "P(1)", "P(2)"]]
    assert_within(found.to_numpy(), exact, (exact * (1 - exact) / 1000) ** 0.5)


def dip(centre, frequency):
    return 1 - 0.15 / (1 + ((frequency - centre) / 1e3) ** 2)


def resonance(kind):
    low, high = 2.87e9 - 2e4, 2.87e9 + 2e4

    def program(f):
        with pyro.plate_stack("batch", f.shape):
            pyro.sample("y", dist.Normal(dip(pyro.sample("centre", dist.Uniform(low, high)), f), 0.01))

    if kind == "pyro":
        return boed.from_pyro(program, "y", "centre", boed.Box(low, high))
    prior = {"centre": dist.Uniform(low, high) if kind == "torch" else stats.uniform(low, 4e4)}
    return boed.Model(prior, lambda t, f: dist.Normal(dip(t["centre"], f), 0.01), boed.Box(low, high))


@pytest.mark.parametrize("kind", ["torch", "scipy", "pyro"])
def test_a_narrow_line_at_a_high_frequency_is_resolved(kind, seed):
    truth, grid = 2.87e9 + 3333, 2.87e9 + np.arange(-2e4, 2e4)
    frequencies = truth + np.array([-600, 600] * 5)
    y = np.random.default_rng(seed).normal(dip(truth, frequencies), 0.01)
    experiment = boed.Experiment(resonance(kind), seed=seed)
    experiment.tell_many(frequencies, y)
    weights = stats.norm.pdf(y, dip(grid[:, None], frequencies), 0.01).prod(1)
    mean = np.average(grid, weights=weights)
    deviation = np.average((grid - mean) ** 2, weights=weights) ** 0.5
    assert_posterior(experiment, (mean, deviation))
    assert 20 < deviation < 60  # float32 moves in steps of 256 Hz here


@pytest.mark.parametrize(
    ("prior", "log_size"),
    [
        ({"a": stats.norm()}, np.inf),
        ({"a": np.repeat(QUANTILES, 2)}, np.log(4000)),
        ({"a": QUANTILES, "b": stats.norm()}, np.log(4000)),
        (boed.Draws({"a": [0.1, 0.2, 0.3]}, [2, 1, 1]), 1.5 * np.log(2)),
        ({"a": [0, 1, 1, 2]}, np.inf),
        ({"a": dist.Empirical(torch.arange(9.0), torch.zeros(9)), "b": stats.norm()}, np.log(9)),
    ],
    ids=range(6),
)
def test_a_table_of_draws_knows_how_much_it_can_teach(prior, log_size):
    assert line(prior).prior.log_size == pytest.approx(log_size)


def test_chains_are_joined_wherever_their_dimensions_lie(seed):
    xr = pytest.importorskip("xarray")
    a = np.random.default_rng(seed).permutation(QUANTILES).reshape(4, 1000)
    fit = xr.Dataset({"a": (("chain", "draw"), a), "v": (("entry", "draw", "chain"), [a.T, 2 * a.T])})
    columns = {"a": fit["a"], "v": fit["v"], "b": stats.norm()}
    for prior in (boed.Draws(fit), fit, fit.stack(sample=("chain", "draw")), columns):
        model = line(prior)
        theta = model.prior.sample((50,))
        torch.testing.assert_close(theta["v"], theta["a"][:, None] * torch.tensor([1, 2]))
        assert_within(boed.estimate(model, 1.0, boed.PCE(255), outer=1000, seed=seed), 0.5 * np.log(2))

    tilted = boed.Draws(fit, np.exp(fit["a"]).T)  # which moves a normal's mean by its variance
    assert_within(mean_and_stderr(tilted.sample((2000,))["a"]), 1.09)
    assert list(boed.Draws(fit[["a"]].to_dataframe().reset_index()).shapes) == ["a"]
    with pytest.raises(TypeError, match="idata.posterior"):
        boed.Draws({"posterior": fit, "prior": fit})
    with pytest.raises(ValueError, match="several rows for each draw"):
        boed.Draws(fit.to_dataframe())


@pytest.mark.parametrize(
    ("frozen", "mean"),
    [
        (stats.bernoulli(0.25, loc=-0.5), -0.25),
        (stats.rv_discrete(values=([0, 0.5, 2], [0.2, 0.3, 0.5])), 1.15),
        (stats.rv_discrete(values=([0, 1, 5], [0.2, 0.3, 0.5])), 2.8),
        (stats.vonmises(4, loc=3), 3),
        (stats.wrapcauchy(0.3, loc=3), 3 + np.pi),
        (stats.exponnorm(1.5), 1.5),
    ],
    ids=range(6),
)
def test_plain_and_stratified_draws_follow_one_distribution(frozen, mean, seed):
    prior = line({"a": frozen}).prior
    for sample in (prior.sample, prior.stratified()):
        assert_within(mean_and_stderr(sample((2000,))["a"]), mean)


def test_a_prior_on_two_fractions_has_one_bit_to_give(seed):
    model = line({"a": stats.bernoulli(0.5, loc=-0.5)}, 0.05)
    assert_within(boed.estimate(model, 1.0, boed.PCE(1023), outer=500, seed=seed), np.log(2))
    assert model.prior.log_size == np.inf


def test_quantiles_with_no_formula_are_not_sought_one_by_one(monkeypatch):
    prior = line({"a": stats.exponnorm(1.5)}).prior
    monkeypatch.setattr(prior["a"].frozen, "ppf", None)
    assert prior.stratified()((64,))["a"].shape == (64,)


def test_the_density_of_an_angle_counts_one_turn(seed):
    angle, y = np.linspace(-np.pi, np.pi, 400), np.linspace(-12, 12, 600)
    weights = np.exp(np.cos(angle)) / np.exp(np.cos(angle)).sum()
    marginal = stats.norm.pdf(y[:, None], angle, 2) @ weights
    exact = -(marginal * np.log(marginal)).sum() * (y[1] - y[0]) - stats.norm(0, 2).entropy()
    model = line({"a": dist.VonMises(0.0, 1.0)}, 2.0)
    assert model.prior.supports["a"].upper_bound == np.pi
    assert_within(boed.estimate(model, 1.0, boed.VNMC(), steps=20, outer=4000, seed=seed), exact)
