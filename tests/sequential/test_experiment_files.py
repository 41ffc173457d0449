"""Saved experiments: they resume exactly, survive editors and crashes, and say what is wrong with them."""

import json
import os
import subprocess
import sys
from pathlib import Path

import hypothesis
import pandas as pd
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import boedlib as boed
from boedlib.sequential import storage

FIXTURE = Path(__file__).parents[1] / "fixtures" / "experiment-v1.json"  # users have such files: keep it
MODEL = boed.models.death_process()


def rows(experiment):
    return [[design.tolist(), y.tolist()] for design, y in experiment.observations]


def edited(folder, change):
    document = json.loads(FIXTURE.read_text())
    change(document)
    (folder / "edited.json").write_text(json.dumps(document))
    return folder / "edited.json"


def test_a_version_1_file_opens_whole(tmp_path):
    experiment, document = boed.Experiment.load(FIXTURE, MODEL), json.loads(FIXTURE.read_text())
    assert rows(experiment) == [[[0.5, 2.0], [4, 5]], [[0.25, 1.5], [3, 6]], [[0.1, 0.7], [1, 4]]]
    assert experiment.ask().tolist() == document["asked"]["design"]
    experiment.save(tmp_path / "again.json")
    assert json.loads((tmp_path / "again.json").read_text()) == document


@pytest.mark.filterwarnings("ignore::boedlib.ConvergenceWarning")
@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"posterior": "mean-field", "bound": boed.PCE(15, pooled=False), "steps": 20, "lr": (0.1, 0.01)},
        {"particles": 201, "bound": boed.ACE(3), "steps": 10, "start": torch.ones(2), "betas": (0.8, 0.9)},
    ],
)
def test_a_loaded_experiment_carries_on_as_the_original(settings, tmp_path):
    original = boed.Experiment(MODEL, **settings)
    original.tell(original.ask(), [4, 5])
    original.tell([0.1, 0.3], [7, 1])
    original.save(tmp_path / "run.json")
    loaded = boed.Experiment.load(str(tmp_path / "run.json"), boed.models.death_process())
    assert torch.equal(loaded.ask(), original.ask())
    for experiment in (original, loaded):
        experiment.tell([1, 1], [9, 1])
    assert loaded.summary().equals(original.summary())
    assert os.listdir(tmp_path) == ["run.json"]


@given(st.floats(0, 3.14), st.floats(-3, 3))
def test_numbers_survive_to_the_last_bit(tmp_path_factory, design, y):
    model, path = boed.models.linear_gaussian(5.0), tmp_path_factory.mktemp("bits") / "run.json"
    experiment = boed.Experiment(model, particles=64)
    experiment.tell(design, y)
    experiment.save(path)
    assert rows(boed.Experiment.load(path, model)) == [[[design], y]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_opens_after_an_editor_saves_it(encoding, tmp_path):
    (tmp_path / "run.json").write_text(FIXTURE.read_text(), encoding, newline="\r\n")
    experiment, reference = (boed.Experiment.load(path, MODEL) for path in (tmp_path / "run.json", FIXTURE))
    assert rows(experiment) == rows(reference) and torch.equal(experiment.ask(), reference.ask())


def test_whole_numbers_may_gain_a_decimal_point(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps(json.loads(FIXTURE.read_text(), parse_int=float)))
    experiment, reference = (boed.Experiment.load(path, MODEL) for path in (tmp_path / "run.json", FIXTURE))
    assert experiment.seed == 7 and torch.equal(experiment.ask(), reference.ask())


def test_a_correction_is_used_and_notes_are_kept(tmp_path):
    def correct(document):
        document["observations"][0] |= {"outcome": [10, 0], "note": "recounted"}
        document["room"] = "étage 2"

    experiment, reference = (
        boed.Experiment.load(path, MODEL) for path in (edited(tmp_path, correct), FIXTURE)
    )
    assert experiment.summary()["mean"].item() > 1.2 * reference.summary()["mean"].item()
    experiment.save(tmp_path / "again.json")
    document = json.loads((tmp_path / "again.json").read_text())
    assert (document["room"], document["observations"][0]["note"], document["asked"]) == (
        "étage 2",
        "recounted",
        None,
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.update(version=3), "newer"),
        (lambda d: d.update(format="other"), "not a saved experiment"),
        (lambda d: d.pop("observations"), '"observations" is missing'),
        (lambda d: d.update(seed=None), '"seed"'),
        (lambda d: d["settings"].update(particles=10**12), "at most"),
        (lambda d: d["settings"].update(bound={"name": "eval"}), "bound must be"),
        (lambda d: d["model"].update(design=[3]), "shapes"),
        (lambda d: d["observations"][1].update(outcome=[8, 8]), "Observation 2.*impossible"),
        (lambda d: d["observations"][1].update(outcome=[float("nan"), 1]), "NaN"),
        (lambda d: d["observations"].append(3), "Observation 4"),
    ],
)
def test_a_wrong_file_gets_a_clear_error(change, message, tmp_path):
    with pytest.raises(ValueError, match=f"edited.json.*{message}"):
        boed.Experiment.load(edited(tmp_path, change), MODEL)


def test_every_truncation_is_refused(tmp_path):
    content = FIXTURE.read_bytes().rstrip()
    for broken in [content[:length] for length in range(len(content))] + [b"[" * 10**6, b"\x80\x04\x95"]:
        (tmp_path / "cut.json").write_bytes(broken)
        with pytest.raises(ValueError, match="truncated"):
            boed.Experiment.load(tmp_path / "cut.json", MODEL)


def test_size_limits(tmp_path, monkeypatch):
    with open(tmp_path / "huge.json", "wb") as file:
        file.truncate(64_000_001)
    with pytest.raises(ValueError, match="64 MB"):
        boed.Experiment.load(tmp_path / "huge.json", MODEL)
    monkeypatch.setattr(storage, "_MOST_WRITTEN", 100)
    with pytest.raises(ValueError, match="limit"):
        boed.Experiment.load(FIXTURE, MODEL).save(tmp_path / "new.json")
    assert os.listdir(tmp_path) == ["huge.json"]


def test_a_process_that_dies_while_saving_leaves_the_old_file(tmp_path):
    path = tmp_path / "run.json"
    path.write_bytes(FIXTURE.read_bytes())
    script = (
        "import os, sys, boedlib\n"
        "os.fsync = lambda descriptor: os._exit(9)\n"
        "boedlib.Experiment(boedlib.models.death_process()).save(sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == 9
    assert path.read_bytes() == FIXTURE.read_bytes()


def line(noise=1.0, mean=0.0, **options):
    prior = {"a": dist.Normal(mean, 1.0), "b": dist.Normal(0.0, 1.0)}
    return boed.Model(
        prior, lambda t, x: dist.Normal(t["a"] * x + t["b"] * (1 - x), noise), boed.Box(0, 1), **options
    )


def saved(path, *readings):
    experiment = boed.Experiment(line(), seed=0, particles=64)
    experiment.tell_many([0.5] * len(readings), readings)
    experiment.save(path)
    return experiment


def readings_in(path):
    return [y for _, y in rows(boed.Experiment.load(path, line()))]


def test_a_save_keeps_each_file_whose_observations_it_would_lose(tmp_path):
    path = tmp_path / "run.json"
    saved(path, 1.0)
    first, second = (boed.Experiment.load(path, line()) for _ in range(2))
    first.tell(0.5, 2.0), second.tell(0.5, 3.0)
    first.save(path)
    path.chmod(0o600)
    with pytest.warns(UserWarning, match=r"kept as .*run\.replaced-1\.json"):
        second.save(path)
    with pytest.warns(UserWarning, match=r"run\.replaced-2\.json"):
        saved(path)  # a script that is run again
    found = {file.name: readings_in(file) for file in tmp_path.iterdir()}
    assert found == {"run.json": [], "run.replaced-1.json": [1, 2], "run.replaced-2.json": [1, 3]}
    assert (tmp_path / "run.replaced-1.json").stat().st_mode == path.stat().st_mode


@pytest.mark.filterwarnings("ignore:.*is kept as")
@hypothesis.settings(max_examples=12)
@given(*[st.lists(st.sampled_from([0.0, 1.0, 0.1 + 0.2]), max_size=3)] * 2)
def test_a_file_is_kept_exactly_when_a_reading_would_be_lost(tmp_path_factory, old, new):
    path = tmp_path_factory.mktemp("saves") / "run.json"
    saved(path, *old), saved(path, *new)
    lost = any(old.count(y) > new.count(y) for y in old)
    assert [readings_in(file) for file in sorted(path.parent.iterdir())] == [new, old][: 1 + lost]


@pytest.mark.parametrize("content", [FIXTURE.read_bytes(), FIXTURE.read_bytes()[:400]], ids=["other", "cut"])
def test_a_file_that_cannot_be_compared_is_kept(content, tmp_path):
    (tmp_path / "run.json").write_bytes(content)
    with pytest.warns(UserWarning, match="could not be read"):
        saved(tmp_path / "run.json", 1.0)
    assert (tmp_path / "run.replaced-1.json").read_bytes() == content


@pytest.mark.filterwarnings("error")
def test_a_save_that_loses_nothing_is_quiet(tmp_path):
    path = tmp_path / "run.json"
    path.touch()
    experiment = saved(path, 1.0)
    experiment.tell(2.0, None, skipna=True, allow_outside=True)
    experiment.save(path), experiment.save(path)
    assert os.listdir(tmp_path) == ["run.json"]


def test_a_waiting_design_is_dropped_when_the_model_is_corrected(tmp_path):
    path, experiment = tmp_path / "run.json", boed.Experiment(line(), seed=0, particles=64)
    experiment.ask()
    experiment.save(path)
    document = json.loads(path.read_text())
    document["asked"]["design"] = 0.5  # the worst design, which no search would return
    path.write_text(json.dumps(document))
    assert boed.Experiment.load(path, line()).ask() == 0.5
    for model in (line(noise=1.01), line(mean=0.01), line(targets=["a"])):
        assert abs(boed.Experiment.load(path, model).ask() - 0.5) > 0.25


def test_the_order_of_unnamed_columns_is_remembered(tmp_path):
    experiment, counts = boed.Experiment(MODEL, particles=64), pd.DataFrame({"u": [4], "v": [5]})
    experiment.tell_many([[1, 1]], counts)
    experiment.save(tmp_path / "run.json")
    with pytest.raises(ValueError, match=r"before as \['u', 'v'\]"):
        boed.Experiment.load(tmp_path / "run.json", MODEL).tell_many([[1, 1]], counts[["v", "u"]])


def test_a_bound_that_cannot_follow_the_posterior_is_refused_but_its_file_opens(tmp_path):
    model, path = line(targets=["a"]), tmp_path / "run.json"
    with pytest.raises(ValueError, match="once the posterior is the prior.*BinnedBA"):
        boed.Experiment(model, bound=boed.NuisancePCE(128, 16))
    boed.Experiment(model, bound=boed.NuisancePCE(128, 16), posterior="mean-field")
    saved(path, 1.0)
    bound = '"bound": {"name": "NuisancePCE", "pool": 128, "draws": 16}'
    path.write_text(path.read_text().replace('"bound": null', bound))
    assert rows(boed.Experiment.load(path, model)) == [[0.5, 1.0]]
