"""ISMRMRD raw data.

The records are read with h5py, because the ismrmrd package fetches one at a time and rejects
headers that simulators really write, such as those without encoding limits.
"""

from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_readouts
from sparsescan.io.raw.readouts import READOUT, Readouts, Role

# Flags are numbered from 1, as in the standard.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE = 19, 20, 21, 22
_NOT_IMAGING = (23, 24, 26, 27, 28, 29, 30, 31)  # navigators, feedback, dummy scans, corrections
_FRAME_COUNTERS = ("repetition", "phase", "set", "contrast")


def is_dataset(group: Any) -> bool:
    data = group.get("data")
    return isinstance(data, h5py.Dataset) and "head" in (data.dtype.names or ())


def readouts(groups: dict[str, Any], names: list[str]) -> Readouts:
    name = "dataset" if "dataset" in names else names[0]
    if "xml" not in groups[name]:
        raise InputError("the ISMRMRD data have no XML header")
    records = groups[name]["data"]
    check_readouts(len(records))
    heads = records.fields("head")[:]
    header = ElementTree.fromstring(np.ravel(groups[name]["xml"][()])[0])
    encoding = header.find("{*}encoding")
    if encoding is None:
        raise InputError("the ISMRMRD header describes no encoding")

    def text(place: str) -> str:
        return encoding.findtext("{*}" + place.replace("/", "/{*}"), "").strip().lower()

    def number(place: str) -> float:
        return float(text(place) or 0)

    def kept(index: int) -> slice:
        head = heads[index]
        return slice(
            head["discard_pre"], int(head["number_of_samples"]) - int(head["discard_post"])
        )

    def samples(index: int) -> np.ndarray:
        values = np.asarray(records[index]["data"], np.float32).view(np.complex64)
        return values.reshape(heads[index]["active_channels"], -1)[:, kept(index)]

    def positions(index: int) -> np.ndarray:
        if heads[index]["trajectory_dimensions"] < 2:
            raise InputError(f"the scan is '{text('trajectory')}', but holds no trajectory")
        return records[index]["traj"].reshape(heads[index]["number_of_samples"], -1)[kept(index)]

    table = _table(heads)
    table["centre_line"] = number("encodingLimits/kspace_encoding_step_1/center")
    table["centre_partition"] = number("encodingLimits/kspace_encoding_step_2/center")
    cartesian = text("trajectory") in ("", "cartesian", "epi")
    if text("trajectory") == "epi" and heads["trajectory_dimensions"].any():
        cartesian = False  # sampled on the gradients' ramps
    # For a radial scan, the encoded matrix often counts samples and spokes rather than pixels.
    oblong = number("encodedSpace/matrixSize/x") != number("encodedSpace/matrixSize/y")
    space = "recon" if oblong and not cartesian and number("reconSpace/matrixSize/x") else "encoded"
    depth, rows, columns = (int(number(f"{space}Space/matrixSize/{axis}")) for axis in "zyx")
    encoded, wanted = (number(f"{which}Space/fieldOfView_mm/x") for which in ("encoded", "recon"))
    if not encoded or not wanted:
        encoded, wanted = columns, number("reconSpace/matrixSize/x")
    notes = [f"Read the group '{name}' of {len(names)}."] if len(names) > 1 else []
    return Readouts(
        table,
        samples,
        matrix=(depth, rows, columns),
        oversampling=encoded / wanted if wanted else 1.0,
        separate_reference=text("parallelImaging/calibrationMode") in ("separate", "external"),
        positions=None if cartesian else positions,
        field_of_view=tuple(number(f"{space}Space/fieldOfView_mm/{axis}") / 1e3 for axis in "yx"),
        notes=tuple(notes),
    )


def _table(heads: np.ndarray) -> np.ndarray:
    def flagged(*flags: int) -> np.ndarray:
        return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) > 0

    counters, table = heads["idx"], np.zeros(len(heads), READOUT)
    reference = flagged(_CALIBRATION) & ~flagged(_CALIBRATION_AND_IMAGING)
    table["role"] = np.select(
        [flagged(_NOISE), flagged(*_NOT_IMAGING), reference, heads["encoding_space_ref"] > 0],
        [Role.NOISE, Role.OTHER, Role.REFERENCE, Role.OTHER],
        Role.IMAGE,
    )
    table["reverse"] = flagged(_REVERSE)
    table["line"] = counters["kspace_encode_step_1"]
    table["partition"] = counters["kspace_encode_step_2"]
    table["slice"] = counters["slice"]
    table["frame"] = np.column_stack([counters[name] for name in _FRAME_COUNTERS])
    table["coils"] = heads["active_channels"]
    before, after = heads["discard_pre"].astype(int), heads["discard_post"].astype(int)
    length = heads["number_of_samples"].astype(int)
    table["samples"] = length - before - after
    centre = np.where(heads["center_sample"] > 0, heads["center_sample"], length // 2)
    table["centre_sample"] = centre - np.where(table["reverse"], after, before)
    table["dwell"] = heads["sample_time_us"] * 1e-6
    return table
