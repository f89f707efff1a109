"""Name an array's axes, and take one scan out of it."""

import math
import re
from dataclasses import dataclass

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import check_cartesian, like_kspace, peaks
from sparsescan.io.arrays.masks import blank_unmeasured
from sparsescan.io.choices import Choices, option
from sparsescan.io.limits import check_plane, dimensions
from sparsescan.io.stored import Stored
from sparsescan.scans.calibration.gaps import find_gaps, strength

_ROLES = {"ky": "row", "kx": "column", "depth": "row", "line": "column"}
_KINDS = {"ky": "kspace", "kx": "kspace", "kz": "kspace", "coil": "kspace"}
_KINDS |= {"depth": "rf", "line": "rf"}
_ORDER = ("coil", "kz", "row", "column")
_VOLUME_CONTRAST = 20


@dataclass(frozen=True)
class Layout:
    """The role of each axis longer than 1, and the kind of scan if those roles tell it."""

    sizes: tuple[int, ...]
    roles: tuple[str, ...]
    kind: str | None

    def count(self, role: str) -> int:
        return math.prod(n for n, its in zip(self.sizes, self.roles, strict=True) if its == role)

    def take(self, stored: Stored, slice_index: int, frame: int) -> np.ndarray:
        """The values of one slice and frame, shaped ([coil,] [kz,] row, column)."""
        index: list[int | slice] = [0] * len(stored.shape)
        long_axes = [axis for axis, size in enumerate(stored.shape) if size != 1]
        left = {"slice": slice_index, "frame": frame}
        for axis, size, role in zip(long_axes, self.sizes, self.roles, strict=True):
            if role in left:
                left[role], index[axis] = divmod(left[role], size)
            else:
                index[axis] = slice(None)
        kept = [role for role in self.roles if role in _ORDER]
        check_plane([self.count(role) for role in _ORDER if role in kept])
        return stored.load(tuple(index)).transpose([kept.index(r) for r in _ORDER if r in kept])


def find_layout(
    stored: Stored,
    choices: Choices,
    notes: list[str],
    *,
    hint: str | None = None,
    echoes: int | None = None,
    mask: np.ndarray | None = None,
) -> Layout:
    """`hint` is the kind that the variable's name suggests; `echoes` counts the echo times."""
    sizes, kind = stored.long_axes, choices.kind or stored.kind
    if len(sizes) < 2 or not all(sizes):
        raise InputError(f"a scan needs two axes or more, not shape {stored.shape}")
    if choices.axes is not None:
        return _named_layout(stored, choices.axes, kind)
    if stored.axes is not None:
        roles = tuple(r for r, size in zip(stored.axes, stored.shape, strict=True) if size != 1)
        if "row" in roles and "column" in roles:
            return Layout(sizes, roles, kind or ("kspace" if {"coil", "kz"} & {*roles} else hint))
    if len(sizes) == 2:
        return Layout(sizes, ("row", "column"), kind or hint)
    if len(sizes) > 3:
        likely = _likely_axes(np.squeeze(stored.load()), kind or hint, ("coil", "slice"))
        raise InputError(
            f"the axes of an array of {dimensions(sizes)} cannot be told apart; {likely}"
        )
    data = blank_unmeasured(np.squeeze(stored.load()), mask)
    if (kind or hint) != "rf" and choices.centred is None and np.iscomplexobj(data):
        check_cartesian(data)
    return _guess_third_axis(data, kind or hint, echoes, notes)


def axis_names(axes: str) -> list[str]:
    return re.findall(r"[^,\s]+", axes.lower())


def _likely_axes(data: np.ndarray, kind: str | None, others: tuple[str, ...]) -> str:
    """Advice that fits this array. `others` name the axes beside k-space's, and frames the rest."""
    found = peaks(data)
    if kind == "kspace" or (kind is None and like_kspace(data)):
        names, merit = ["ky", "kx"], [(p.like_kspace, p.contrast) for p in found]
    else:
        names, merit, others = ["depth", "line"], [(True, float(p.length)) for p in found], ()
    plane = sorted(sorted(range(data.ndim), key=merit.__getitem__)[-2:])
    # Coils are usually stored next to the plane.
    rest = sorted(set(range(data.ndim)) - {*plane}, key=lambda axis: abs(axis - np.mean(plane)))
    named = dict(zip([*plane, *rest], [*names, *others], strict=False))
    axes = ",".join(named.get(axis, "frame") for axis in range(data.ndim))
    return f"name them, as in {option('axes', axes)}, from coil, slice, frame and kz"


def _named_layout(stored: Stored, axes: str, kind: str | None) -> Layout:
    names = [name for name in axis_names(axes) if name != "part"]
    if unknown := [name for name in names if name not in (*_KINDS, "slice", "frame")]:
        raise InputError(
            f"axes names '{unknown[0]}'; the names are ky, kx, kz, coil, depth, line, slice, "
            "frame, and part for the real and imaginary parts"
        )
    kinds = {_KINDS[name] for name in names if name in _KINDS} | ({kind} if kind else set())
    if len(names) == len(stored.shape):
        names = [name for name, size in zip(names, stored.shape, strict=True) if size != 1]
    roles = tuple(_ROLES.get(name, name) for name in names)
    if len(roles) != len(stored.long_axes):
        raise InputError(f"axes='{axes}' does not fit an array of {dimensions(stored.shape)}")
    repeated = any(roles.count(role) > 1 for role in _ORDER)
    if len(kinds) != 1 or repeated or not {"row", "column"} <= {*roles}:
        raise InputError(
            f"axes='{axes}' must name ky and kx once each for MRI, or depth and line for ultrasound"
        )
    return Layout(stored.long_axes, roles, kinds.pop())


def _guess_third_axis(
    data: np.ndarray, kind: str | None, echoes: int | None, notes: list[str]
) -> Layout:
    found = peaks(data)
    flat = [axis for axis, peak in enumerate(found) if not peak.like_kspace]
    complex_values = np.iscomplexobj(data) and data.imag.any()
    if kind is None and complex_values and len(flat) <= 1:
        kind = "kspace"
    if kind == "kspace" and all(
        peak.index == peak.length // 2 and peak.contrast > _VOLUME_CONTRAST for peak in found
    ):
        raise InputError(
            "k-space peaks along all three axes, so it may be 3-D; name them, as in "
            f"{option('axes', 'kz,ky,kx')}, or with coil, slice or frame"
        )
    shortest = [axis for axis, size in enumerate(data.shape) if size == min(data.shape)]
    candidates = flat if kind == "kspace" and len(flat) == 1 else shortest
    if len(candidates) > 1:
        likely = _likely_axes(data, kind, ("coil",))
        raise InputError(f"the axes of {dimensions(data.shape)} cannot be told apart; {likely}")
    axis, role, reason = candidates[0], "frame", "because it is the shortest"
    if kind == "kspace" and data.shape[axis] == echoes:
        reason = "because the file lists as many echo times"
    elif kind == "kspace":
        role, reason = "coil", "not slices or frames"
        if not _share_gaps(np.moveaxis(data, axis, 0)):
            raise InputError(
                f"the gaps differ along axis {axis} of {dimensions(data.shape)}, so it cannot "
                f"hold coils; {_likely_axes(data, kind, ())}"
            )
    notes.append(
        f"Took axis {axis} of {dimensions(data.shape)} as {role}s, {reason}; "
        f"{option('axes')} says otherwise."
    )
    roles = ["row", "column"]
    roles.insert(axis, role)
    return Layout(data.shape, tuple(roles), kind)


def _share_gaps(coils: np.ndarray) -> bool:
    common = find_gaps(strength(coils))
    live = (strength(coil) for coil in coils if coil.any())
    # Lines only: a weak coil's rounded samples are often zero.
    return not any(
        (~sizes.any(axis) & ~common.all(axis)).mean() > 0.1 for sizes in live for axis in (0, 1)
    )


def volume_to_slices(volume: np.ndarray, notes: list[str]) -> np.ndarray:
    """([coil,] kz, ky, kx) k-space as (slice, [coil,] row, column), along an axis without gaps."""
    volume = np.where(np.isnan(volume), 0, volume)
    measured = (volume != 0).reshape(-1, *volume.shape[-3:]).any(axis=0)
    for axis, name in ((-3, "kz"), (-2, "ky"), (-1, "kx")):
        if measured.sum() >= 0.99 * measured.any(axis).sum() * measured.shape[axis]:
            notes.append(f"A 3-D scan: slices come from a Fourier transform along {name}.")
            shifted = np.fft.ifftshift(volume.astype(complex), axis)
            slices = np.fft.fftshift(np.fft.ifft(shifted, axis=axis, norm="ortho"), axis)
            return np.moveaxis(slices, axis, 0)
    raise InputError("the 3-D scan has gaps along all three axes, so it cannot be cut into slices")
