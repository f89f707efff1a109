"""ISMRMRD raw data.

The records are read with h5py, because the ismrmrd package fetches one at a time and rejects
headers that simulators really write, such as those without encoding limits.
"""

import re
from collections.abc import Callable
from typing import Any
from xml.etree import ElementTree

import h5py
import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import option
from sparsescan.io.limits import check_readouts
from sparsescan.io.raw.epi import lobe_positions
from sparsescan.io.raw.noncartesian import cycles_per_pixel
from sparsescan.io.raw.readouts import (
    MULTIBAND,
    READOUT,
    Readouts,
    Role,
    Space,
    place_samples,
    valid_samples,
)

# Flags are numbered from 1, as in the standard.
_NOISE, _CALIBRATION, _CALIBRATION_AND_IMAGING, _REVERSE, _PHASE_CORRECTION = 19, 20, 21, 22, 24
_NOT_IMAGING = (23, 26, 27, 28, 29, 30, 31)  # navigators, feedback, dummy scans, corrections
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
    encodings = dict(enumerate(header.findall("{*}encoding")))
    if not encodings:
        raise InputError("the ISMRMRD header describes no encoding")
    table, spaces = _table(heads), heads["encoding_space_ref"]
    own = int(min(spaces[table["role"] == Role.IMAGE], default=0))
    encoding = encodings.get(own, encodings[0])
    factors = (
        _number(encoding, "parallelImaging/multiband/multiband_factor"),
        _parameters(header).get("multibandfactor", 1),
    )
    if max(factors) > 1:
        raise InputError(MULTIBAND)
    trajectory = _text(encoding, "trajectory")
    dimensions = heads["trajectory_dimensions"][table["role"] == Role.IMAGE].max(initial=0)
    cartesian = trajectory in ("", "cartesian")
    # With a whole trajectory and no navigators to apply, EPI is best fitted where it was sampled.
    cartesian |= trajectory == "epi" and (dimensions < 2 or Role.NAVIGATOR in table["role"])
    space = _space(encoding, cartesian)
    separate = _text(encoding, "parallelImaging/calibrationMode") in ("separate", "external")
    reference = _sort_spaces(table, heads, own, separate)
    lengths, centres = (heads[name].astype(int) for name in ("number_of_samples", "center_sample"))
    place_samples(table, lengths, centres, space.matrix[2])
    table["centre_line"] = _number(encoding, "encodingLimits/kspace_encoding_step_1/center")
    table["centre_partition"] = _number(encoding, "encodingLimits/kspace_encoding_step_2/center")

    def samples(index: int) -> np.ndarray:
        values = np.asarray(records[index]["data"], np.float32).view(np.complex64)
        return values.reshape(heads[index]["active_channels"], -1)[:, valid_samples(table[index])]

    def stored_path(index: int) -> np.ndarray:
        path = records[index]["traj"].reshape(heads[index]["number_of_samples"], -1)
        return path[valid_samples(table[index])].astype(float)

    def positions(index: int) -> np.ndarray:
        if heads[index]["trajectory_dimensions"] < 2:
            raise InputError(
                f"the scan is '{trajectory}', but holds no trajectory; for Pulseq data, pass the "
                f".seq file as {option('sequence')}"
            )
        return stored_path(index)

    lobe = _lobe(encoding)

    def ramps(index: int) -> np.ndarray:
        width = space.matrix[2]
        if heads[index]["trajectory_dimensions"]:
            kx = stored_path(index)[:, :1]
            kx = width * cycles_per_pixel(kx, space, [])[:, 0]
            return -kx if table["reverse"][index] and kx[-1] > kx[0] else kx
        assert lobe is not None
        length = int(heads[index]["number_of_samples"])
        kx = (
            lobe(length, heads[index]["sample_time_us"])[valid_samples(table[index])]
            * width
            / length
        )
        return -kx if table["reverse"][index] else kx

    if cartesian and (lobe or (trajectory == "epi" and dimensions)):
        calibration = table["role"] == Role.REFERENCE
        table["ramped"] = (spaces == own) & ~(calibration & ~table["reverse"][calibration].any())
        if size := space.field_of_view[2]:
            table["off_centre"] = np.sum(heads["position"] * heads["read_dir"], axis=1) / 1e3 / size
    return Readouts(
        table,
        samples,
        space,
        reference_space=None
        if reference is None
        else _space(encodings.get(reference, encoding), True),
        positions=None if cartesian else positions,
        ramps=ramps,
        has_path=bool(dimensions >= 2),
        notes=(f"Read the group '{name}' of {len(names)}.",) if len(names) > 1 else (),
    )


def _text(element: Any, place: str) -> str:
    return element.findtext("{*}" + place.replace("/", "/{*}"), "").strip().lower()


def _number(element: Any, place: str) -> float:
    return float(_text(element, place) or 0)


def _parameters(element: Any) -> dict[str, float]:
    """The numbers among the user parameters, by their names in lower case."""
    found = (element.findall(f".//{{*}}userParameter{kind}") for kind in ("Long", "Double"))
    return {
        _text(one, "name"): float(value)
        for kind in found
        for one in kind
        if re.fullmatch(r"[-+]?\d*\.?\d+(e[-+]?\d+)?", value := _text(one, "value"))
    }


def _space(encoding: Any, cartesian: bool) -> Space:
    matrix, wanted, size, wanted_size = (
        [_number(encoding, f"{which}Space/{what}/{axis}") for axis in "zyx"]
        for what in ("matrixSize", "fieldOfView_mm")
        for which in ("encoded", "recon")
    )
    # For a radial scan, the encoded matrix often counts samples and spokes rather than pixels.
    if not cartesian and matrix[1] != matrix[2] and wanted[2]:
        matrix, size = wanted, wanted_size
    oversampling = matrix[2] / wanted[2] if wanted[2] else 1.0
    if size[2] and wanted_size[2]:
        oversampling = size[2] / wanted_size[2]
    # Siemens' converter describes EPI as it is once its oversampling is gone.
    wider = (
        max(_parameters(encoding).get("numsamples", 0) / (matrix[2] or np.inf), 1)
        if cartesian
        else 1
    )
    return Space(
        (int(matrix[0]), int(matrix[1]), round(matrix[2] * wider)),
        oversampling * wider,
        (size[0] / 1e3, size[1] / 1e3, size[2] * wider / 1e3),
    )


def _lobe(encoding: Any) -> Callable[[int, float], np.ndarray] | None:
    """The positions of a readout's samples, given their number and dwell time in µs."""
    given = _parameters(encoding)
    rise, flat, fall, delay = (
        given.get(f"{name}time", 0.0) for name in ("rampup", "flattop", "rampdown", "acqdelay")
    )
    if not rise:
        return None

    def positions(length: int, dwell: float) -> np.ndarray:
        duration = length * (given.get("dwelltime") or float(dwell))
        if not duration:
            raise InputError("the EPI readout is sampled on its ramps, but has no dwell time")
        return lobe_positions((rise, flat, fall or rise), delay, duration, length)

    return positions


def _sort_spaces(table: np.ndarray, heads: np.ndarray, own: int, separate: bool) -> int | None:
    """Set the roles in other encoding spaces. Gives that of a separate reference scan, if any."""
    role, spaces = table["role"], heads["encoding_space_ref"]
    marked = _flagged(heads, _CALIBRATION, _CALIBRATION_AND_IMAGING)
    candidates = (spaces != own) & np.isin(role, (Role.IMAGE, Role.REFERENCE))
    reference = candidates & (marked | (separate and not marked.any()))
    role[(spaces != own) & (role != Role.NOISE)] = Role.OTHER
    if not reference.any():
        return own if separate else None
    space = int(spaces[reference].min())
    role[role == Role.REFERENCE] = Role.OTHER
    role[reference & (spaces == space)] = Role.REFERENCE
    return space


def _flagged(heads: np.ndarray, *flags: int) -> np.ndarray:
    return heads["flags"] & np.uint64(sum(1 << (flag - 1) for flag in flags)) > 0


def _table(heads: np.ndarray) -> np.ndarray:
    counters, table = heads["idx"], np.zeros(len(heads), READOUT)
    noise, navigator = _flagged(heads, _NOISE), _flagged(heads, _PHASE_CORRECTION)
    reference = _flagged(heads, _CALIBRATION) & ~_flagged(heads, _CALIBRATION_AND_IMAGING)
    table["role"] = np.select(
        [noise, navigator, _flagged(heads, *_NOT_IMAGING), reference],
        [Role.NOISE, Role.NAVIGATOR, Role.OTHER, Role.REFERENCE],
        Role.IMAGE,
    )
    table["reverse"] = _flagged(heads, _REVERSE)
    table["line"] = counters["kspace_encode_step_1"]
    table["partition"] = counters["kspace_encode_step_2"]
    for name in ("slice", "average", "segment"):
        table[name] = counters[name]
    table["frame"][:, :4] = np.column_stack([counters[name] for name in _FRAME_COUNTERS])
    table["free"], table["position"] = counters["user"], heads["position"]
    table["coils"] = heads["active_channels"]
    table["skipped"] = np.column_stack([heads["discard_pre"], heads["discard_post"]])
    table["dwell"] = heads["sample_time_us"] * 1e-6
    return table
