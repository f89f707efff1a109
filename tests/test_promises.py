"""Released names keep working, and released result files keep opening."""

import inspect
import json
from functools import reduce
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sparsescan as ss

RELEASED = Path(__file__).parent / "released"
# For each public name, its arguments in order, with "*" before those that are keyword-only.
NAMES = json.loads((RELEASED / "names.json").read_text(encoding="utf-8"))


def test_released_names_take_their_released_arguments():
    for name, arguments in NAMES.items():
        *path, last = name.split(".")
        found = getattr(reduce(getattr, path, ss), last)
        if arguments is None:
            continue
        parameters = inspect.signature(found).parameters
        positional = [one for one in arguments if not one.startswith("*")]
        assert list(parameters)[: len(positional)] == positional, name
        given = {one.lstrip("*") for one in arguments}
        assert given <= set(parameters), name
        added = [p for key, p in parameters.items() if key not in given]
        assert all(p.default is not p.empty or p.kind == p.VAR_KEYWORD for p in added), name


@pytest.mark.parametrize("path", sorted(RELEASED.glob("*.nc")), ids=lambda path: path.stem)
@pytest.mark.filterwarnings("ignore:A 90% interval needs:sparsescan.ReliabilityWarning")
def test_a_released_result_opens_whole(path, tmp_path):
    fit = ss.load(path)
    with xr.open_datatree(path, engine="h5netcdf") as stored:
        assert set(fit.idata.children) >= set(stored.children)
        np.testing.assert_array_equal(fit.sd, stored["image_summary/sd"])
    assert fit.model is not None
    assert fit.mmse.shape == fit.scan.image_shape == fit.predictive_interval(0.5)[0].shape
    assert fit.report(tmp_path / "report.html").stat().st_size > 10_000
