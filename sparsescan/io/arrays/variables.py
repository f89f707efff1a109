"""Find the scan among a file's arrays, and the mask, maps or matrix that go with it."""

import re
from collections.abc import Iterable

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.choices import option
from sparsescan.io.limits import dimensions
from sparsescan.io.stored import Arrays

_KINDS = {"kspace": "kspace", "ksp": "kspace", "kdata": "kspace", "rf": "rf", "iq": "rf"}
_GENERAL_NAMES = ("data", "y")
COMPANIONS = {
    "mask": ("mask", "samplingmask", "pattern"),
    "sensitivities": ("sensitivities", "sens", "maps", "smaps", "csm"),
    "matrix": ("matrix", "phi"),
}
_MOST_LISTED = 8


def _plain(name: str) -> str:
    """The last part of a name, without case or underscores."""
    return re.split("[./]", name)[-1].lower().replace("_", "")


def kind_from_name(name: str) -> str | None:
    return _KINDS.get(_plain(name))


def count_echo_times(arrays: Arrays) -> int | None:
    for name, stored in arrays.items():
        if re.fullmatch("(te|echotime)s?(m?s)?", _plain(name)) and len(stored.long_axes) == 1:
            return stored.long_axes[0]
    return None


def listing(arrays: Arrays, names: Iterable[str] | None = None) -> str:
    items = [
        f"{name or 'one array'} ({dimensions(arrays[name].shape)})" for name in names or arrays
    ]
    more = f" and {len(items) - _MOST_LISTED} more" if len(items) > _MOST_LISTED else ""
    return ", ".join(items[:_MOST_LISTED]) + more or "no numeric array"


def scan_variable(arrays: Arrays, asked: str | None, *, vectors: bool = False) -> str:
    """The name of the array that holds the scan. With `vectors`, it may have only one axis."""
    if asked is not None:
        if asked not in arrays:
            raise InputError(f"there is no variable '{asked}'; the file holds {listing(arrays)}")
        return asked
    if any(_plain(name) in ("traj", "trajectory") for name in arrays):
        raise InputError(
            "it holds a trajectory, which is read only from ISMRMRD; pass the arrays to "
            f"NonCartesianKSpace, or name a Cartesian scan with {option('variable')}"
        )
    reserved = {name for names in COMPANIONS.values() for name in names}
    names = [
        name
        for name, stored in arrays.items()
        if len(stored.long_axes) >= (1 if vectors else 2)
        and all(stored.shape)
        and _plain(name) not in reserved
    ]
    if not names:
        raise InputError(
            f"no scan found: that needs two axes or more, and it holds {listing(arrays)}"
        )
    if len(names) == 1:
        return names[0]
    likely = (
        [name for name in names if kind_from_name(name)]
        or [name for name in names if _plain(name) in _GENERAL_NAMES]
        or [name for name in names if np.iscomplexobj(arrays[name].load())]
        or [name for name in names if not _is_binary(arrays[name].load())]
    )
    if len(likely) != 1:
        raise InputError(
            f"several arrays could be the scan: {listing(arrays, likely or names)}; pick one "
            f"with {option('variable')}"
        )
    return likely[0]


def companion_variable(arrays: Arrays, role: str, beside: str) -> str | None:
    """The mask, sensitivities or matrix in the same struct or group as the variable `beside`."""
    parent = re.sub("[^./]*$", "", beside)
    siblings = [n for n in arrays if n != beside and re.sub("[^./]*$", "", n) == parent]
    names = [name for name in siblings if _plain(name) in COMPANIONS[role]]
    if role != "mask":
        # "matrix" is also a common name for the image's size.
        names = [name for name in names if len(arrays[name].long_axes) >= 2]
    if len(names) > 1:
        raise InputError(f"{listing(arrays, names)} could each be the {role}; pass {option(role)}")
    return names[0] if names else None


def sole_variable(arrays: Arrays, role: str) -> str:
    """The array in a file that was given as the mask, sensitivities or matrix."""
    names = (
        [name for name in arrays if _plain(name) in COMPANIONS[role]]
        or [name for name, stored in arrays.items() if stored.long_axes]
        or list(arrays)
    )
    if len(names) != 1:
        raise InputError(f"it holds {listing(arrays)}; save the {role} alone, or name it '{role}'")
    return names[0]


def _is_binary(values: np.ndarray) -> bool:
    return bool(np.isin(values, (0, 1)).all())
