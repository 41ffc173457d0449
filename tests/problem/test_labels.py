"""Names, text levels and masks, at every place where a design or a limit comes in."""

import io
import pickle

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from laboratory import GRID, SOLVENTS, TIMES, decay, dosing, solvents

import boedlib as boed

BOX = boed.Box({"dose": 1, "hours": 1}, pd.Series({"hours": 4, "dose": 8}))
SMALL = {"outer": 20, "seed": 0}


def sheet(text, **options):
    return pd.read_csv(io.StringIO(text), **options)


@pytest.mark.parametrize("space", [BOX, boed.Candidates(GRID), boed.Candidates(GRID.to_dict("records"))])
@pytest.mark.parametrize(
    "design",
    [
        {"hours": 2, "dose": 8},
        pd.Series({"hours": 2, "dose": 8, "note": "late"}),
        pd.Series({" Hours": "2", "\ufeffDOSE ": " 8.0"}),
        pd.DataFrame({"hours": [2], "dose": [8]}),
        next(pd.DataFrame({"hours": [2], "dose": [8]}).itertuples()),
        pd.DataFrame({"hours": [2], "dose": [8]}).to_records()[0],
        pd.Series([8, 2]),
    ],
)
def test_labels_are_matched_by_name(space, design):
    assert space.check(design).tolist() == [8, 2]


def test_other_labels_go_by_position_with_a_warning_unless_one_is_misplaced():
    for labels in (["a", "b"], ["dose", "time"]):
        with pytest.warns(UserWarning, match=r"\['dose', 'hours'\]"):
            assert BOX.check(pd.Series([8, 2], labels)).tolist() == [8, 2]
    for design in (pd.Series({"time": 2, "dose": 3}), {"a": 2, "b": 3}, pd.Series([2, 3], ["dose", "dose"])):
        with pytest.raises(ValueError, match=r"\['dose', 'hours'\]"):
            BOX.check(design)
    with pytest.raises(ValueError, match="hours"):
        boed.Box({"dose": 1, "hours": 1}, {"dose": 2, "time": 2})


@pytest.mark.filterwarnings("ignore::boedlib.ConvergenceWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda model, x: boed.estimate(model, x, boed.NMC(50), **SMALL).value,
        lambda model, x: boed.estimate_each(model, pd.DataFrame([x]), boed.NMC(50), **SMALL)[0].value,
        lambda model, x: boed.sample_gradients(model, x, boed.PCE(7), repeats=1, seed=0).design.tolist(),
        lambda model, x: boed.optimize(model, boed.PCE(), start=x, steps=1, seed=0).design.tolist(),
        lambda model, x: boed.Experiment(model, start=x, steps=1, bound=boed.PCE(), seed=0).ask().tolist(),
        lambda model, x: model.outcome({"k": torch.tensor(1.0)}, x).mean.item(),
        lambda model, x: model.exact_eig(x).item(),
    ],
)
def test_every_call_reads_labels(call):
    model = boed.Model(dosing().prior, dosing().likelihood, BOX, exact_eig=lambda x: x["dose"] / x["hours"])
    assert call(model, pd.Series({"hours": 2, "dose": 3})) == call(model, [3, 2]) != call(model, [2, 3])


@pytest.mark.parametrize(
    "call",
    [
        lambda x: boed.estimate(decay(), x, boed.PCE()),
        lambda x: boed.estimate_each(decay(), [x], boed.PCE()),
        lambda x: boed.evaluate(decay(), x, allow_outside=True),
        lambda x: boed.optimize(decay(), start=x),
        lambda x: boed.Experiment(decay()).tell(x, [1, 1, 1], skipna=True),
        lambda x: boed.Experiment(decay()).tell_many([x], [[1, 1, 1]], skipna=True),
        lambda x: boed.Experiment(decay()).rmse({"k": x[1]}),
        lambda x: boed.Box(0, x),
        lambda x: boed.Ordered(0, x[1], 2),
        lambda x: boed.Candidates([x, x]),
        lambda x: boed.Draws({"a": x}),
        lambda x: boed.Draws({"a": TIMES}, x),
        lambda x: boed.Censored(dist.Normal(0.0, 1.0), x),
    ],
)
def test_a_value_under_a_mask_is_never_used(call):
    with pytest.raises(ValueError, match="finite|missing"):
        call(np.ma.masked_equal(TIMES, 1.0))


def test_names_reach_simulators_and_pyro_models_with_their_gradients():
    def program(x):
        with pyro.plate_stack("batch", x.shape[:-1]):
            pyro.sample("y", dosing().likelihood({"k": pyro.sample("k", dist.LogNormal(-1.0, 0.7))}, x))

    def simulate(theta, x):
        return dosing().likelihood(theta, x).rsample()

    simulator = boed.Model.from_simulator(dosing().prior, simulate, BOX, differentiable=True)
    for model in (boed.from_pyro(program, "y", "k", BOX), simulator):
        design = torch.tensor([3.0, 2.0], requires_grad=True)
        y = model.outcome({"k": torch.tensor(0.5)}, design).rsample()
        assert type(y) is torch.Tensor
        torch.testing.assert_close(torch.autograd.grad(y, design)[0], torch.tensor([1, -1.5]) / np.e)


def test_results_show_names_and_text():
    model = solvents()
    result = boed.optimize(model, boed.PCE(63), steps=5, seed=0)
    assert "dose=8, solvent=oil" in repr(pickle.loads(pickle.dumps(result)))
    assert model.space.to_frame(result.design).to_dict("records") == [{"dose": 8, "solvent": "oil"}]
    assert "dose=" in repr(boed.baselines.random_search(lambda x: x["dose"], model.space, steps=2))


@pytest.mark.parametrize(
    "space",
    [
        BOX,
        boed.Box(0, {"a": 1, "b": 2}, shape=(3, 2)),
        boed.Box(0, 1),
        boed.Box(0, 1, 3),
        boed.Subsets(SOLVENTS.assign(dose=SOLVENTS["dose"] / 3), 2),
        boed.Candidates(SOLVENTS[["solvent"]]),
    ],
    ids=repr,
)
def test_a_frame_of_a_design_is_that_design(space, seed):
    design = space.sample()
    given = design if isinstance(space, boed.Box) else design.float()  # candidates come back unrounded
    assert torch.equal(space.check(space.to_frame(given)), design)


def test_candidates_may_be_a_list_of_labelled_rows():
    space = boed.Candidates([pd.Series({"dose": 8, "hours": 2}), pd.Series({"hours": 4, "dose": 1})])
    assert space.names == ["dose", "hours"] and space.candidates.tolist() == [[8, 2], [1, 4]]


def test_a_careless_sheet_gives_the_clean_space():
    space = boed.Candidates(sheet("dose , solvent\n1, water\n2,oil \n4,water\n8,oil", dtype=str))
    assert space.levels == {"solvent": ["water", "oil"]} and space.names == ["dose", "solvent"]
    assert space.candidates.tolist() == [[1, 0], [2, 1], [4, 0], [8, 1]]
    assert space.check({"Solvent": " OIL", "dose": 2}).tolist() == space.check([2, "oil"]).tolist() == [2, 1]


@pytest.mark.parametrize(
    ("text", "message", "cure", "expected"),
    [
        ('x\n"0,5"\n"1,5"', "column 'x'.*decimal", lambda t: sheet(t, decimal=","), [[0.5], [1.5]]),
        ('x\n"1,000"\n5', "column 'x'.*thousands", lambda t: sheet(t, thousands=","), [[1000], [5]]),
        ("x\n1\n?", "row 1, column 'x'.*na_values", lambda t: sheet(t, na_values="?").dropna(), [[1]]),
        ("x,z\n1,a\n,\n2,b", "row 1, column 'x'.*dropna", lambda t: sheet(t).dropna(), [[1, 0], [2, 1]]),
        ("x\nAa\naa", "'x'.*lower", lambda t: sheet(t).apply(lambda x: x.str.lower()), [[0], [0]]),
        ("x\nAa\naa", "'x'.*category", lambda t: sheet(t).astype("category"), [[0], [1]]),
        ("x\n1\nnone", "'x'.*category", lambda t: sheet(t).astype("category"), [[0], [1]]),
    ],
)
def test_an_ambiguous_sheet_is_refused_with_a_cure_that_works(text, message, cure, expected):
    with pytest.raises(ValueError, match=message):
        boed.Candidates(sheet(text))
    assert boed.Candidates(cure(text)).candidates.tolist() == expected


@pytest.mark.filterwarnings("ignore:Using a non-tuple sequence")
def test_a_wrong_name_or_level_gets_the_right_ones():
    with pytest.raises(ValueError, match="'hours'.*design's are.*'time'"):
        boed.Experiment(dosing(boed.Box(0, {"dose": 1, "time": 1})))
    with pytest.raises(ValueError, match="no names.*dictionaries of limits"):
        boed.Experiment(dosing(boed.Box(0, 1, 2)))
    for design in ({"dose": 2, "solvent": "milk"}, [2, 2], torch.tensor([2, 0.5])):
        with pytest.raises(ValueError, match=r"\['water', 'oil'\]"):
            solvents().space.check(design, allow_outside=True)


def doses(*levels):
    return boed.Candidates(pd.DataFrame({"dose": pd.Categorical(levels, levels)}))


@pytest.mark.parametrize("told", [2, 2.0, np.float32(2), "2", "2.0"], ids=repr)
def test_a_number_under_a_name_is_the_level_that_spells_it(told):
    space = doses("1", "2", "3", "4+")
    assert space.to_frame({"dose": told})["dose"].tolist() == ["2"]
    assert space.read(sheet("dose,y\n3,0\n,\n1,0").dropna()).tolist() == [[2], [0]]
    for position in ([2.0], np.array([2.0]), torch.tensor([2.0]), {"dose": torch.tensor(2.0)}):
        assert space.to_frame(position)["dose"].tolist() == ["3"]


@pytest.mark.parametrize(
    ("levels", "told"),
    [
        (("1", "2", "4+"), [0.0]),
        (("1 mg", "2 mg"), [1]),
        (("yes", "no"), [True, False]),
        (("yes", "no"), [1, 0]),
        (("water", "oil"), [1, True]),
    ],
)
def test_a_value_that_may_or_may_not_be_a_position_is_refused(levels, told):
    with pytest.raises(ValueError, match="the levels are"):
        doses(*levels).read({"dose": told})


def test_a_level_that_was_kept_from_being_a_formula_is_read_back():
    space = doses("=1+1", "-ve", "plain")
    text = space.to_frame(space.candidates).replace(r"^([-+=@])", r"'\1", regex=True).to_csv(index=False)
    assert text.split() == ["dose", "'=1+1", "'-ve", "plain"]
    assert space.read(sheet(text)).equal(space.candidates)


HOURS = pd.Series(pd.to_timedelta([1, 2, None], unit="h"))


@pytest.mark.parametrize(
    "times",
    [
        HOURS,
        HOURS.to_numpy(),
        HOURS.tolist(),
        list(HOURS.to_numpy()),
        HOURS.astype("category"),
        np.ma.masked_array(HOURS.to_numpy("m8[ns]"), [0, 0, 1]),
        HOURS + pd.Timestamp("2020-01-01"),
        HOURS + pd.Timestamp("2020-01-01", tz="UTC"),
    ],
    ids=range(8),
)
def test_dates_and_durations_are_not_read_as_ticks(times):
    experiment = boed.Experiment(dosing(boed.Box(0, {"dose": 9, "hours": 9})), particles=16)
    for call in (
        lambda: boed.Candidates(times),
        lambda: boed.Candidates({"dose": [1, 2, 3], "hours": times}),
        lambda: boed.Box(0, times),
        lambda: boed.Draws({"a": times}),
        lambda: experiment.tell_many({"dose": [1, 2, 3], "hours": times}, [1, 1, 1]),
        lambda: experiment.tell_many([[1, 1]] * 3, times),
    ):
        with pytest.raises(ValueError, match="Divide a duration by a unit"):
            call()


def test_rows_that_were_sorted_are_matched_by_label():
    table = pd.DataFrame({"dose": [1, 2, 3], "hours": 1, "first": [1, 2, 3], "second": [3, 4, 5]})
    experiment = boed.Experiment(dosing(boed.Box(0, {"dose": 9, "hours": 9})), particles=16)
    experiment.tell_many(table.iloc[[2, 0, 1]], table[["first", "second"]].mean(axis=1))
    assert [(x[0].item(), y.item()) for x, y in experiment.observations] == [(3, 4), (1, 2), (2, 3)]


def test_the_nearest_candidate_is_shown_with_enough_digits_to_type():
    with pytest.raises(ValueError, match=r"123\.46 lies.*nearest is 123\.456\."):
        boed.Candidates([123.456, 200]).check(123.46)
