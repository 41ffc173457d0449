"""`python -m studies`: saving, resuming after a kill, and the same results on any workers."""

import dataclasses
import importlib
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import pytest
import torch

import studies
from studies.__main__ import backend, main
from studies.death import STUDY
from studies.journal import Journal

ROOT = Path(__file__).parents[2]
PLAN = {"methods": ["ACE", "PCE", "BA", "BO"], "replicates": 2, "scale": 0.008}
COMMAND = ["death", "--methods", *PLAN["methods"], "--replicates", "2", "--scale", "0.008"]
TIMES = ["cpu_seconds", "wall_seconds", "curve_seconds", "curve_eig"]


def assert_same_results(first, second):
    pd.testing.assert_frame_equal(
        first.drop(columns=TIMES), second.drop(columns=TIMES), check_dtype=False, check_exact=True
    )


@pytest.fixture(scope="module")
def reference():
    return studies.run("death", **PLAN)


def test_a_run_is_a_row_with_its_provenance(reference):
    assert list(zip(reference["method"], reference["run"])) == [
        (m, r) for m in PLAN["methods"] for r in (0, 1)
    ]
    assert reference["eig"].nunique() == 8 and reference["seed"].nunique() == 4
    assert reference["steps"].tolist()[::2] == [round(0.008 * STUDY.steps[m]) for m in PLAN["methods"]]
    assert torch.__version__ in reference["versions"][0]
    assert [curve[-1] for curve in reference["curve_eig"]] == pytest.approx(reference["eig"], abs=1e-5)


def test_results_depend_on_the_seed_and_not_on_the_caller(reference):
    torch.set_default_dtype(torch.float64)
    try:
        alone = studies.run("death", **PLAN | {"methods": "ACE"})
        assert torch.get_default_dtype() == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)
    assert_same_results(alone, reference[:2])
    assert studies.run("death", **PLAN | {"methods": "ACE"}, seed=1)["eig"][0] != alone["eig"][0]


@pytest.mark.parametrize("name", ["death", "ces"])
def test_the_clock_can_end_runs_and_the_table_records_the_steps_taken(name, tmp_path, monkeypatch):
    module = importlib.import_module(f"studies.{name}")
    monkeypatch.setattr(module, "STUDY", dataclasses.replace(module.STUDY, seconds=1e-9))
    plan = [
        "--methods",
        "PCE",
        "BO",
        "--replicates",
        "1",
        "--workers",
        "1",
        "--wall-clock",
        "--scale",
        "0.002",
    ]
    assert main([name, *plan, "--out", str(tmp_path)]) == 0
    table = studies.load(name, tmp_path)
    assert table["budget"].tolist() == ["seconds"] * 2 and table["steps"].tolist() == [1, 1]


def test_a_killed_command_resumes_on_two_workers_without_repeating_runs(tmp_path, reference):
    command = [sys.executable, "-m", "studies", *COMMAND, "--out", str(tmp_path)]
    with subprocess.Popen([*command, "--workers", "1"], cwd=ROOT, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and not (tmp_path / "death.csv").exists():
            time.sleep(0.002)
        process.kill()
    before = studies.load("death", tmp_path)
    assert 0 < len(before) < len(reference)
    shown = {name: value for name, value in os.environ.items() if name != "TQDM_DISABLE"}
    resumed = subprocess.run(
        [*command, "--workers", "2"], cwd=ROOT, env=shown, capture_output=True, check=True
    )
    after = studies.load("death", tmp_path)
    assert b"4/4" in resumed.stderr
    pd.testing.assert_frame_equal(after[: len(before)], before)  # a repeated run would have other times
    assert_same_results(after, reference)


@pytest.mark.parametrize("name, method", [("death", "ACE without RB"), ("regression", "BO"), ("ces", "BO")])
def test_a_job_that_was_stopped_midway_ends_as_an_unbroken_one(name, method, tmp_path, monkeypatch):
    monkeypatch.setattr("studies.algorithms.ascent._SEGMENT", 10)
    monkeypatch.setattr("studies.ces.QUESTIONS", 4)
    study, computed, piece = studies.find(name), [], Journal.piece
    study = dataclasses.replace(
        study, score=lambda job, found: {"design": found.columns["design"] if name == "ces" else found.design}
    )
    study = dataclasses.replace(
        study, steps={method: {"death": 40_000, "regression": 8000, "ces": 2000}[name]}
    )
    plan = {"replicates": 2, "scale": 0.001, "folder": tmp_path}
    unbroken = studies.run(study, replicates=2, scale=0.001)

    def stop_at_the_third(self, compute):
        def counted():
            computed.append(self.count)
            if len(computed) == 3:
                raise KeyboardInterrupt
            return compute()

        return piece(self, counted)

    monkeypatch.setattr(Journal, "piece", stop_at_the_third)
    with pytest.raises(KeyboardInterrupt):
        studies.run(study, **plan)
    resumed = studies.run(study, **plan)
    assert computed[:5] == [1, 2, 3, 3, 4]
    assert resumed["design"].tolist() == unbroken["design"].tolist()
    assert not list(tmp_path.rglob("*.pt"))


def test_saved_runs_are_never_mixed_or_lost(tmp_path, capsys):
    def command(method, *more):
        return main(
            [
                "death",
                "--methods",
                method,
                "--replicates",
                "1",
                "--workers",
                "1",
                "--out",
                str(tmp_path),
                *more,
            ]
        )

    assert command("PCE", "--scale", "0.001") == command("BO", "--scale", "0.01") == 0
    saved = (tmp_path / "death.csv").read_text()
    assert command("PCE", "--scale", "0.002") == 2
    assert "--fresh" in capsys.readouterr().err and (tmp_path / "death.csv").read_text() == saved
    assert command("PCE", "--scale", "0.002", "--fresh") == 0
    assert studies.load("death", tmp_path)["scale"].tolist() == [0.002, 0.01]
    (tmp_path / "death.csv").write_text(saved[:-40])
    assert command("PCE", "--scale", "0.001") == 2 and "damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["deth"], "Choose from"),
        (["death", "--methods", "ace"], "methods must be"),
        (["death", "--scale", "0"], "scale"),
        (["death", "--replicates", "-1"], "replicates"),
        (["death", "--workers", "0"], "workers"),
    ],
)
def test_bad_arguments_are_named_before_any_work(tmp_path, capsys, arguments, message):
    assert main([*arguments, "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err and not list(tmp_path.iterdir())


@pytest.fixture
def cluster(tmp_path):
    """A scheduler on loopback, and two worker processes of two threads each that nothing restarts."""
    distributed = pytest.importorskip("distributed", reason="Dask is an optional extra")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=0, silence_logs=50, **loopback) as local:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", local.scheduler_address, "--no-nanny"]
        command += ["--nthreads", "2", "--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0"]
        command += ["--local-directory", str(tmp_path / "dask")]
        workers = [subprocess.Popen(command, cwd=ROOT, stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            local.wait_for_workers(2, timeout=300)
            yield local.scheduler_address, workers
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


def test_a_dask_cluster_gives_the_same_results_even_if_a_worker_dies(tmp_path, cluster, reference, capsys):
    address, workers = cluster
    assert main([*COMMAND, "--out", str(tmp_path / "whole"), "--scheduler", address]) == 0
    assert_same_results(studies.load("death", tmp_path / "whole"), reference)
    assert "--nthreads 1" in capsys.readouterr().err
    marker, caller = tmp_path / "died", os.getpid()

    def search_or_die(job):
        assert os.getpid() != caller
        if job.method == "PCE" and not marker.exists():
            marker.touch()
            os._exit(9)
        return STUDY.search(job)

    with backend(address):
        table = studies.run(dataclasses.replace(STUDY, search=search_or_die), workers=-1, **PLAN)
    assert {worker.poll() for worker in workers} == {9, None}
    assert_same_results(table, reference)


def test_a_lone_worker_with_one_thread_gets_the_jobs(capsys):
    distributed = pytest.importorskip("distributed", reason="Dask is an optional extra")

    def search_on_a_worker(job):
        distributed.get_worker()  # raises in the client
        return STUDY.search(job)

    study = dataclasses.replace(STUDY, search=search_on_a_worker)
    alone = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp"}
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(silence_logs=50, **alone, **loopback) as local:
        with backend(local.scheduler_address):
            table = studies.run(study, workers=-1, methods="PCE", replicates=1, scale=0.001)
        assert len(table) == 1 and "--nthreads" not in capsys.readouterr().err
