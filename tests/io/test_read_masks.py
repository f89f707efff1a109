"""Masks that are given, and masks that are found from the zeros."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from scan_files import write_cfl, write_mat, write_mat73, write_npy, write_npz

import sparsescan as ss
from sparsescan.io.arrays.masks import infer_mask

KSPACE = ss.scans.simulate_head(32).data[:, 4:28]
RF = ss.scans.simulate_vessel(96, 40, scatterers=2000).data
INDICES = np.array([2, 7, 11, 14, 15, 16, 17, 18, 22, 29])
ROWS = np.isin(np.arange(32), INDICES)
POINTS = ss.scans.variable_density_points(KSPACE.shape, 0.4)


@pytest.fixture
def read(tmp_path):
    def read(values, mask=None, **options):
        write_npy(tmp_path / "scan.npy", values)
        if isinstance(mask, str | bytes):
            (tmp_path / "mask.txt").write_bytes(mask.encode() if isinstance(mask, str) else mask)
            mask = tmp_path / "mask.txt"
        return ss.read(tmp_path / "scan.npy", mask=mask, **options)

    return read


def joined(values, separator=" "):
    return separator.join(map(str, values))


@given(seed=st.integers(0, 99), share=st.floats(0.2, 0.9), filler=st.sampled_from([0, np.nan]))
def test_filled_gaps_are_found(seed, share, filler):
    for data, mask in (
        (KSPACE, ss.scans.variable_density_rows(32, share, seed=seed)[:, None]),
        (KSPACE, ss.scans.variable_density_rows(24, share, seed=seed)),
        (KSPACE, ss.scans.variable_density_points(KSPACE.shape, share, seed=seed)),
        (RF, ss.scans.skipped_lines(RF.shape, share, seed=seed)),
    ):
        found = infer_mask(np.where(mask, data, filler), [])
        assert_array_equal(found, np.broadcast_to(mask, data.shape))


def test_a_heading_may_put_the_column_first(read):
    pairs = np.argwhere(POINTS)
    for heading, listed in (("row,column", pairs), ("Column,Row", pairs[:, ::-1])):
        text = joined([heading, *(joined(pair, ",") for pair in listed)], "\n")
        assert_array_equal(read(KSPACE, text, index_base=0).mask, POINTS)


@given(step=st.floats(0.02, 1.0))
def test_zeros_from_rounding_are_measurements(step):
    rounded = np.round(RF / (step * RF.std())).astype(np.int16)
    assert (rounded == 0).any()
    assert infer_mask(rounded, []).all()
    kspace = np.round(KSPACE / (0.03 * step)) * ROWS[:, None]
    assert_array_equal(infer_mask(kspace, []), np.broadcast_to(ROWS[:, None], KSPACE.shape))


@pytest.mark.parametrize(
    ("ending", "write"),
    [
        (".npy", write_npy),
        (".npz", write_npz),
        (".mat", write_mat),
        (".mat", write_mat73),
        (".cfl", write_cfl),
    ],
)
def test_masks_in_every_array_format(read, tmp_path, ending, write):
    path = tmp_path / f"pattern{ending}"
    for stored, expected in (
        (ROWS, ROWS),
        (ROWS[:, None] * 1.0, ROWS),
        (POINTS, POINTS),
        (INDICES, ROWS),
        (INDICES + 1.0, ROWS),
        (np.argwhere(POINTS) + 1, POINTS),
    ):
        write(path, stored)
        data = np.where(expected.reshape(32, -1), KSPACE, np.nan)
        assert_array_equal(read(data, path).mask, expected)


@pytest.mark.parametrize(
    "text",
    [
        joined(ROWS * 1),
        joined(ROWS * 1, ""),
        joined(ROWS, "\r\n").upper(),
        joined([f"{value:.18e}" for value in ROWS], "\n"),
        joined([f"{value:d},0" for value in ROWS], ";"),
        str(ROWS),
        str(INDICES.tolist()),
        "kept rows\n" + joined([f'"{index}"' for index in INDICES], ",\n") + "\n\n",
        "% phase encodes\n" + joined(INDICES, "\t") + " # ten",
        joined(INDICES).encode("utf-16"),
        joined(INDICES).encode("utf-16-be"),
        joined(INDICES).encode("utf-8-sig"),
        ("Zeilen für Kopf\n" + joined(INDICES)).encode("cp1252"),
    ],
)
def test_text_as_people_write_it(read, text):
    assert_array_equal(read(KSPACE, text, index_base=0).mask, ROWS)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (joined(INDICES), "from 0 or from 1.*--index-base"),
        ("14\n15\nl6\n17", "line 3: 'l6'"),
        ("14:18", "line 1: '14:18'"),
        ("14,,16", "empty cell"),
        (",15,16", "empty cell"),
        ('row\n""\n15\n16', "empty cell"),
        ("row\nN/A\n15\n16", "line 2: 'N/A'"),
        ("14\n#DIV/0!\n16", "line 2: '#DIV/0!'"),
        ("row\nabout 14\n15\n16", "line 2: 'about'"),
        ("rows", "no numbers"),
        ("0 15 32", "from 0 to 32, which does not fit"),
        ("-1 0 1 2", "from -1 to 2"),
        ("14 15 15", "repeat"),
        ("14 15.5", "whole-number"),
        ("14 nan", "whole-number"),
        (joined([0] * 32), "empty"),
        (joined(ROWS[1:] * 1), r"shape \(31,\)"),
        (joined([f"{index},0" for index in INDICES], "\n"), "one list"),
        (joined([f"{n},{index % 24}" for n, index in enumerate(INDICES)], "\n"), "row numbers"),
        (joined([joined(column * 1) for column in POINTS.T], "\n"), "transposed"),
    ],
)
def test_doubtful_text_is_refused(read, text, cause):
    with pytest.raises(ValueError, match=cause):
        read(KSPACE, text)


def test_where_indices_count_from(read):
    assert_array_equal(read(KSPACE, joined(INDICES + 1), index_base=1).mask, ROWS)
    assert_array_equal(read(KSPACE * ROWS[:, None], joined(INDICES + 1)).mask, ROWS)
    assert np.flatnonzero(read(KSPACE, "0 16 17").mask).tolist() == [0, 16, 17]
    assert np.flatnonzero(read(KSPACE, "16 17 32").mask).tolist() == [15, 16, 31]
    from_python = read(KSPACE, INDICES)
    assert_array_equal(from_python.mask, ROWS)
    assert "counted from 0" in " ".join(from_python.notes)


def test_a_list_runs_along_the_axis_that_has_the_gaps(read):
    square = ss.scans.simulate_head(32).data
    assert_array_equal(read(square * ROWS, ROWS).mask, np.tile(ROWS, (32, 1)))
    assert_array_equal(read(square, ROWS).mask, ROWS)
    assert_array_equal(read(RF, INDICES).mask.all(axis=0), np.isin(np.arange(40), INDICES))


def test_a_mask_that_marks_gaps_as_measured_is_refused(read):
    with pytest.raises(ValueError, match="does not fit the data"):
        read(KSPACE * ROWS[:, None], np.roll(ROWS, 1))
    first, second = (ss.scans.uniform_samples(RF.shape, 0.3, seed=seed) for seed in (0, 1))
    with pytest.raises(ValueError, match="does not fit the data"):
        read(RF * first, second)


def test_values_outside_the_mask_decide_nothing(read):
    scan = read(np.where(POINTS, KSPACE, 1e9), POINTS)
    assert type(scan) is ss.KSpace
    assert_array_equal(scan.data, KSPACE * POINTS)
    coils = np.where(ROWS[:, None], np.stack([KSPACE, 1j * KSPACE]), 1e9)
    assert_array_equal(read(coils, ROWS).data, coils * ROWS[:, None])


def test_a_mask_shaped_like_the_coils(read):
    coils = np.stack([KSPACE, 1j * KSPACE], axis=-1)
    assert_array_equal(read(coils, np.stack([POINTS, POINTS], axis=-1)).mask, POINTS)
    with pytest.raises(ValueError, match="differs between coils"):
        read(coils, np.stack([POINTS, ~POINTS], axis=-1))
