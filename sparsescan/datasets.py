"""Example scans: simulated ones that need no download, and real ones from public repositories."""

import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pooch

from sparsescan.errors import InputError
from sparsescan.io.reading import read
from sparsescan.scans import Scan, simulate_head, simulate_vessel
from sparsescan.scans.series import Series

__all__ = ["credit", "fetch", "load", "names"]

_SERVER = "https://raw.githubusercontent.com"
_RETRIES = 3


@dataclass(frozen=True)
class _Published:
    file: str  # its place under SPARSESCAN_DATA
    repository: str
    commit: str
    source: str
    sha256: str
    terms: str


_SIMULATED = {
    "simulated-head": (simulate_head, "Simulated from the head slice in matplotlib's sample data."),
    "simulated-vessel": (simulate_vessel, "Simulated after Dobigeon et al. (2012)."),
}
_ITK = "KitwareMedical/ITKUltrasound", "66acb1bf7f5743338a99f40f3e4d001b05cf7c2e"
_PUBLISHED = {
    "brain": _Published(
        "mri/brain_sag_se_t1_1coil_256.mat",
        "LarsonLab/MRI-education-resources",
        "fd66a1fd1528933aa6508396dc4ab2b747c731a8",
        "Data/se_t1_sag_data.mat",
        "28efd2d75c8e9af0bef6a55c3110153e2a911e75f31d92a15d3160e2ef466de6",
        "MIT licence, Peder Larson; cite doi:10.5281/zenodo.5547020",
    ),
    "brain-8-coils": _Published(
        "mri/brain_8coil_poisson_R8_230x180.npy",
        "mikgroup/sigpy-mri-tutorial",
        "b21dcdcfac8557ebb4c2bda1e9faf2cb1e1b6a33",
        "data/cartesian_ksp.npy",
        "bcfd07b767d26602bfccd08329321be57d500dc3f6b208cccddeb59162573045",
        "BSD 3-Clause licence, mikgroup",
    ),
    "twix-phantom": _Published(
        "formats/twix_ve11_phantom_gre_2coil.dat",
        "pehses/twixtools",
        "ab8210e15ea38b3f35daa945e273acbac3f01d9f",
        "example_data/gre.dat",
        "10ce71c8cba94fb47989fe69d45c86673508f178e8b4c2399e805f27936b01ca",
        "MIT licence, Philipp Ehses",
    ),
    "mouse-liver": _Published(
        "ultrasound/itk_MouseLiverRF.mha",
        *_ITK,
        "examples/MouseLiverRF.mha",
        "b26ffee28afff356cb52b0d9fca2fc26c059d564c22c22f6af84cfceb5de8be0",
        "Apache 2.0 licence",
    ),
    "beef": _Published(
        "ultrasound/itk_EyeRoundOverChuck_5.0MHz_20V.mha",
        *_ITK,
        "examples/EyeRoundOverChuck_5.0MHz_20V.mha",
        "c576f766a277b5cfacfcc63644602f7beddca0a244ece6363e411fcdb2cf2d87",
        "Apache 2.0 licence",
    ),
}


def names() -> tuple[str, ...]:
    """The scans that `load` knows."""
    return (*_SIMULATED, *_PUBLISHED)


def load(name: str, **options: Any) -> Scan:
    """The example scan of this `name`, with its credit in `notes`.

    `options` go to the simulator, or for a real scan to `sparsescan.read`.
    """
    if name in _SIMULATED:
        simulate: Any = _SIMULATED[name][0]
        return simulate(**options)
    scan = read(fetch(name), **options)
    notes = credit(name), *scan.notes
    if isinstance(scan, Series):
        return scan._of(scan.frames, notes=notes)
    return replace(scan, notes=notes)


def credit(name: str) -> str:
    """Where the scan of this `name` comes from, and its licence."""
    if name in _SIMULATED:
        return _SIMULATED[name][1]
    entry = _published(name)
    return f"Data from github.com/{entry.repository}, {entry.source} ({entry.terms})."


def fetch(name: str) -> Path:
    """The file of the real scan `name`: from SPARSESCAN_DATA, or else downloaded once."""
    entry = _published(name)
    file_name = Path(entry.file).name
    if folder := os.environ.get("SPARSESCAN_DATA"):
        for place in (entry.file, file_name):
            if (path := Path(folder, place).expanduser()).is_file():
                if pooch.file_hash(str(path)) != entry.sha256:
                    raise InputError(f"{path}: its checksum is not that of the published '{name}'")
                return path
    url = f"{_SERVER}/{entry.repository}/{entry.commit}/{entry.source}"
    cache = pooch.Pooch(
        pooch.os_cache("sparsescan"),
        base_url="",
        registry={file_name: entry.sha256},
        urls={file_name: url},
        retry_if_failed=_RETRIES,
    )
    try:
        return Path(cache.fetch(file_name))
    except (OSError, ValueError) as error:
        cause = type(error).__name__ if isinstance(error, OSError) else "its checksum is wrong"
        raise OSError(
            f"could not download '{name}' from {url} ({cause}); to work offline, save it as "
            f"{file_name} in a folder, and set SPARSESCAN_DATA to that folder"
        ) from error


def _published(name: str) -> _Published:
    if name in _SIMULATED:
        raise InputError(f"'{name}' is simulated and has no file; use load")
    if name not in _PUBLISHED:
        raise InputError(f"there is no data set {name!r}; the names are {', '.join(names())}")
    return _PUBLISHED[name]
