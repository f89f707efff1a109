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

_TYPES = {
    "MET_CHAR": "i1",
    "MET_UCHAR": "u1",
    "MET_SHORT": "i2",
    "MET_USHORT": "u2",
    "MET_INT": "i4",
    "MET_UINT": "u4",
    "MET_LONG": "i4",
    "MET_ULONG": "u4",
    "MET_LONG_LONG": "i8",
    "MET_ULONG_LONG": "u8",
    "MET_FLOAT": "f4",
    "MET_DOUBLE": "f8",
}


def contents(path: Path, resources: ExitStack) -> Arrays:
    header, offset = _read_header(path)
    values = _read_values(path, header, offset)
    if len(values) > 2:
        raise InputError(f"has {len(values)} channels a pixel; RF has one, and IQ two")
    image = values[0]
    # Plus names the direction of each axis: F and N run along the beam.
    across = header.get("UltrasoundImageOrientation", "F")[0] not in "FN"
    names = ("column", "row") if across else ("row", "column")
    axes = (*names, *["frame"] * (image.ndim - 2)) if image.ndim > 1 else None
    match len(values), header.get("UltrasoundImageType"):
        case 2, _:
            stored = _iq(values[0], values[1])
        case _, "RF_IQ_LINE":
            stored = _iq(image[0::2], image[1::2])
        case _, "RF_I_LINE_Q_LINE":
            stored = _iq(image[:, 0::2], image[:, 1::2])
        case _:
            stored = Stored.of(image)
    return {"": replace(stored, axes=axes, kind="rf" if "UltrasoundImageType" in header else None)}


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
