import shutil
from pathlib import Path

import h5netcdf
import pytest

import sparsescan as ss

SAVED = Path(__file__).parent.parent / "released/format-1-map.nc"


@pytest.mark.parametrize(
    ("names", "shape", "size"),
    [
        (["spread"], (2**18, 2**18), "550 GB"),
        (list("abcdefgh"), (2**13, 2**13), "4.29 GB"),
        (["axis_0"], (2**34,), "137 GB"),  # a coordinate, which xarray reads as it opens a file
    ],
)
def test_a_result_that_declares_too_much_is_refused(tmp_path, names, shape, size):
    path = shutil.copyfile(SAVED, tmp_path / "fit.nc")
    with h5netcdf.File(path, "a") as file:
        group = file["image_summary"].create_group("inner")
        group.dimensions = {f"axis_{number}": length for number, length in enumerate(shape)}
        for name in names:
            group.create_variable(name, tuple(group.dimensions), float, chunks=(64,) * len(shape))
    with pytest.raises(ss.InputError, match=rf"too large.*{size}.*limit is 2\.15 GB"):
        ss.load(path)


def test_a_result_that_holds_what_it_declares_opens_at_any_size(monkeypatch):
    monkeypatch.setattr("sparsescan.results.files.MOST_BYTES", 0)
    assert ss.load(SAVED).image.any()
