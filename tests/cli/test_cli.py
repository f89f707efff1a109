import subprocess
import sys

import numpy as np
import pytest
import scipy.io

import sparsescan as ss
from sparsescan.cli import main


@pytest.fixture
def scan_file(tmp_path):
    scipy.io.savemat(tmp_path / "head.mat", {"data": ss.scans.simulate_head(32).data})
    return str(tmp_path / "head.mat")


def test_reconstruct_writes_three_files_and_scores_itself(scan_file, tmp_path, capsys):
    out = tmp_path / "out"
    command = [
        "reconstruct",
        scan_file,
        "--undersample",
        "0.5",
        "--num-samples",
        "20",
        "--out",
        str(out),
    ]
    assert main(command) == 0
    assert "Error against the full scan" in capsys.readouterr().out
    assert {file.name for file in out.iterdir()} == {"fit.nc", "image.npy", "report.html"}
    np.testing.assert_array_equal(np.load(out / "image.npy"), ss.load(out / "fit.nc").mmse)
    assert main(command) == 2
    assert "--overwrite" in capsys.readouterr().err


def test_a_spike_is_named_and_the_written_mask_repairs_it(tmp_path, capsys):
    data = ss.scans.simulate_head(32).data.copy()
    data[5, 7] += np.abs(data).max()
    np.save(tmp_path / "spiked.npy", data)
    command = ["reconstruct", str(tmp_path / "spiked.npy"), "--model", "roughness", "--quiet"]
    command += ["--method", "map"]
    assert main([*command, "--out", str(tmp_path / "first")]) == 0
    said = capsys.readouterr().out
    assert "Convergence: passed" in said and "Data: failed" in said and "(5, 7)" in said
    mask = tmp_path / "first" / "repaired-mask.npy"
    assert main([*command, "--mask", str(mask), "--out", str(tmp_path / "second")]) == 0
    assert "Data: passed" in capsys.readouterr().out
    assert not (tmp_path / "second" / "repaired-mask.npy").exists()


def test_the_demo_says_that_it_is_simulated_and_its_report_can_be_made_again(tmp_path, capsys):
    assert (
        main(["demo", "--model", "lorentzian-columns", "--method", "map", "--out", str(tmp_path)])
        == 0
    )
    assert "Simulated" in capsys.readouterr().out
    assert main(["report", str(tmp_path / "fit.nc")]) == 0
    assert "Simulated" in (tmp_path / "fit.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--undersample", "1.5"], "share must be"),
        (["--model", "bg"], "fits RFSamples"),
        (["--method", "vi"], "invalid choice"),
    ],
)
def test_bad_input_exits_2_with_one_line(scan_file, tmp_path, capsys, arguments, cause):
    assert main(["reconstruct", scan_file, "--out", str(tmp_path), *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_an_unwritable_folder_is_found_before_sampling(scan_file, capsys, monkeypatch):
    monkeypatch.setattr("sparsescan.fitting.reconstruct", lambda *_: pytest.fail("it sampled"))
    assert main(["reconstruct", scan_file, "--out", f"{scan_file}/out"]) == 2
    assert "cannot write" in capsys.readouterr().err


def test_help_loads_no_heavy_library():
    command = [sys.executable, "-X", "importtime", "-m", "sparsescan", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reconstruct" in done.stdout
    assert "numpy" not in done.stderr
