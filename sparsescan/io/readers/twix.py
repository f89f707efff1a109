"""Siemens raw data (twix), through twixtools."""

import contextlib
import io
import struct
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import numpy as np

from sparsescan.errors import InputError, import_extra
from sparsescan.io.limits import check_readouts
from sparsescan.io.raw.readouts import READOUT, Readouts, Role

_CARTESIAN, _THREE_D = 1, 4
_REFERENCE_IN_PLACE = (1, 2)
_SMALLEST_BLOCK = 128
_NOISE_READOUT_SECONDS = 7.68e-3  # noise inside an imaging scan is taken at 130 Hz a pixel


def contents(path: Path, resources: ExitStack) -> Readouts:
    twixtools = import_extra("twixtools", "formats", "Reading Siemens twix files")
    file = resources.enter_context(path.open("rb"))
    _check_start(file, path.stat().st_size)
    # Only headers: twixtools' own walk through the data goes on past a damaged block.
    with contextlib.redirect_stdout(io.StringIO()):
        *earlier, last = twixtools.read_twix(str(path), parse_data=False, verbose=False)
    protocol = last["hdr"]["MeasYaps"]
    kspace = protocol.get("sKSpace", {})
    if _setting(kspace, "ucTrajectory", _CARTESIAN) != _CARTESIAN:
        raise InputError(
            "the scan is not Cartesian, and twix holds no trajectory; convert it to ISMRMRD"
        )
    blocks = list(_blocks(twixtools, file, last))
    rows = [_row(block, _dwell(last), _NOISE_READOUT_SECONDS) for block in blocks]
    # The scanner puts its adjustments, with their noise scan, before the imaging scan.
    for measurement in reversed(earlier):
        if not any(block.is_flag_set("NOISEADJSCAN") for block in blocks):
            found = _blocks(twixtools, file, measurement)
            noise = [block for block in found if block.is_flag_set("NOISEADJSCAN")]
            blocks += noise
            rows += [_row(block, _dwell(measurement), None) for block in noise]
    oversampling = float(last["hdr"].get("Dicom", {}).get("flReadoutOSFactor") or 2)
    three_d = _setting(kspace, "ucDimension", 0) == _THREE_D
    reference = _setting(protocol.get("sPat", {}), "ucRefScanMode", 1)
    return Readouts(
        np.array(rows, READOUT),
        lambda index: blocks[index].data,
        matrix=(
            _setting(kspace, "lPartitions", 1) if three_d else 1,
            _setting(kspace, "lPhaseEncodingLines", 0),
            round(_setting(kspace, "lBaseResolution", 0) * oversampling),
        ),
        oversampling=oversampling,
        separate_reference=reference not in _REFERENCE_IN_PLACE,
        notes=(f"Read the last of {len(earlier) + 1} measurements.",) if earlier else (),
    )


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


def _row(block: Any, dwell: float, noise_readout: float | None) -> tuple[Any, ...]:
    head, counter = block.mdh, block.mdh.Counter
    role = Role.IMAGE if block.is_image_scan() else Role.OTHER
    if block.is_flag_set("NOISEADJSCAN"):
        role = Role.NOISE
        dwell = noise_readout / max(head.SamplesInScan, 1) if noise_readout else dwell
    elif role == Role.OTHER and block.is_flag_set("PATREFSCAN"):
        corrections = ("PHASCOR", "PHASESTABSCAN", "REFPHASESTABSCAN", "RTFEEDBACK", "HPFEEDBACK")
        role = Role.OTHER if any(map(block.is_flag_set, corrections)) else Role.REFERENCE
    fields = {
        "role": role,
        "reverse": block.is_flag_set("REFLECT"),
        "line": counter.Lin,
        "centre_line": head.CenterLin,
        "partition": counter.Par,
        "centre_partition": head.CenterPar,
        "slice": counter.Sli,
        "frame": (counter.Rep, counter.Phs, counter.Set, counter.Eco),
        "coils": head.UsedChannels,
        "samples": head.SamplesInScan,
        "centre_sample": head.CenterCol or head.SamplesInScan // 2,
        "dwell": dwell,
    }
    return tuple(fields[name] for name in READOUT.names or ())


def _dwell(measurement: dict[str, Any]) -> float:
    nanoseconds = measurement["hdr"]["MeasYaps"].get("sRXSPEC", {}).get("alDwellTime") or [0]
    return float(nanoseconds[0]) * 1e-9


def _setting(section: dict[str, Any], name: str, default: int) -> int:
    value = section.get(name, default)
    return int(value, 0) if isinstance(value, str) else int(value)
