"""Siemens raw data (twix), through twixtools."""

import contextlib
import io
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsescan.errors import InputError, import_extra
from sparsescan.io.limits import check_readouts
from sparsescan.io.raw.epi import lobe_positions
from sparsescan.io.raw.readouts import (
    MULTIBAND,
    READOUT,
    Readouts,
    Role,
    Space,
    place_samples,
    valid_samples,
)

_CARTESIAN, _THREE_D = 1, 4
_TRAPEZOID, _SINUSOID = 2, 4
_REFERENCE_IN_PLACE = (1, 2)
_SMALLEST_BLOCK = 128
_NOISE_READOUT_SECONDS = 7.68e-3  # noise inside an imaging scan is taken at 130 Hz a pixel
_ADJUSTMENT_NOISE_DWELL = {"AdjCoilSens": 5e-6, "AdjQuietCoilSens": 4e-6}
_NOT_IMAGING = (
    *("RTFEEDBACK", "HPFEEDBACK", "PHASESTABSCAN", "REFPHASESTABSCAN", "noname60"),  # a navigator
    *("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR", "RETRO_DUMMYSCAN", "MDH_VOP"),
)
# These mark adjustments and dummies too, but a sequence may set them on all that it takes.
_SELDOM_IMAGING = ("TAGFLAG1", "CT_NORMALIZE", "B1_CONTROLLOOP", "RETRO_LASTHEARTBEAT")
_FIELDS = {
    "line": "Counter.Lin",
    "centre_line": "CenterLin",
    "partition": "Counter.Par",
    "centre_partition": "CenterPar",
    "slice": "Counter.Sli",
    "average": "Counter.Ave",
    "segment": "Counter.Seg",
    "coils": "UsedChannels",
}
_CMRR_MULTIBAND = 13  # where those sequences keep their factor, among the free parameters


def contents(path: Path, resources: ExitStack) -> Readouts:
    twixtools = import_extra("twixtools", "formats", "Reading Siemens twix files")
    file = resources.enter_context(path.open("rb"))
    _check_start(file, path.stat().st_size)
    # Only headers: twixtools' own walk through the data goes on past a damaged block.
    with contextlib.redirect_stdout(io.StringIO()):
        *earlier, last = twixtools.read_twix(str(path), parse_data=False, verbose=False)
    header, protocol = last["hdr"], last["hdr"]["MeasYaps"]
    pulseq = "pulseq" in str(protocol.get("tSequenceFileName")).lower()
    if (
        _setting(protocol.get("sKSpace", {}), "ucTrajectory", _CARTESIAN) != _CARTESIAN
        and not pulseq
    ):
        raise InputError(
            "the scan is not Cartesian, and twix holds no trajectory; convert it to ISMRMRD"
        )
    blocks = list(_blocks(twixtools, file, last))
    space = _space(header, pulseq, blocks)
    table = _table(twixtools, blocks, protocol, space)
    _check_single_band(protocol, blocks, table)
    if not pulseq:
        noise = table["role"] == Role.NOISE
        table["dwell"][noise] = _NOISE_READOUT_SECONDS / np.maximum(table["samples"][noise], 1)
    # The scanner puts its adjustments, with their noise scan, before the imaging scan.
    for measurement in reversed(earlier):
        if Role.NOISE not in table["role"]:
            found = [
                b for b in _blocks(twixtools, file, measurement) if b.is_flag_set("NOISEADJSCAN")
            ]
            settings = measurement["hdr"]["MeasYaps"]
            rows = _table(twixtools, found, settings, space)
            rows["dwell"] = _ADJUSTMENT_NOISE_DWELL.get(
                settings.get("tProtocolName"), rows["dwell"]
            )
            blocks, table = blocks + found, np.concatenate([table, rows])
    lobe = _lobe(header.get("Meas", {}))
    table["ramped"] &= lobe is not None

    def ramps(number: int) -> np.ndarray:
        assert lobe is not None
        length = blocks[number].mdh.SamplesInScan
        positions = lobe(length)[valid_samples(table[number])] * space.matrix[2] / length
        return -positions if table["reverse"][number] else positions

    reference = _setting(protocol.get("sPat", {}), "ucRefScanMode", 1)
    signature = re.search(rb'"tSequenceVariant">\s*{\s*"([0-9a-f]{32})"', bytes(last["hdr_str"]))
    return Readouts(
        table,
        lambda number: blocks[number].data[:, valid_samples(table[number])],
        space,
        reference_space=None if reference in _REFERENCE_IN_PLACE else space,
        ramps=ramps,
        placeholder=pulseq,
        sequence_marks=(
            str(_free(protocol).get("tFree", "")),
            signature[1].decode() if signature else "",
        ),
        notes=(f"Read the last of {len(earlier) + 1} measurements.",) if earlier else (),
    )


def _space(header: dict[str, Any], pulseq: bool, blocks: list[Any]) -> Space:
    protocol = header["MeasYaps"]
    kspace = protocol.get("sKSpace", {})
    oversampling = float(header.get("Dicom", {}).get("flReadoutOSFactor") or 2)
    three_d = _setting(kspace, "ucDimension", 0) == _THREE_D
    depth = _setting(kspace, "lPartitions", 1) if three_d else 1
    rows = _setting(kspace, "lPhaseEncodingLines", 0)
    if pulseq:  # its matrix is a default, unless the sequence has set a centre that fits it
        fits = any(block.mdh.CenterLin == rows // 2 for block in blocks)
        return Space((0, rows * fits, 0), oversampling)
    slab = (protocol.get("sSliceArray", {}).get("asSlice") or [{}])[0]
    stretch = {
        "dThickness": 1 + kspace.get("dSliceOversamplingForDialog", 0) * three_d,
        "dPhaseFOV": 1 + kspace.get("dPhaseOversamplingForDialog", 0),
        "dReadoutFOV": oversampling,
    }
    return Space(
        (depth, rows, round(_setting(kspace, "lBaseResolution", 0) * oversampling)),
        oversampling,
        tuple(slab.get(name, 0) * factor / 1e3 for name, factor in stretch.items()),
    )


def _lobe(settings: dict[str, Any]) -> Callable[[int], np.ndarray] | None:
    """The positions of a readout's samples, given their number, if they lie on the ramps."""
    mode = np.ravel(settings.get("alRegridMode") or 1)[0]
    if mode < _TRAPEZOID:
        return None
    if mode not in (_TRAPEZOID, _SINUSOID):
        raise InputError(f"the EPI readout has ramps of an unknown shape (regrid mode {mode})")
    rise, flat, fall, delay = (
        float(np.ravel(settings[f"alRegrid{name}Time"])[0])
        for name in ("Rampup", "Flattop", "Rampdown", "DelaySamples")
    )
    duration = float(np.ravel(settings["aflRegridADCDuration"])[0])
    times = (rise, flat, fall or rise)
    return partial(lobe_positions, times, delay, duration, sinusoidal=mode == _SINUSOID)


def _check_single_band(protocol: dict[str, Any], blocks: list[Any], table: np.ndarray) -> None:
    factor = _setting(protocol.get("sSliceAcceleration", {}), "lMultiBandFactor", 1)
    if "mbep2d" in str(protocol.get("tSequenceFileName")):
        factor = max(
            [factor, *filter(None, _free(protocol).get("alFree", [])[_CMRR_MULTIBAND:][:1])]
        )
    single = {b.mdh.Counter.Sli for b in blocks if b.is_flag_set("SLICE_ACCEL_REFSCAN")}
    if factor > 1 or len(single) > len(set(table["slice"][table["role"] == Role.IMAGE])):
        raise InputError(MULTIBAND)


def _free(protocol: dict[str, Any]) -> dict[str, Any]:
    return protocol.get("sWipMemBlock") or protocol.get("sWiPMemBlock") or {}


def _check_start(file: IO[bytes], size: int) -> None:
    first, count, _, _, offset, _ = struct.unpack("<4I2Q", file.read(32).ljust(32, b"\xff"))
    if first < 10_000 and 1 <= count <= 64:  # VD and later begin with a table of measurements
        for index in range(count):
            file.seek(16 + 152 * index)
            offset, length = struct.unpack("<2Q", file.read(16))
            # The last measurement's padding to 512 bytes is sometimes left off.
            if offset + length > size + 512:
                raise InputError(f"cut short: it needs {offset + length:,} bytes, and has {size:,}")
    elif not (10_000 <= first < size and 1 <= count <= 64):
        raise InputError("not a Siemens twix file, or cut short: it lacks that format's header")


def _blocks(twixtools: Any, file: IO[bytes], measurement: dict[str, Any]) -> Iterator[Any]:
    entry = measurement.get("raidfile_hdr")
    position = len(measurement["hdr_str"]) + (0 if entry is None else int(entry["off_"]))
    end, count = file.seek(0, io.SEEK_END), 0
    while position + _SMALLEST_BLOCK <= end:
        file.seek(position)
        block = twixtools.mdb.Mdb(file, entry is not None)
        if block.is_flag_set("ACQEND"):
            return
        if block.dma_len < _SMALLEST_BLOCK:
            break
        position += int(block.dma_len)
        check_readouts(count := count + 1)
        if not block.is_flag_set("SYNCDATA"):
            block.channel_hdr = None  # unused, and most of a block's memory
            yield block
    raise InputError("cut short: the measurement has no end mark")


def _table(twixtools: Any, blocks: list[Any], protocol: dict[str, Any], space: Space) -> np.ndarray:
    def column(name: str) -> np.ndarray:
        return np.array([attrgetter(name)(block.mdh) for block in blocks], int)

    masks = np.array([block.mdh.EvalInfoMask for block in blocks], np.uint64)

    def flagged(*names: str) -> np.ndarray:
        return masks & np.uint64(sum(1 << twixtools.mdh_def.mask_dict[name] for name in names)) > 0

    table = np.zeros(len(blocks), READOUT)
    navigator = flagged("PHASCOR") & ~flagged("SLICE_ACCEL_REFSCAN", "SLICE_ACCEL_PHASCOR")
    reference = flagged("PATREFSCAN") & ~flagged("PATREFANDIMASCAN")
    table["role"] = np.select(
        [flagged("NOISEADJSCAN"), navigator, flagged(*_NOT_IMAGING), reference],
        [Role.NOISE, Role.NAVIGATOR, Role.OTHER, Role.REFERENCE],
        Role.IMAGE,
    )
    for name in _SELDOM_IMAGING:
        if (~flagged(name) & (table["role"] == Role.IMAGE)).any():
            table["role"][flagged(name) & (table["role"] == Role.IMAGE)] = Role.OTHER
    for field, name in _FIELDS.items():
        table[field] = column(name)
    for index, name in enumerate(("Rep", "Phs", "Set", "Eco")):
        table["frame"][:, index] = column(f"Counter.{name}")
    for index, letter in enumerate("abcde"):
        table["free"][:, index] = column(f"Counter.Id{letter}")
    for index, name in enumerate(("Sag", "Cor", "Tra")):
        table["position"][:, index] = [getattr(b.mdh.SliceData.SlicePos, name) for b in blocks]
    table["reverse"] = flagged("REFLECT")
    table["skipped"] = np.column_stack([column("CutOff.Pre"), column("CutOff.Post")])
    place_samples(table, column("SamplesInScan"), column("CenterCol"), space.matrix[2])
    # There is one for each echo, and those left out are the first one's.
    dwells = dict(enumerate(protocol.get("sRXSPEC", {}).get("alDwellTime") or [0]))
    table["dwell"] = [1e-9 * (dwells.get(echo) or dwells[0] or 0) for echo in column("Counter.Eco")]
    # A reference scan that runs one way is a gradient echo, which is sampled evenly.
    even = flagged("SKIP_REGRIDDING") | (reference & ~table["reverse"][reference].any())
    table["ramped"] = ~even
    if size := space.field_of_view[2]:
        table["off_centre"] = [block.mdh.ReadOutOffcentre / 1e3 / size for block in blocks]
    return table


def _setting(section: dict[str, Any], name: str, default: int) -> int:
    value = section.get(name, default)
    return int(value, 0) if isinstance(value, str) else int(value)
