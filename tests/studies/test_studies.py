"""The case studies: their recipes, their scores against independent values, and the committed tables."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate

import boedlib as boed
import studies
from boedlib.checks import assert_below, assert_within
from studies import advertising, death, docking, regression, scoring


@pytest.mark.parametrize("module", [death, regression, docking])
def test_the_rate_is_the_papers_whatever_the_budget(module):
    assert module.paper_settings("PCE")["steps"] == module.PAPER_STEPS["PCE"]
    assert module.paper_settings("PCE")["lr"] == module.paper_settings("PCE", 100)["lr"] == (1e-3, 1e-3)


def test_ranking_score_is_its_integral():
    value = integrate.quad(lambda s: 10 * math.log1p(2 / s**2) * math.exp(-s), 0, math.inf)[0]
    assert float(regression.ranking_score(torch.eye(20))) == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize("regions, first", [(2, 0.25250), (8, 0.42043), (20, 0.46529)])
def test_advertising_errors_are_zero_at_the_optimum_and_one_for_an_even_split(regions, first):
    best = advertising.best_budget(regions)
    assert float(best[0]) == pytest.approx(first, abs=1e-5)
    errors = advertising.errors(torch.stack([best, torch.full_like(best, 0.5)]))
    assert errors["eig_error"].tolist() == pytest.approx([0, 1], abs=1e-9)
    assert errors["design_error"].tolist() == pytest.approx([0, regions * (0.5 - first)], abs=1e-3)


def test_expert_design_follows_the_real_counts():
    scores, counts = docking.expert_design().unique(return_counts=True)
    assert scores.tolist() == docking.LYU["score"].tolist() and docking.LYU["tested"].sum() == 444
    assert np.abs(counts.numpy() - docking.LYU["tested"] * 100 / 444).max() < 1


def test_traps_hold_the_exact_eig(seed):
    model, job = boed.models.death_process(), death.STUDY.jobs(seed=seed)[0]
    designs = torch.tensor([[0.1, 3.0], [1.0, 1.0]])
    loose = scoring.prior_trap(model, designs, job, inner=7, outer=20_000)
    tight = scoring.guided_trap(model, designs, job, boed.ACE(30), outer=5000, steps=30)
    for trap in (loose, tight):
        assert_below((trap["lower"], trap["lower_stderr"]), model.exact_eig(designs), clearly=trap is loose)
        assert_below(model.exact_eig(designs), (trap["upper"], trap["upper_stderr"]))


def test_the_upper_bound_from_the_gap_is_nmc(seed):
    model, job = boed.models.detection(), death.STUDY.jobs(seed=seed)[0]
    design = model.space.sample((1,))
    trap = scoring.prior_trap(model, design, job, inner=3, outer=20_000)
    direct = boed.estimate(model, design[0], boed.NMC(3), outer=40_000, seed=seed + 1)
    assert_within((trap["upper"], trap["upper_stderr"]), direct)


@pytest.mark.filterwarnings("ignore::boedlib.ConvergenceWarning", "ignore::boedlib.SaturationWarning")
@pytest.mark.parametrize("name", ["death", "regression", "advertising", "docking"])
def test_every_method_gives_a_feasible_design(name, seed):
    models = {"death": "death_process", "regression": "regression", "docking": "docking"}
    model = getattr(boed.models, models[name])() if name in models else boed.models.advertising(2)
    study = studies.find(name)
    for job in study.jobs(replicates=2, scale=1e-4, seed=seed, sizes=None if name in models else [2]):
        if job.method != "default":
            found = study.search(job)
            assert found.design.shape == (2, *model.space.shape)
            model.space.check(found.design[1])


@pytest.mark.parametrize("name", studies.NAMES)
def test_committed_tables_come_from_the_current_plan(name):
    table, jobs = studies.load(name), studies.find(name).jobs()
    assert table.groupby("job").size().to_dict() == {job.key: len(job.runs) for job in jobs}
    assert table[["seed", "versions", "hardware", "cpu_seconds"]].notna().all(axis=None)


@pytest.mark.parametrize("name", studies.NAMES)
def test_committed_tables_took_the_papers_steps_at_one_commit(name):
    table = studies.load(name)
    papers = table[table["paper_steps"].notna()]
    assert set(papers["method"]) >= {"ACE", "PCE", "BA"} and (papers["steps"] == papers["paper_steps"]).all()
    assert papers["commit"].nunique() == 1 and table["commit"].str.fullmatch("git:[0-9a-f]+").all()


def test_committed_scores_belong_to_the_committed_designs():
    table = studies.load("death")
    exact = boed.models.death_process().exact_eig(table["design"].tolist())
    np.testing.assert_allclose(exact, table["eig"], atol=1e-6)
    table = studies.load("regression")
    scores = regression.ranking_score(torch.tensor(table["design"].tolist()))
    np.testing.assert_allclose(scores, table["ranking_score"], atol=0.02)


def test_summaries_keep_gaps_and_single_runs_errors():
    table = pd.DataFrame({"method": list("aabcc"), "x": [1, 3, 5, 1, math.nan], "x_stderr": 0.25})
    assert studies.plus_minus(studies.summarize(table, "x"), 2).tolist() == [
        "2.00 ± 1.00",
        "5.00 ± 0.25",
        "nan",
    ]
    with pytest.raises(ValueError, match="prints no"):
        studies.published("ces", "entropy")
