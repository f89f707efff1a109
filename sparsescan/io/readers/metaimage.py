"""MetaImage (.mha, or .mhd with its data beside it), as ITK and the Plus toolkit write it."""

import math
import zlib
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.limits import check_length, check_size
from sparsescan.io.stored import Arrays, Stored

_INTEGERS = {"CHAR": 1, "SHORT": 2, "INT": 4, "LONG": 4, "LONG_LONG": 8}
_TYPES = {"MET_FLOAT": "f4", "MET_DOUBLE": "f8"}
_TYPES |= {f"MET_{name}": f"i{size}" for name, size in _INTEGERS.items()}
_TYPES |= {f"MET_U{name}": f"u{size}" for name, size in _INTEGERS.items()}
_DIRECTIONS = {"F": "row", "N": "row", "M": "column", "U": "column"}
_INTERLEAVED = {"RF_IQ_LINE": "row", "RF_I_LINE_Q_LINE": "column"}


def contents(path: Path, resources: ExitStack) -> Arrays:
    header, offset = _read_header(path)
    values = _read_values(path, header, offset)
    kind = header.get("UltrasoundImageType", "").upper()
    if kind in ("BRIGHTNESS", "RGB_COLOR"):
        raise InputError(f"this is a B-mode image ({kind}), and the models need RF or IQ data")
    if len(values) > 2:
        raise InputError(f"has {len(values)} channels a pixel; RF has one, and IQ two")
    letters = _orientation(header, values.ndim - 1)
    parts = list(values)
    if len(parts) == 1 and kind in _INTERLEAVED and values.ndim > 2:
        parts = _separated(values[0], letters, kind)
    # As Plus shows an image: away from the probe, and towards its marked side.
    order = tuple(slice(None, None, -1 if letter in "NU" else 1) for letter in letters)
    stored = (
        _iq(*(part[order] for part in parts)) if len(parts) == 2 else Stored.of(parts[0][order])
    )
    axes = tuple(_DIRECTIONS.get(letter, "frame") for letter in letters)
    flipped = [name for letter, name in (("N", "depth"), ("U", "lines")) if letter in letters]
    notes = (f"Reversed the {' and '.join(flipped)}, by its orientation.",) if flipped else ()
    return {"": replace(stored, axes=axes, kind="rf" if kind else None, notes=notes)}


def _orientation(header: dict[str, str], count: int) -> str:
    """Where each axis points: far or near, to the marked or unmarked side, or out of the plane."""
    letters = header.get("UltrasoundImageOrientation", "").upper()
    if letters in ("", "XX"):
        letters = "FM"
    if sorted(filter(None, map(_DIRECTIONS.get, letters))) != ["column", "row"]:
        raise InputError(f"UltrasoundImageOrientation is {letters}, which Plus does not define")
    return letters.ljust(count, "A")[:count]


def _separated(image: np.ndarray, letters: str, kind: str) -> list[np.ndarray]:
    """I and Q, which take turns along the depth or across the lines."""
    roles = [_DIRECTIONS.get(letter) for letter in letters]
    axis = roles.index(_INTERLEAVED[kind])
    if roles[0] != "row":
        # Plus defines these types only for lines that run along x, so the data must tell.
        plane = image.reshape(*image.shape[:2], -1, order="F")[..., 0].astype(float)
        likeness = [np.vdot(p[2:], p[:-2]) - abs(np.vdot(p[1:], p[:-1])) for p in (plane, plane.T)]
        axis = int(np.argmax(likeness)) if max(likeness) > 0 else axis
    if image.shape[axis] % 2:
        raise InputError(f"it is {kind}, but has an odd number of values to share between I and Q")
    return [image[(*[slice(None)] * axis, slice(start, None, 2))] for start in (0, 1)]


def _iq(real: np.ndarray, imaginary: np.ndarray) -> Stored:
    return Stored(real.shape, lambda index: real[index] + 1j * imaginary[index], partial=True)


def _read_header(path: Path) -> tuple[dict[str, str], int]:
    header: dict[str, str] = {}
    with path.open("rb") as file:
        while "ElementDataFile" not in header:
            line = file.readline(2**16)
            if not line:
                raise InputError("cut short: the header ends before ElementDataFile")
            key, _, value = line.decode(errors="replace").partition("=")
            header[key.strip()] = value.strip()
        if "DimSize" not in header or header.get("ElementType") not in _TYPES:
            raise InputError("the header lacks DimSize, or a numeric ElementType")
        return header, file.tell()


def _read_values(path: Path, header: dict[str, str], offset: int) -> np.ndarray:
    """The values, shaped (channel, *DimSize)."""
    switches = {key for key, value in header.items() if value.lower() in ("true", "t", "1")}
    if "BinaryData" in header and "BinaryData" not in switches:
        raise InputError("MetaImage values written as text are not read; save them as binary")
    order = ">" if switches & {"BinaryDataByteOrderMSB", "ElementByteOrderMSB"} else "<"
    dtype = np.dtype(order + _TYPES[header["ElementType"]])
    shape = (int(header.get("ElementNumberOfChannels", 1)), *map(int, header["DimSize"].split()))
    size = math.prod(shape) * dtype.itemsize
    if header["ElementDataFile"].upper() != "LOCAL":
        path, offset = path.parent / header["ElementDataFile"], 0
        if not path.is_file():
            raise InputError(f"its data file {header['ElementDataFile']} is missing")
    skipped, end = int(header.get("HeaderSize", 0)), path.stat().st_size
    offset = max(offset, end - size if skipped == -1 else skipped)
    if "CompressedData" not in switches:
        check_length(shape, dtype.itemsize, end - offset)
        return np.memmap(path, dtype, "r", offset, shape, order="F")
    check_size("an array", shape)
    stream = zlib.decompressobj(wbits=zlib.MAX_WBITS | 32)  # zlib or gzip
    unpacked = stream.decompress(np.memmap(path, np.uint8, "r", offset).data, size + 1)
    check_length(shape, dtype.itemsize, len(unpacked))
    if not stream.eof:
        raise InputError("cut short or damaged: the compressed data do not end where DimSize says")
    return np.frombuffer(unpacked, dtype).reshape(shape, order="F")
