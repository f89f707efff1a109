import os
import signal

import numpy as np
import pandas as pd
import pytest

import sparsescan as ss
from sparsescan.cli import main
from sparsescan.studies import Study, plot_study, read_study, run_study, running

VESSEL = ss.scans.simulate_vessel(48, 12, scatterers=400)
STUDY = Study(
    {"vessel $": VESSEL},
    ["msbl"],
    baselines=["direct", "omp"],
    shares=[0.3, 0.5],
    masks=3,
    sampling="gaussian",
    fit={"method": "map", "num_samples": 19},
)
STUDY_FILE = """
title = "Vessel é"
shares = [0.3, 0.5]
sampling = "gaussian"
models = ["msbl", { name = "sbl", eta = 1.0, label = "soft" }]
baselines = ["direct"]
keep_fits = true

[fit]
method = "map"
num_samples = 19

[[scans]]
file = "stack.npy"
axes = "frame,depth,line"
frames = "all"
"""


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return run_study(STUDY, tmp_path_factory.mktemp("serial"), workers=0, progress=False)


def assert_same_table(table, expected):
    pd.testing.assert_frame_equal(
        table.drop(columns="seconds"), expected.drop(columns="seconds"), check_exact=True
    )


def test_the_table_has_a_row_for_each_cell(serial):
    assert len(serial) == 2 * 3 * 3
    assert (serial["status"] == "done").all()
    direct = serial[serial["method"] == "direct"].groupby("share")["nrmse"]
    np.testing.assert_allclose(direct.mean(), np.sqrt([0.7, 0.5]), atol=0.06)
    assert (direct.nunique() == 3).all()
    assert len(plot_study(serial).axes[0].lines) == 3


def test_a_failed_cell_stops_nothing_and_is_all_that_a_rerun_repeats(serial, tmp_path, monkeypatch):
    reconstruct, ran = running._reconstruct_cell, []

    def fragile(cell, keep_fits):
        ran.append(cell.key)
        if len(ran) == 2:
            raise MemoryError("no room")
        return reconstruct(cell, keep_fits)

    monkeypatch.setattr(running, "_reconstruct_cell", fragile)
    with pytest.warns(ss.ReliabilityWarning, match="1 of 18 cells failed"):
        table = run_study(STUDY, tmp_path, workers=0, progress=False)
    assert table["message"][1] == "MemoryError: no room"
    assert "no room" in ss.studies.report_study(table, tmp_path / "a.html").read_text(
        encoding="utf-8"
    )
    assert_same_table(run_study(STUDY, tmp_path, workers=0, progress=False), serial)
    assert ran[18:] == [ran[1]]


def test_changed_data_are_not_taken_for_finished_work():
    keys = [
        {cell.key for cell in Study({"a": ss.RFSamples(VESSEL.data * n)}, ["bg"])._cells()}
        for n in (1, 1, 2)
    ]
    assert keys[0] == keys[1] != keys[2]


def test_a_study_survives_the_death_of_a_worker(serial, tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **loopback) as cluster:
        victim, save, killed = next(iter(cluster.workers.values())).pid, running._save, []

        def save_then_kill(*arguments):
            if not killed:
                killed.append(os.kill(victim, signal.SIGKILL))
            return save(*arguments)

        monkeypatch.setattr(running, "_save", save_then_kill)
        table = run_study(STUDY, tmp_path, scheduler=cluster.scheduler_address, progress=False)
    assert killed
    assert_same_table(table, serial)


@pytest.fixture
def study_file(tmp_path):
    np.save(tmp_path / "stack.npy", [VESSEL.data, VESSEL.data[::-1]])
    (tmp_path / "study.toml").write_text(STUDY_FILE, encoding="utf-8")
    return tmp_path / "study.toml"


def test_the_command_runs_a_stack_on_a_cluster_of_its_own(study_file, tmp_path):
    pytest.importorskip("distributed")
    assert main(["study", str(study_file), "--out", str(tmp_path / "out"), "--quiet"]) == 0
    table = pd.read_csv(tmp_path / "out" / "table.csv")
    assert set(table["scan"]) == {"stack frame 0", "stack frame 1"}
    assert set(table["method"]) == {"msbl", "soft", "direct"}
    row = table[table["method"] == "soft"].iloc[0]
    assert ss.load(tmp_path / "out" / "cells" / f"{row.cell}.nc").error() == pytest.approx(
        row.nrmse
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows_are_read(study_file, encoding):
    study_file.write_bytes(STUDY_FILE.replace("\n", "\r\n").encode(encoding))
    assert read_study(study_file).title == "Vessel é"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("shares =", "share =", "unknown key 'share'; did you mean 'shares'"),
        ("[0.3, 0.5]", "[30, 50]", "shares must be above 0"),
        ("[0.3, 0.5]", '["0.3"]', "shares: must be a list of numbers"),
        ("eta = 1.0", "eta = -1", r"models\[2\]: eta"),
        ("eta = 1.0", "beta = 1", r"models\[2\]: unknown key 'beta'"),
        ('"msbl"', '"bg"', "fits RFSamples"),
        ('["direct"]', '["lasso"]', "unknown baseline"),
        ("num_samples", "draws", "fit: .* no option 'draws'"),
        ("stack.npy", "other.npy", r"scans\[1\]: file: .*other.npy"),
        ('"all"', "[2]", r"scans\[1\]: frames"),
        ('"gaussian"', '"rows"', "sampling 'rows' is not for"),
        ("= true", "= yes", "not valid TOML.*line 7"),
    ],
)
def test_a_bad_file_names_the_key(study_file, old, new, cause):
    study_file.write_text(STUDY_FILE.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=f"study.toml: .*{cause}"):
        read_study(study_file)
