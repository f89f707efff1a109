"""Name an array's axes, and take one scan out of it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.companions import Companion
from sparsescan.io.arrays.energy import check_cartesian, like_kspace, peaks
from sparsescan.io.arrays.masks import blank_unmeasured
from sparsescan.io.choices import ALL, Choices, option
from sparsescan.io.limits import check_plane, dimensions
from sparsescan.io.stored import Stored
from sparsescan.linalg.fourier import to_profile
from sparsescan.scans.calibration.gaps import find_gaps, strength

_ROLES = {"ky": "row", "kx": "column", "depth": "row", "line": "column"}
_KINDS = {"ky": "kspace", "kx": "kspace", "kz": "kspace", "coil": "kspace"}
_KINDS |= {"depth": "rf", "line": "rf"}
_ORDER = ("coil", "kz", "row", "column")
_VOLUME_CONTRAST = 20
# The axes of the data that a mask or coil maps may lack, the likeliest first.
_NOT_IN_MASKS = ["", "coil", "coil slice frame", "coil slice", "coil frame"]
_NOT_IN_MASKS += ["coil slice column", "coil slice row"]
_NOT_IN_MAPS = ["", "frame", "slice frame"]


@dataclass(frozen=True)
class Layout:
    """The role of each axis longer than 1, and the kind of scan if those roles tell it."""

    sizes: tuple[int, ...]
    roles: tuple[str, ...]
    kind: str | None = None

    @classmethod
    def of(cls, shape: Sequence[int], roles: Sequence[str]) -> "Layout":
        long = [axis for axis, size in enumerate(shape) if size != 1]
        return cls(tuple(shape[axis] for axis in long), tuple(roles[axis] for axis in long))

    def count(self, role: str) -> int:
        return math.prod(n for n, its in zip(self.sizes, self.roles, strict=True) if its == role)

    def take(self, stored: Stored, slice_index: int, frame: int) -> np.ndarray:
        """The values of one slice and frame, shaped ([coil,] [kz,] row, column)."""
        index: list[int | slice] = [0] * len(stored.shape)
        left = {"slice": slice_index, "frame": frame}
        for axis, size, role in zip(stored.long_places, self.sizes, self.roles, strict=True):
            if role in left:
                left[role], index[axis] = divmod(left[role], size)
            else:
                index[axis] = slice(None)
        kept = [role for role in self.roles if role in _ORDER]
        check_plane([self.count(role) for role in _ORDER if role in kept])
        return stored.load(tuple(index)).transpose([kept.index(r) for r in _ORDER if r in kept])

    def mask_of(self, mask: Companion, *place: int) -> Companion:
        """One image's part of a mask that is stored as the data are, but for some axes."""
        values = mask.values
        is_binary = values.dtype.kind in "biufc" and np.isin(values, (0, 1)).all()
        return replace(mask, values=self._part(values, place, _NOT_IN_MASKS)) if is_binary else mask

    def maps_of(self, maps: np.ndarray, *place: int) -> np.ndarray:
        return self._part(maps, place, _NOT_IN_MAPS)

    def _part(self, values: np.ndarray, place: Sequence[int], lacking: Sequence[str]) -> np.ndarray:
        other = Stored.of(values)
        for names in lacking:
            sizes = [
                n if r not in names else 1 for n, r in zip(self.sizes, self.roles, strict=True)
            ]
            if (layout := Layout.of(sizes, self.roles)).sizes == other.long_axes:
                return layout.take(other, *place)
        return values

    def as_stored(self, mask: np.ndarray) -> np.ndarray:
        """A ([frame,] row, column) mask with its axes in the data's order."""
        frames = [axis for axis, role in enumerate(self.roles) if role == "frame"] * (mask.ndim - 2)
        mask = mask.reshape(*(self.sizes[axis] for axis in frames), *mask.shape[-2:], order="F")
        return mask.transpose(np.argsort([*frames, *map(self.roles.index, ("row", "column"))]))


def find_layout(
    stored: Stored,
    choices: Choices,
    notes: list[str],
    *,
    hint: str | None = None,
    echoes: int | None = None,
    has_maps: bool = False,
    mask: np.ndarray | None = None,
) -> Layout:
    """`hint` is the kind that the variable's name suggests; `echoes` counts the echo times."""
    sizes, kind = stored.long_axes, choices.kind or stored.kind
    if len(sizes) < 2 or not all(sizes):
        raise InputError(f"a scan needs two axes or more, not shape {stored.shape}")
    if choices.axes is not None:
        return _named_layout(stored, choices.axes, kind)
    if stored.axes is not None:
        roles = Layout.of(stored.shape, stored.axes).roles
        if "row" in roles and "column" in roles:
            return Layout(sizes, roles, kind or ("kspace" if {"coil", "kz"} & {*roles} else hint))
    if len(sizes) == 2:
        return Layout(sizes, ("row", "column"), kind or hint)
    if len(sizes) > 3:
        others = ("coil",) if choices.frame == ALL and len(sizes) == 4 else ("coil", "slice")
        likely = _likely_axes(np.squeeze(stored.load()), kind or hint, others)
        raise InputError(
            f"the axes of an array of {dimensions(sizes)} cannot be told apart; {likely}"
        )
    data = blank_unmeasured(np.squeeze(stored.load()), mask)
    if (kind or hint) != "rf" and choices.centred is None and np.iscomplexobj(data):
        check_cartesian(data)
    wanted = "frame" if choices.frame == ALL else "slice" if choices.slice == ALL else None
    return _guess_third_axis(data, kind or hint, echoes, None if has_maps else wanted, notes)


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
    data: np.ndarray, kind: str | None, echoes: int | None, wanted: str | None, notes: list[str]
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
    elif wanted:
        role, reason = wanted, f"because all {wanted}s were asked for"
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


def volume_to_slices(
    stored: Stored, layout: Layout, mask: np.ndarray | None, planes: bool, notes: list[str]
) -> tuple[Stored, Layout]:
    """Transform 3-D k-space along an axis without gaps: for `planes`, the readout if it can be.

    The axes stay where they are, so that a mask or maps in the file's order still fit.
    """
    volume = np.squeeze(stored.load()).astype(complex)
    volume[np.isnan(volume)] = 0
    coils = tuple(axis for axis, role in enumerate(layout.roles) if role == "coil")
    measured = (volume != 0).any(axis=coils, keepdims=True)
    if mask is not None and np.squeeze(mask).shape in (volume.shape, np.squeeze(measured).shape):
        kept = np.squeeze(mask) != 0
        kept = kept if kept.shape == volume.shape else kept.reshape(measured.shape)
        volume, measured = volume * kept, measured & kept
    names = {"kz": "kz", "row": "ky", "column": "kx"}
    for cut in [stored.readout] * planes + list(names):
        axis = layout.roles.index(cut)
        if measured.sum() >= 0.99 * measured.any(axis).sum() * measured.shape[axis]:
            notes.append(f"A 3-D scan: slices come from a Fourier transform along {names[cut]}.")
            left = [role for role in names if role != cut]
            renamed = dict(zip([cut, *left], ("slice", "row", "column"), strict=True))
            roles = tuple(renamed.get(role, role) for role in layout.roles)
            return Stored.of(to_profile(volume, axis)), Layout(layout.sizes, roles, "kspace")
    raise InputError("the 3-D scan has gaps along all three axes, so it cannot be cut into slices")
