"""Every slice of a file on its own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sparsescan as ss
from sparsescan.cli import main
from sparsescan.studies import running

SLICES = np.array([ss.scans.simulate_head(32, seed=n).data * (1 + n) for n in range(3)])
FIT = ["--model", "roughness", "--method", "map", "--quiet", "--axes", "slice,ky,kx"]


@pytest.fixture
def command(tmp_path):
    np.save(tmp_path / "a.npy", SLICES)
    return ["reconstruct", str(tmp_path / "a.npy"), *FIT, "--out", str(tmp_path / "out")]


def test_a_failed_slice_loses_no_other_and_is_all_that_resuming_runs(
    command, tmp_path, capsys, monkeypatch
):
    damaged, out = SLICES.copy(), tmp_path / "out"
    damaged[1, 4, 4] = np.inf
    np.save(tmp_path / "a.npy", damaged)
    command += ["--slice", "all"]
    assert main(command) == 1
    assert "Slice 1 failed" in capsys.readouterr().out
    assert pd.read_csv(out / "table.csv")["status"].tolist() == ["done", "failed", "done"]
    volume = np.load(out / "image.npy")
    assert np.isnan(volume[1]).all()
    assert_array_equal(volume[2], ss.load(out / "slices" / "slice-002.nc").image)

    assert main(command) == 2
    assert "--resume" in capsys.readouterr().err
    np.save(tmp_path / "a.npy", SLICES)
    reconstruct, ran = running._reconstruct_cell, []
    monkeypatch.setattr(
        running, "_reconstruct_cell", lambda *job: ran.append(job[0].stem) or reconstruct(*job)
    )
    assert main([*command, "--resume"]) == 0
    assert ran == ["slice-001"]
    assert np.isfinite(np.load(out / "image.npy")).all()


def test_slices_on_a_scheduler_are_those_of_single_runs(command, tmp_path):
    distributed, nibabel = map(pytest.importorskip, ("distributed", "nibabel"))
    command += ["--undersample", "0.5", "--export", "nii"]
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, **loopback
    ) as cluster:
        assert main([*command, "--scheduler", cluster.scheduler_address]) == 0
    volume = nibabel.load(tmp_path / "out" / "image.nii").get_fdata()
    assert volume.shape == (32, 32, 3)
    alone = ss.fit(ss.KSpace(SLICES[2]).undersample(0.5), "roughness", method="map")
    assert_allclose(volume[..., 2], np.abs(alone.image), atol=1e-4 * volume.max())


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        (["--slice", "all", "--model", "bg"], "every slice failed"),
        (["--slice", "1", "--workers", "2"], "leave out --slice"),
        (["--slice", "most"], "must be a number or all"),
    ],
)
def test_bad_requests_exit_2(command, capsys, more, cause):
    assert main([*command, *more]) == 2
    assert cause in capsys.readouterr().err


def test_a_window_keeps_some_frames_of_a_series(command, tmp_path, capsys):
    command += ["--axes", "frame,ky,kx", "--window", "1:3"]
    assert main(command) == 2
    assert "--frame all" in capsys.readouterr().err
    assert main([*command, "--frame", "all"]) == 0
    series = ss.load(tmp_path / "out" / "fit.nc").scan
    assert_allclose(series.data, SLICES[1:])
    assert "Kept 2 of 3 frames, from frame 1." in series.notes
