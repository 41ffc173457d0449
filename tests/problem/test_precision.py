"""A model works in float32 only if that gives the answers of float64, however it is written down."""

import warnings

import numpy as np
import pyro
import pytest
import torch
from laboratory import assert_posterior
from pyro.distributions import Binomial, Gamma, MultivariateNormal, Normal, Poisson
from scipy import stats

import boedlib as boed
from boedlib.checks import assert_within

UNIT, STANDARD = boed.Box(0.0, 1.0), {"a": Normal(0.0, 1.0)}
QUANTILES = stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
DATE = 2459000.6


def offset(theta, x):
    return Normal(1e7 + theta["a"] * x, 1.0)


def from_a_million(theta, x):
    return Normal((theta["a"] - 1e6 * (theta["a"] > 1e5)) * x, 0.01)


def program(prior, likelihood):
    def model(x):
        with pyro.plate_stack("batch", x.shape):
            pyro.sample("y", likelihood({"a": pyro.sample("a", prior())}, x))

    return boed.from_pyro(model, "y", None, UNIT)


def hierarchy():
    return Normal(pyro.sample("centre", Normal(DATE, 0.006)), 0.008)


# In each of these the signal is as large as the noise, so the EIG at x = 1 is log(2) / 2.
DELICATE = {
    "offset": lambda: boed.Model(STANDARD, offset, UNIT),
    "hidden offset": lambda: boed.Model(STANDARD, lambda t, x: Normal(1e7 + t["a"] * x - 1e7, 1.0), UNIT),
    "poisson": lambda: boed.Model(STANDARD, lambda t, x: Poisson(3e6 + 3e6**0.5 * t["a"] * x), UNIT),
    "binomial": lambda: boed.Model(STANDARD, lambda t, x: Binomial(10**6, 0.5 + 5e-4 * t["a"] * x), UNIT),
    "gamma": lambda: boed.Model(STANDARD, lambda t, x: Gamma(1e6, 1e6 + 1e3 * t["a"] * x), UNIT),
    "tiny": lambda: boed.Model({"a": stats.norm(0, 1e-50)}, lambda t, x: Normal(t["a"] * x, 1e-50), UNIT),
    "huge": lambda: boed.Model({"a": stats.norm(0, 1e25)}, lambda t, x: Normal(t["a"] * x, 1e25), UNIT),
    "draws": lambda: boed.Model({"a": 1e6 + 0.01 * QUANTILES, "b": stats.norm()}, from_a_million, UNIT),
    "with_prior": lambda: boed.Model(STANDARD, from_a_million, UNIT).with_prior({"a": stats.norm(1e6, 0.01)}),
    "pyro": lambda: program(lambda: Normal(0.0, 1.0), offset),
    "pyro hierarchy": lambda: program(hierarchy, lambda t, x: Normal((t["a"] - DATE) * x, 0.01)),
    "pyro with_prior": lambda: program(lambda: Normal(0.0, 1.0), from_a_million).with_prior(
        {"a": Normal(torch.tensor(1e6).double(), 0.01)}
    ),
}


@pytest.mark.parametrize("name", DELICATE)
def test_a_signal_that_float32_would_round_away_is_kept(name, seed):
    with warnings.catch_warnings(action="error"):
        found = boed.estimate(DELICATE[name](), 1.0, boed.PCE(255), outer=2000, seed=seed)
    assert_within(found, np.log(2) / 2)
    assert torch.get_default_dtype() == torch.float32


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(("size", "dtype"), [(1.0, torch.float32), (1e9, torch.float64)])
def test_simulators_and_loops_choose_alike(size, dtype, vectorized):
    def likelihood(theta, x):
        return Normal(size + theta["a"] * x, 0.1)

    def simulate(theta, x):
        return likelihood(theta, x).sample()

    for model in (
        boed.Model(STANDARD, likelihood, UNIT, vectorized=vectorized),
        boed.Model.from_simulator(STANDARD, simulate, UNIT, vectorized=vectorized),
        boed.Model.from_simulator(STANDARD, lambda t, x: simulate(t, x) - size, UNIT, vectorized=vectorized),
    ):
        assert model.traits.dtype == dtype


@pytest.mark.parametrize("name", ["advertising", "death_process", "docking", "regression"])
def test_ordinary_models_stay_in_float32(name):
    assert getattr(boed.models, name)().traits.dtype == torch.float32


def test_a_posterior_resolves_readings_with_a_large_offset(seed):
    model = boed.Model(STANDARD, lambda t, x: Normal(1e7 + t["a"] * x, 0.1), UNIT)
    experiment = boed.Experiment(model, seed=seed)
    experiment.tell_many([1.0] * 10, [1e7 + 0.4] * 10)
    assert_posterior(experiment, (0.4 * 1000 / 1001, 1001**-0.5))


def test_a_prior_keeps_the_digits_that_it_was_given(seed):
    joint = stats.multivariate_normal([DATE, 0], np.diag([1e-4, 1]))
    scipy_form = boed.Model({"a": joint}, lambda t, x: Normal(t["a"][..., 1] * x, 1.0), UNIT)
    pyro_form = program(lambda: Normal(DATE, 0.01), lambda t, x: Normal(x, 1.0))
    for draws in (scipy_form.prior.sample((400,))["a"][:, 0], pyro_form.prior.sample((400,))["a"]):
        assert_within(draws.mean(), DATE, 0.01 / 20)


def test_a_quadratic_over_a_wide_range_gets_a_good_design(seed):
    def likelihood(theta, x):
        return Normal(sum(theta["w"][..., [power]] * x**power for power in range(3)), 1.0)

    def eig(x):
        return np.log1p(np.linalg.svd(np.vander(x, 3), compute_uv=False) ** 2).sum() / 2

    model = boed.Model({"w": Normal(torch.zeros(3), 1.0)}, likelihood, boed.Box(0, 1000, 6))
    assert eig(boed.optimize(model, seed=seed).design.numpy()) > eig([0.0, 500, 1000] * 2) - 0.2


@pytest.mark.parametrize(
    ("prior", "mean", "message"),
    [
        (Normal(torch.zeros(1), 1.0), lambda a: 1e7 + a @ torch.ones(1), "own tensors"),
        (Normal(0.0, 1.0), lambda a: (1e7 + a).float(), "own tensors"),
        (Normal(DATE, 0.01), lambda a: a - DATE, "holds 2459000.5 in float32"),
    ],
)
def test_digits_that_cannot_be_saved_get_a_warning(prior, mean, message):
    with pytest.warns(UserWarning, match=message):
        boed.Model({"a": prior}, lambda t, x: Normal(mean(t["a"]), 0.1), UNIT).prior.sample()


def test_a_covariance_in_float32_gets_a_warning_and_not_a_crash():
    def likelihood(theta, x):
        return MultivariateNormal(1e7 + theta["a"][..., None] * torch.ones(2), torch.eye(2))

    with pytest.warns(UserWarning, match="own tensors"):
        assert boed.Model(STANDARD, likelihood, UNIT).traits.dtype == torch.float32
