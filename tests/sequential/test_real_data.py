"""Past and incomplete data: tables of runs, gaps, runs outside the space, and files that hold them."""

import io
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from laboratory import (
    SOLVENTS,
    TIMES,
    Z,
    assert_posterior,
    decay,
    decay_moments,
    dosing,
    moments,
    rows,
    solvents,
)
from scipy import special, stats

import boedlib as boed
from boedlib.sequential import mean_field

FIXTURE = Path(__file__).parents[1] / "fixtures" / "experiment-v2.json"  # users have such files: keep it
MASKED = np.ma.masked_equal([0.6, -1, 0.1], -1)
SHEET = "dose,solvent,y\n1,water,1.2\n2,oil,3.5\n4,water,4.9\n"
CLEAN = [[1, 0, 1.2], [2, 1, 3.5], [4, 0, 4.9]]


@pytest.mark.parametrize(
    ("y", "skipna"),
    [
        (MASKED, False),
        (list(MASKED), False),
        ([0.6, math.nan, 0.1], True),
        ((0.6, None, 0.1), True),
        (pd.Series([0.6, pd.NA, 0.1]), True),
        (pd.Series([0.6, None, 0.1], dtype="Float64"), True),
        (["0.6", " ", "0.1"], True),
    ],
)
def test_a_missing_reading_is_left_out(y, skipna, seed):
    one, many = (boed.Experiment(decay(), seed=seed) for _ in range(2))
    if skipna:
        with pytest.raises(ValueError, match="skipna=True"):
            one.tell(TIMES, y)
        with pytest.raises(ValueError, match="Row 0, column 1.*skipna=True"):
            many.tell_many([TIMES], [y])
    one.tell(TIMES, y, skipna=skipna)
    many.tell_many([TIMES], [y], skipna=skipna)
    assert_posterior(one, decay_moments([0.5, 2], [0.6, 0.1]), (1.108, 0.271))
    assert many.summary().equals(one.summary())


def test_a_mask_does_not_excuse_a_nan_beside_it():
    with pytest.raises(ValueError, match="skipna"):
        boed.Experiment(decay()).tell(TIMES, np.ma.masked_equal([math.nan, -1, 0.1], -1))


def test_a_mean_field_fit_leaves_out_a_gap(seed):
    gap, short = (
        boed.Experiment(decay(boed.Box(0, 10, size)), seed=seed, posterior="mean-field") for size in (3, 2)
    )
    gap.tell(TIMES, MASKED)
    short.tell([0.5, 2], [0.6, 0.1])
    np.testing.assert_allclose(gap.summary(), short.summary(), rtol=1e-3)


def test_a_labelled_design_is_read_by_name(seed):
    experiment, k = boed.Experiment(dosing(), seed=seed), np.exp(-1 + 0.7 * Z)
    experiment.tell(pd.Series({"hours": 2, "dose": 8}), 0.9)
    assert_posterior(experiment, moments(k, stats.norm.logpdf(0.9, 8 * np.exp(-2 * k), 0.1)), (1.093, 0.056))
    assert experiment.rmse(pd.Series({"k": 1.0})) == experiment.rmse({"k": 1.0})


def test_readings_follow_their_labels():
    experiment = boed.Experiment(decay(boed.Box(0, {"early": 1, "late": 9})), particles=64)
    experiment.tell(pd.Series({"late": 2, "early": 1}), pd.Series({"late": 0.2, "early": 0.5}))
    assert rows(experiment) == [[1, 2, 0.5, 0.2]]

    plate = pd.DataFrame({"dose": [1, 2], "hours": [1, 1], "y": [0.7, 1.4]}, index=["A1", "A2"])
    model = boed.Model(
        {"a": dist.Normal(0.0, 1.0)},
        lambda theta, x: dist.Normal(theta["a"][..., None] * x["dose"], 1.0),
        boed.Subsets(plate[["dose"]], 2),
    )
    experiment = boed.Experiment(model, particles=64)
    experiment.tell(plate, plate["y"].iloc[::-1])
    assert rows(experiment) == [[1, 2, 0.7, 1.4]]


def test_a_run_outside_the_space(seed):
    experiment, late, y = boed.Experiment(decay(), seed=seed), [0.5, 1, 12], [0.6, 0.35, 0]
    for call, arguments in [
        (experiment.tell, (late, y)),
        (boed.estimate, (decay(), late, boed.PCE())),
        (boed.evaluate, (decay(), late)),
    ]:
        with pytest.raises(ValueError, match="allow_outside=True"):
            call(*arguments)
    experiment.tell(late, y, allow_outside=True)
    assert_posterior(experiment, decay_moments(late, y), (1.048, 0.221))

    wide, options = decay(boed.Box(0, 20, 3)), {"outer": 200, "seed": seed}
    outside = boed.estimate(decay(), late, boed.PCE(), allow_outside=True, **options)
    assert outside.value == boed.estimate(wide, late, boed.PCE(), **options).value
    outside = boed.evaluate(decay(), late, allow_outside=True, **options)
    assert outside.lower.value == boed.evaluate(wide, late, **options).lower.value


def trials(count, seed):
    random = np.random.default_rng(seed)
    x = random.uniform(-3, 3, count)
    table = pd.DataFrame({"x": x, "yes": random.random(count) < special.expit(2 * (x - 0.4))})
    model = boed.Model(
        {"threshold": dist.Normal(0.0, 1.0)},
        lambda theta, x: dist.Bernoulli(logits=2 * (x - theta["threshold"])),
        boed.Box(-3, 3),
    )
    return model, table


@pytest.mark.parametrize(("count", "settings"), [(500, {"particles": 256}), (7, {"posterior": "mean-field"})])
def test_a_table_gives_the_posterior_of_telling_one_by_one(count, settings, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(mean_field, "_ONE_BY_ONE", 2)
    model, table = trials(count, seed)
    single, split = (boed.Experiment(model, seed=seed, **settings) for _ in range(2))
    for x, yes in table.itertuples(index=False):
        single.tell(x, yes)
    for part in (table[:3], table[3:3], table[3:33], table[33:200], table[200:]):
        split.tell_many(part[["x"]], part["yes"].iloc[::-1])
    assert split.summary().equals(single.summary())
    if "particles" in settings:
        split.save(tmp_path / "run.json")
        assert boed.Experiment.load(tmp_path / "run.json", model).summary().equals(single.summary())


def test_five_thousand_trials_are_right_and_take_few_passes(seed, tmp_path):
    base, table = trials(5000, seed)
    calls = []

    def counted(theta, x):
        calls.append(max(x.numel(), 1) * theta["threshold"].numel())
        return base.likelihood(theta, x)

    model = boed.Model(base.prior, counted, base.space)
    experiment = boed.Experiment(model, seed=seed)
    calls.clear()
    experiment.tell_many(table["x"], table["yes"])
    assert len(calls) < 2500 and sum(calls) < 16 * 5000 * 4096
    near, sign = slice(8000, 8800), np.where(table["yes"], 2, -2)
    log_likelihood = np.full(len(Z), -np.inf)
    log_likelihood[near] = special.log_expit(sign * (table["x"].to_numpy() - Z[near, None])).sum(1)
    assert_posterior(experiment, moments(Z, log_likelihood))

    experiment.save(tmp_path / "run.json")
    assert json.loads((tmp_path / "run.json").read_text())["version"] == 1
    assert boed.Experiment.load(tmp_path / "run.json", model).summary().equals(experiment.summary())


def tell_sheet(text, skipna=False, allow_outside=False, **options):
    sheet, experiment = pd.read_csv(io.StringIO(text), **options), boed.Experiment(solvents(), particles=256)
    try:
        experiment.tell_many(sheet.iloc[:, [1, 0]], sheet["y"], skipna=skipna, allow_outside=allow_outside)
    except ValueError:
        assert not len(experiment)
        raise
    return rows(experiment)


def test_a_careless_sheet_gives_the_clean_result():
    careless = " Dose,SOLVENT ,y\n1 ,Water, 1.2\n,,\n2, oil,3.5\n , ,\n4.0,WATER ,4.9\n"
    assert tell_sheet(careless, skipna=True, dtype=str) == tell_sheet(SHEET) == CLEAN


@pytest.mark.parametrize(
    ("old", "new", "message", "cure"),
    [
        ("3.5", "", "Row 1, column 'y'.*skipna=True", {"skipna": True}),
        ("4.9\n", "4.9\n,,\n", "Row 3, column 'y'.*skipna=True", {"skipna": True}),
        ("3.5", "failed", "row 1, column 'y'.*na_values", {"na_values": "failed", "skipna": True}),
        (SHEET, 'dose,solvent,y\n1,water,"1,2"', "row 0, column 'y'.*decimal", {"decimal": ","}),
        ("4,water", "3,water", "Row 2, column 'dose'.*allow_outside=True", {"allow_outside": True}),
        ("2,oil", "2,", "Row 1, column 'solvent'.*not finite", None),
        ("oil", "milk", "row 1, column 'solvent'.*levels", None),
        ("3.5", "-1", "Row 1, column 'y'.*impossible", None),
        ("4.9", "1e9", "Row 2, column 'y'.*all but impossible", None),
    ],
)
def test_a_bad_sheet_names_its_row_and_column_and_nothing_is_taken(old, new, message, cure):
    with pytest.raises(ValueError, match=message):
        tell_sheet(SHEET.replace(old, new))
    if cure:
        assert tell_sheet(SHEET.replace(old, new), **cure)[0] == CLEAN[0]


def test_a_fault_inside_a_block_is_traced_to_its_row():
    model = boed.Model(
        {"a": dist.Normal(0.0, 1.0)}, lambda t, x: dist.Uniform(t["a"], t["a"] + x), boed.Box(1, 2)
    )
    experiment, y = boed.Experiment(model, particles=128, seed=0), np.full(140, 0.5)
    y[100] = 9
    with pytest.raises(ValueError, match="Row 100.*impossible"):
        experiment.tell_many(np.ones(140), y)
    assert not len(experiment)


def test_tables_that_do_not_match_are_refused():
    experiment, y = boed.Experiment(solvents(), particles=256), pd.Series([1.0, 3, 4, 9], [1, 2, 3, 4])
    for designs, outcomes, message in [
        (SOLVENTS, y, "row labels.*to_numpy"),
        (SOLVENTS, [1, 2], "4 designs and 2 outcomes"),
        (SOLVENTS, np.ones((4, 2)), "shape"),
        ([[1, 0], [2]], [1, 2], "Row 1"),
    ]:
        with pytest.raises(ValueError, match=message):
            experiment.tell_many(designs, outcomes)
    experiment.tell_many(SOLVENTS, y.to_numpy())
    assert len(experiment) == 4


def test_a_gap_in_dependent_readings_is_refused_unless_the_whole_run_is_missing():
    def likelihood(theta, x):
        return dist.MultivariateNormal(theta["a"][..., None] * x, 0.5 + torch.eye(2))

    correlated = boed.Model({"a": dist.Normal(0.0, 1.0)}, likelihood, boed.Box(0, 1, 2))
    for model in (correlated, boed.models.death_process()):
        experiment = boed.Experiment(model, seed=0, particles=256)
        before = experiment.summary()
        with pytest.raises(ValueError, match="depend on each other"):
            experiment.tell([1, 1], [None, 1], skipna=True)
        experiment.tell([1, 1], None, skipna=True)
        np.testing.assert_allclose(experiment.summary()[["mean", "sd"]], before[["mean", "sd"]])


def two_sites(chained=False, order=("pair", "one"), space=None):
    def program(x):
        with pyro.plate_stack("batch", x.shape[:-1]):
            a = pyro.sample("a", dist.Normal(0.0, 1.0))
            pair = pyro.sample("pair", dist.Normal(a[..., None] * x, 1.0).to_event(1))
            pyro.sample("one", dist.Normal(a + chained * pair[..., 0], 1.0))

    return boed.from_pyro(program, order, "a", space or boed.Box(0, 2, 2))


@pytest.mark.parametrize("chained", [False, True])
def test_a_pyro_model_takes_its_sites_by_name(chained, seed, tmp_path):
    experiment = boed.Experiment(two_sites(chained), seed=seed)
    experiment.tell([1, 2], {"one": None, "pair": [1.0, None]}, skipna=True)
    experiment.tell_many([[1, 1]], {"one": [2.0 + chained], "pair": [[1.0, 1.0]]})
    assert_posterior(experiment, (1.0, 0.2**0.5))  # readings 1, 1, 1 and 2, and the prior's 0

    experiment.save(tmp_path / "run.json")
    loaded = boed.Experiment.load(tmp_path / "run.json", two_sites(chained, ("one", "pair")))
    assert rows(loaded)[1] == [1, 1, 2 + chained, 1, 1]
    for y, message in [({"one": 1, "pear": [1, 1]}, "'pair', 'one'"), ({"one": 1, "pair": 1}, "shape")]:
        with pytest.raises(ValueError, match=message):
            experiment.tell([1, 1], y)
    if chained:
        with pytest.raises(ValueError, match="'one' depends on the value of 'pair'"):
            experiment.tell([1, 1], {"one": 1, "pair": None}, skipna=True)


def test_a_version_2_file_opens_whole(tmp_path):
    experiment, document = boed.Experiment.load(FIXTURE, solvents()), json.loads(FIXTURE.read_text())
    np.testing.assert_equal(rows(experiment), [[1, 0, 1.2], [2, 1, math.nan], [3, 1, 4.6]])
    assert experiment.model.space.to_frame(experiment.ask()).iloc[0].to_dict() == document["asked"]["design"]
    experiment.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document

    reordered = boed.Experiment.load(FIXTURE, solvents(SOLVENTS.iloc[::-1, ::-1]))
    assert reordered.summary().equals(experiment.summary())


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (', "allow_outside": true', "", 'Observation 3.*add "allow_outside": true'),
        ('"version": 2', '"version": 1', 'Observation 2.*"version": 2'),
        ('"water"', '"milk"', "Observation 1.*levels"),
        ('{"dose": 2.0', '{"mass": 2.0', "Observation 2.*'dose'"),
    ],
)
def test_a_wrong_version_2_file_gets_a_clear_error(old, new, message, tmp_path):
    (tmp_path / "run.json").write_text(FIXTURE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        boed.Experiment.load(tmp_path / "run.json", solvents())


def pair():
    prior = {"a": dist.Normal(torch.zeros(2), 1.0)}
    return boed.Model(prior, lambda t, x: dist.Normal(t["a"] * x, 1.0), boed.Box(0, 9, 2))


def test_a_sorted_table_meets_its_own_readings():
    table = pd.DataFrame({"x": [0.0, 1, 2], "y1": [0.0, 0, 1], "y2": [0.0, 0, 1]})
    experiment = boed.Experiment(trials(1, 0)[0], particles=64)
    experiment.tell_many(table.iloc[[2, 0, 1]][["x"]], table[["y1", "y2"]].mean(axis=1))
    assert rows(experiment) == [[2, 1], [0, 0], [1, 0]]

    experiment = boed.Experiment(decay(), particles=64)
    experiment.tell(table["x"].iloc[[2, 0, 1]], table["y1"])
    assert rows(experiment) == [[2, 0, 1, 1, 0, 0]]


UV = pd.DataFrame({"u": [1.0], "v": [2.0]})
VU = UV[["v", "u"]]


@pytest.mark.parametrize(
    "swapped",
    [
        lambda experiment: experiment.tell_many([[1, 1]], VU),
        lambda experiment: experiment.tell_many([[1, 1]], [VU.iloc[0]]),
        lambda experiment: experiment.tell_many([[1, 1]], VU.rename(columns={"u": "w"})),
        lambda experiment: experiment.tell([1, 1], VU),
        lambda experiment: experiment.tell([1, 1], VU.iloc[0]),
        lambda experiment: experiment.tell([1, 1], next(VU.itertuples(index=False))),
        lambda experiment: experiment.tell_many(VU.add_prefix("x"), UV),
        lambda experiment: experiment.tell_many(UV.add_prefix("z"), VU.add_prefix("z")),
    ],
)
def test_columns_that_change_places_are_refused(swapped):
    experiment = boed.Experiment(pair(), particles=64)
    with pytest.raises(ValueError, match="outside"):
        experiment.tell_many([[1, 10]], VU)  # a call that fails sets no order
    experiment.tell_many(UV.add_prefix("x"), UV)
    with pytest.raises(ValueError, match="by position.*to_numpy"):
        swapped(experiment)
    experiment.tell([1, 2], UV.iloc[0])
    experiment.tell_many([[1, 2]], UV.add_suffix("2"))
    experiment.tell_many([[1, 2]], UV.to_numpy())
    assert rows(experiment) == [[1, 2, 1, 2]] * 4


def test_levels_and_durations_are_not_guessed_at():
    table = pd.DataFrame({"size": pd.Categorical(["1", "2", "4+"]), "lit": ["yes", "no", "no"]})
    model = boed.Model(
        {"a": dist.Normal(0.0, 1.0)},
        lambda t, x: dist.Normal(t["a"] * x["size"], 1.0),
        boed.Candidates(table),
    )
    experiment = boed.Experiment(model, particles=64)
    experiment.tell_many({"size": [1.0, 2.0], "lit": ["yes", "no"]}, [0, 0])
    assert model.space.to_frame(experiment.observations[1][0]).iloc[0].tolist() == ["2", "no"]
    with pytest.raises(ValueError, match="levels"):
        experiment.tell({"size": "2", "lit": True}, 0)
    with pytest.raises(ValueError, match="Divide a duration"):
        experiment.tell_many(table, pd.Series(pd.to_timedelta([1, 2, 3], unit="h")))
