"""Reading and export, from the command line."""

import argparse
import subprocess
import sys

import numpy as np
import pytest
import scipy.io
from scan_files import write_mat, write_npy

import sparsescan as ss
from sparsescan.cli import files, main

COILS = ss.scans.simulate_head(32, coils=3).data


@pytest.fixture(autouse=True)
def in_a_folder_with_a_scan(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_npy(tmp_path / "coils.npy", COILS)


def test_info_says_what_is_there_and_what_was_assumed(tmp_path, capsys):
    write_mat(tmp_path / "stack.mat", raw=np.stack([COILS, COILS]).T)
    (tmp_path / "rows.txt").write_text(" ".join(map(str, range(9, 25))))
    command = "info stack.mat --axes kx,ky,coil,slice --slice 0 --mask rows.txt --index-base 1"
    assert main(command.split()) == 0
    printed = " ".join(capsys.readouterr().out.split())
    for fact in ("KSpace", "3×32×32", "Coils: 3", "50.0%", "Slices: 2", "'raw'", "16 of 32 rows"):
        assert fact in printed


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("info absent.mat", "absent.mat: no such file"),
        ("info coils.npy --frame 4", "no frame 4"),
        ("info coils.npy --mask absent.txt", "absent.txt: no such file"),
        ("reconstruct coils.npy --undersample 2", "coils.npy: share"),
        ("reconstruct coils.npy --export png", "invalid choice"),
        ("reconstruct coils.npy --out coils.npy/inside", "cannot write"),
        ("reconstruct coils.npy --out . --export cfl", "image.hdr exists already"),
    ],
)
def test_bad_input_is_one_line_before_any_fit(tmp_path, capsys, monkeypatch, command, cause):
    monkeypatch.setattr("sparsescan.fitting.fit", lambda *_, **__: pytest.fail("began to fit"))
    (tmp_path / "image.hdr").touch()
    assert main(command.split()) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line


def test_options_reach_the_scan_and_the_images(tmp_path):
    parser = argparse.ArgumentParser()
    files.add_scan_arguments(parser)
    files.add_export_arguments(parser)
    parser.set_defaults(seed=0, out=tmp_path / "out", overwrite=False)
    command = "coils.npy --undersample 0.5 --virtual-coils 2 --export mat --export cfl"
    options = parser.parse_args(command.split())
    scan = files.open_scan(options)
    assert (scan.share, scan.virtual_coils) == (0.5, 2)
    files.write_images(scan.truth, options)
    assert set(options.out.iterdir()) == set(files.image_paths(options))
    np.testing.assert_array_equal(np.load("out/image.npy"), scan.truth)
    np.testing.assert_array_equal(scipy.io.loadmat("out/image.mat")["image"], scan.truth)


def test_building_the_parser_imports_no_numerical_library():
    code = (
        "import sys, sparsescan.cli as cli; cli.main(['info']);"
        "print(sorted({'numpy', 'jax'} & set(sys.modules)))"
    )
    package_parent = ss.__path__[0] + "/.."
    run = subprocess.run([sys.executable, "-c", code], cwd=package_parent, capture_output=True)
    assert run.stdout.strip() == b"[]"
