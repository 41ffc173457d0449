"""CES's batch of participants, against SciPy and closed forms."""

import dataclasses
import math
import shutil

import pytest
import torch
from scipy import integrate, optimize, stats

import boedlib as boed
from boedlib.checks import assert_within, mean_and_stderr
from studies import ces
from studies.algorithms.ces import CES, LIMIT, PRIOR, BestOfEight, Marginal, Refit
from studies.panel import MODEL, Beliefs, Panel

FREE = torch.stack([PRIOR, torch.tensor([3.0, 1.0, 1.0, 2.0, 3.0, 2.0, -1.0], dtype=torch.float64)])


def job(method, runs, **changes):
    return dataclasses.replace(ces.STUDY.jobs(methods=[method])[0], runs=range(runs), **changes)


def test_beliefs_have_scipys_density_and_entropy(seed):
    a, b, *weights = FREE[1, :5].exp().tolist()
    factors = {
        "rho": stats.beta(a, b, loc=0.01, scale=0.99),
        "alpha": stats.dirichlet(weights),
        "u": stats.lognorm(FREE[1, 6].exp().item(), scale=FREE[1, 5].exp().item()),
    }
    beliefs = Beliefs(FREE[1])
    theta = beliefs.sample()
    expected = sum(factor.logpdf(theta[name].numpy()) for name, factor in factors.items())
    assert float(beliefs.log_prob(theta)) == pytest.approx(expected)
    assert float(beliefs.entropy()) == pytest.approx(sum(factor.entropy() for factor in factors.values()))
    assert float(Beliefs(PRIOR).log_prob(theta)) == pytest.approx(float(MODEL.prior.log_prob(theta)))


def test_each_run_draws_from_its_own_participants_beliefs(seed):
    log_u = Panel(FREE, each=2).sample((4, 4000))["u"].log()
    assert_within(mean_and_stderr(log_u.T), [1.0, 1.0, 2.0, 2.0])
    problem = CES(2, each=2)
    problem.follow(FREE)
    assert_within(mean_and_stderr(problem.prior((4, 1000))[2].T), [1.0, 1.0, 2.0, 2.0])


def test_the_likelihood_of_a_logit_is_the_librarys_far_into_both_tails(seed):
    problem = CES(1, each=1)
    designs = MODEL.space.sample((1, 2000)) * torch.rand(1, 2000, 1) ** 4
    theta = tuple(value.double() for value in problem.prior((1, 2000)))
    y = MODEL.outcome(MODEL.prior.sample((1, 2000)), designs).sample()
    censored = y.logit().abs() > LIMIT - 1e-6
    logits = torch.where(censored, LIMIT * y.logit().sign(), y.logit())
    named = {"rho": 0.01 + 0.99 * theta[0][..., 0], "alpha": theta[1], "u": theta[2].exp()}
    expected = MODEL.log_likelihood(y, named, designs) + (y * (1 - y)).log() * ~censored
    assert expected[censored].min() < -1000 and not censored.all()
    torch.testing.assert_close(CES.log_likelihood(logits, theta, designs), expected, rtol=1e-5, atol=1e-4)


def test_the_marginal_is_a_distribution(seed):
    marginal = Marginal(1).double().requires_grad_(False)
    marginal.free.copy_(torch.tensor([5.0, 2.0, 0.3, 0.0, -1.0])[:, None, None])

    def density(logit):
        return float(marginal(torch.tensor(logit, dtype=torch.float64)).exp())

    assert density(-LIMIT) + integrate.quad(density, -LIMIT, LIMIT)[0] + density(LIMIT) == pytest.approx(1)


def test_a_refit_reaches_the_best_log_normal(seed):
    """With equal baskets a logit is N(0, (0.005 u)²), so the evidence lower bound has a closed form."""
    logits = torch.tensor([0.04, -0.08, 0.02], dtype=torch.float64)

    def loss(point):
        mean, variance = point[0], math.exp(2 * point[1])
        misfit = float((logits / 0.005).square().sum()) / 2 * math.exp(2 * variance - 2 * mean)
        return 3 * mean + misfit + (variance + (mean - 1) ** 2) / 18 - point[1]

    designs, responses = torch.full((3, 30, 6), 50.0).double(), logits.sigmoid()[:, None].expand(3, 30)
    fitted = Refit(job("random", 30, scale=0.3), questions=5)(FREE[1].repeat(30, 1), designs, responses)
    best = optimize.minimize(loss, [2.0, -1.0]).x
    # A constant rate leaves each fit jittering by a few of its steps of 0.04.
    assert fitted[:, 5:].mean(0).tolist() == pytest.approx(best, abs=0.08)
    assert fitted[:, :5].mean(0).abs().max() < 0.08  # the answers say nothing of rho and alpha


@pytest.mark.book
@pytest.mark.skipif(not shutil.which("g++"), reason="compiling needs g++")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_compiled_ascent_takes_the_plain_steps_and_follows_new_beliefs(seed):
    designs = []
    for compiled in (False, True):
        ask = BestOfEight(job("PCE", 2, steps=20, compiled=compiled))
        for beliefs in (FREE, FREE.flip(0)):
            with boed.seeded(seed):
                ask(beliefs)
            designs.append(ask.logits.detach().clone())
        assert (ask.ascent.gradients != ask.ascent._gradients) == compiled
    # Adam's first steps follow the gradient's sign, which rounding can flip where it is nearly zero.
    assert (torch.stack(designs[2:]) - torch.stack(designs[:2])).abs().median() < 1e-4
    assert (designs[0] - designs[1]).abs().median() > 1e-3
