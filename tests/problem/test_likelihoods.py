"""Less usual likelihoods give the right answer, or an error that names the cause."""

import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import stats
from torch.distributions import AffineTransform

import boedlib as boed
from boedlib.checks import assert_within

UNIT, STANDARD = boed.Box(0.0, 1.0), {"a": dist.Normal(0.0, 1.0)}
A, PAIR = stats.norm.ppf((np.arange(1000) + 0.5) / 1000)[:, None], torch.tensor([1.0, 2.0])
COUNTS, EDGES = np.arange(11), np.linspace(-6, 6, 1201)


def information(table):
    """The EIG, from the probability of each outcome (columns) at equally likely parameters (rows)."""
    return stats.entropy(table.mean(0)) - stats.entropy(table, axis=1).mean()


def even_mixture(components):
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(components.batch_shape)), components)


def binomials(a):
    return even_mixture(dist.Binomial(10, logits=a[..., None] * PAIR))


def uniforms(a):
    return even_mixture(dist.Uniform(a[..., None] - PAIR, a[..., None] + PAIR))


def half_normal(a):
    return boed.Censored(dist.HalfNormal(a.exp()), high=2.0)


@pytest.mark.parametrize(
    ("family", "table"),
    [
        (binomials, sum(stats.binom.pmf(COUNTS, 10, stats.logistic.cdf(k * A)) for k in (1, 2)) / 2),
        (uniforms, np.diff(sum(stats.uniform.cdf(EDGES, A - k, 2 * k) for k in (1, 2))) / 2),
        (half_normal, np.diff(stats.halfnorm.cdf(EDGES[600:801], scale=np.exp(A)), append=1)),
    ],
    ids=range(3),
)
def test_mixtures_and_folded_readings_give_the_eig_of_a_grid(family, table, seed):
    model = boed.Model(STANDARD, lambda theta, x: family(theta["a"] * x), UNIT)
    assert_within(boed.estimate(model, 1.0, boed.PCE(511), outer=1000, seed=seed), information(table))
    assert model.traits.moving_support == (family is uniforms)


@pytest.mark.parametrize(
    ("readings", "limits", "masses"),
    [
        (dist.Weibull(2.0, 2.0), (-1, 2), (0, np.exp(-1))),
        (dist.Kumaraswamy(2.0, 2.0), (-1, 2), (0, 0)),
        (dist.Pareto(1.0, 2.0), (0.5, 2), (0, 0.25)),
        (dist.TransformedDistribution(dist.Exponential(1.0), AffineTransform(6.0, 1.0)), (None, 5), (0, 1)),
    ],
    ids=range(4),
)
def test_a_limit_outside_the_support_has_no_mass_or_all_of_it(readings, limits, masses):
    assert boed.Censored(readings, *limits).log_tails().exp().tolist() == pytest.approx(masses)


@pytest.mark.parametrize(
    ("family", "y", "exact"),
    [
        (lambda a: dist.Poisson(a.exp()), 3.0, lambda a: stats.poisson.logpmf(3, np.exp(a))),
        (
            lambda a: dist.Multinomial(5, logits=a * PAIR),
            [2.0, 3.0],
            lambda a: stats.binom.logpmf(3, 5, stats.logistic.cdf(a)),
        ),
    ],
)
def test_a_loop_joins_families_that_have_plain_settings(family, y, exact):
    model = boed.Model(STANDARD, lambda theta, x: family(theta["a"] * x), UNIT, vectorized=False)
    a = torch.tensor([-1.0, 0.5, 2.0])
    np.testing.assert_allclose(model.log_likelihood(torch.tensor(y), {"a": a}, 1.0), exact(a.numpy()), 1e-5)


def test_a_masked_likelihood_is_refused():
    def likelihood(theta, x):
        return dist.Normal(theta["a"][..., None] * PAIR, 1.0).mask(PAIR > 1).to_event(1)

    with pytest.raises(ValueError, match=r"Remove \.mask"):
        boed.estimate(boed.Model(STANDARD, likelihood, UNIT), 1.0, boed.BA())


@pytest.mark.parametrize("bound", [boed.PCE(), boed.ACE()], ids=repr)
def test_a_weight_of_zero_is_named(bound):
    model = boed.Model(STANDARD, lambda t, w: dist.Normal(t["a"][..., None] / PAIR, w**-0.5), boed.Simplex(2))
    with pytest.raises(ArithmeticError, match=r"whatever the parameters. Its entries \[1\] are zero"):
        boed.estimate(model, [1, 0], bound, seed=0)


@pytest.mark.parametrize("edge", [0, 3])
def test_the_parameters_that_break_a_simulator_are_named(edge):
    model = boed.Model.from_simulator(
        STANDARD, lambda t, x: (t["a"] + edge).sqrt() + torch.randn_like(x), UNIT
    )
    with pytest.raises(ArithmeticError, match="simulator's outcome is NaN.*such as a=") as caught:
        boed.estimate(model, 1.0, boed.BA(), seed=0)
    assert float(str(caught.value).split("a=")[1].split(". ")[0]) < -edge
