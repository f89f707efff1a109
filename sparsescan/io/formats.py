"""Tell a file's format, open it, and make every failure one line that names the file."""

import importlib
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from sparsescan.errors import InputError
from sparsescan.io.files import PathLike

if TYPE_CHECKING:
    from sparsescan.io.raw.readouts import Readouts
    from sparsescan.io.stored import Arrays


@dataclass(frozen=True)
class _Format:
    name: str
    reader: str
    endings: tuple[str, ...]
    signature: bytes | None = None  # a pattern for the first bytes

    def begins(self, start: bytes) -> bool:
        return self.signature is not None and bool(re.match(self.signature, start, re.DOTALL))


_FORMATS = (
    _Format("NumPy .npy", "npy", (".npy",), rb"\x93NUMPY"),
    _Format("NumPy .npz", "npz", (".npz",), rb"PK(\x03\x04|\x05\x06)"),
    _Format("MATLAB", "matlab", (".mat",), rb"MATLAB|.{124}(\x00\x01IM|\x01\x00MI)"),
    _Format("HDF5", "hdf5", (".h5", ".hdf5", ".mrd", ".ismrmrd", ".uff"), rb"(.{512})?\x89HDF"),
    _Format("MetaImage", "metaimage", (".mha", ".mhd"), rb".*\b(ObjectType|NDims) *="),
    _Format("BART", "bart", (".cfl", ".hdr")),
    _Format("Siemens twix", "twix", (".dat",)),
    _Format("text", "text", (".txt", ".csv", ".tsv")),
)
_STRANGERS = {
    rb"version https://git-lfs": "a Git LFS pointer, not the data; fetch it with git lfs pull",
    rb"\s*<(!DOCTYPE|!doctype|html)": "a web page, not the data; download the raw file",
    rb"\x80[\x02-\x05][\x95c}\](]": "a Python pickle, which could run code and is never loaded",
    rb"\x1f\x8b\x08\x00|\x1f\x8b\x08\x08": "compressed with gzip; unpack it first",
    rb".{0,4}# Pulseq sequence": "a Pulseq sequence; name the raw data, and keep it beside them",
    rb".{128}DICM": "a DICOM image, not raw data",
}


@contextmanager
def open_file(path: PathLike) -> Iterator["Arrays | Readouts"]:
    """A file's contents. Errors raised while they are in use get the file's name too."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not a {type(path).__name__}")
    path = Path(path).expanduser()
    try:
        if not path.exists() and Path(f"{path}.cfl").exists():  # BART's tools omit the ending
            path = Path(f"{path}.cfl")
        reader = importlib.import_module(f"sparsescan.io.readers.{_format_of(path).reader}")
        with ExitStack() as resources:
            yield reader.contents(path, resources)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (ImportError, Warning):
        raise
    except PermissionError as error:
        raise InputError(f"{path}: permission denied") from error
    except MemoryError as error:
        raise InputError(f"{path}: not enough memory to read it") from error
    except Exception as error:  # on a damaged file, parsers raise nearly every type there is
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path}: damaged or cut short ({cause})") from error


def _format_of(path: Path) -> _Format:
    if not path.is_file():
        raise InputError("is a folder; name a file" if path.is_dir() else "no such file")
    with path.open("rb") as file:
        start = file.read(1024)
    if not start:
        raise InputError("the file is empty")
    named = next((form for form in _FORMATS if path.suffix.lower() in form.endings), None)
    if named and named.begins(start):
        return named
    # A .cfl file is bare numbers, which may begin with any short pattern.
    if not (named and named.reader == "bart"):
        for pattern, description in _STRANGERS.items():
            if re.match(pattern, start, re.DOTALL):
                raise InputError(f"this is {description}")
    if found := next((form for form in _FORMATS if form.begins(start)), None):
        raise InputError(
            f"mislabelled: the content is {found.name}; rename it to end in {found.endings[0]}"
        )
    if named is None:
        endings = ", ".join(ending for form in _FORMATS for ending in form.endings)
        raise InputError(f"unknown file format; the endings read are {endings}")
    if named.signature:
        raise InputError(f"not a {named.name} file, or cut short: it lacks that format's header")
    return named
