"""Large results are saved at a byte a value."""

import numpy as np
import pytest
import xarray as xr

import sparsescan as ss
from sparsescan.results import packing


@pytest.fixture
def everything_is_large(monkeypatch):
    monkeypatch.setattr(packing, "_SMALLEST_PACKED", 0)


def test_intervals_move_by_less_than_their_monte_carlo_error(
    head_fit, tmp_path, everything_is_large
):
    before = head_fit.idata.copy(deep=True)
    loaded = ss.load(head_fit.save(tmp_path / "fit.nc"))
    xr.testing.assert_identical(head_fit.idata, before)
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf") as plain:
        assert plain.attrs["sparsescan_format"] == 2
        assert 4 * plain["image_draws/level"].nbytes == before["image_draws/image"].nbytes
    # A quantile's error is larger than a mean's.
    moved = np.abs(loaded.interval()[1] - head_fit.interval()[1])
    assert (moved < head_fit.idata["image_convergence/mcse_mean"]).all() and moved.any()
    np.testing.assert_array_equal(loaded.mmse, head_fit.mmse)
    assert sum("256 levels" in note for note in loaded.diagnose().notes) == 1
    again = ss.load(loaded.save(tmp_path / "again.nc"))
    np.testing.assert_allclose(again.draws(), loaded.draws(), atol=1e-6)
    assert again.diagnose().notes == loaded.diagnose().notes


def test_draws_that_are_constant_or_not_finite_are_kept(head_fit, everything_is_large):
    for value in (3.0, np.nan):
        tree = head_fit.idata.copy(deep=True)
        tree["image_draws/image"].values[:, :, 0, 0] = value
        found = packing.unpacked(packing.packed(tree))["image_draws/image"]
        np.testing.assert_array_equal(found[:, :, 0, 0], value)
