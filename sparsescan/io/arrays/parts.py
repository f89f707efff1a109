"""Complex values that are stored as real and imaginary parts, or as I and Q."""

import math
import re
from dataclasses import replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import like_kspace, normalised, oscillates
from sparsescan.io.arrays.layout import axis_names
from sparsescan.io.arrays.variables import kind_from_name
from sparsescan.io.choices import Choices, option
from sparsescan.io.limits import MOST_PIXELS
from sparsescan.io.stored import Arrays, Index, Stored

_NAMES = [("real", "imag"), ("real", "imaginary"), ("re", "im"), ("i", "q"), ("r", "i")]
_PARTNERS = [(case(a), case(b)) for a, b in _NAMES for case in (str.lower, str.title, str.upper)]
_ONE_SIDED = 0.9


def with_joined_variables(arrays: Arrays, asked: str | None) -> Arrays:
    """Each pair of variables as one complex array, unless one of the two is `asked` for."""
    arrays = dict(arrays)
    for name, pair in _pairs(arrays).items():
        if asked not in pair and all(part in arrays for part in pair):
            arrays[name] = _joined(arrays.pop(pair[0]), arrays.pop(pair[1]), pair)
    return arrays


def with_joined_axis(stored: Stored, name: str, choices: Choices) -> Stored:
    """As a complex array, if one of its axes holds the two parts."""
    long = stored.long_places
    if choices.axes is not None:
        names = axis_names(choices.axes)
        if "part" not in names:
            ends = possible_axes(stored) if len(names) == len(long) - 1 else []
            return along_axis(stored, ends[0]) if ends else stored
        axes = dict(zip(names, range(len(names)) if len(names) > len(long) else long, strict=False))
        if stored.shape[axes["part"] :][:1] != (2,) or not stored.is_real():
            raise InputError("the axis named 'part' must have length 2, and hold real numbers")
        return along_axis(stored, axes["part"])
    for axis in possible_axes(stored) if stored.axes is None else ():
        both = along_axis(stored, axis)
        kspace = "kspace" in (choices.kind, kind_from_name(name))
        if kspace or name.lower().endswith("iq") or _look_like_parts(both.load()):
            return both
    return stored


def _pairs(arrays: Arrays) -> dict[str, tuple[str, str]]:
    """The pairs such as I and Q, or kspace_re and kspace_im, by a name for both."""
    found = {}
    for name, stored in arrays.items():
        own = re.split("[./]", name)[-1]
        parent = name.removesuffix(own)
        for first, second in _PARTNERS:
            stems = [(own.removeprefix(first), "{1}{0}"), (own.removesuffix(first), "{0}{1}")]
            for stem, form in stems:
                other = parent + form.format(stem, second)
                alike = stem != own and other in arrays and arrays[other].shape == stored.shape
                if alike and stored.long_axes[1:] and stored.is_real() and arrays[other].is_real():
                    whole = (parent + stem.strip("_")).rstrip("./")
                    is_free = whole and whole not in arrays
                    found[whole if is_free else f"{name}+{other}"] = name, other
    return found


def _joined(real: Stored, imaginary: Stored, names: tuple[str, str]) -> Stored:
    def fetch(index: Index) -> np.ndarray:
        return real.load(index) + 1j * imaginary.load(index)

    note = "Took '{}' and '{}' as the real and imaginary parts.".format(*names)
    both = replace(real, fetch=fetch, partial=real.partial and imaginary.partial, notes=(note,))
    # I and Q are ultrasound's names, though an MRI receiver's two channels have them too.
    quadrature = names[1].lower().count("q") > names[0].lower().count("q")
    if quadrature and math.prod(both.shape) <= MOST_PIXELS and not like_kspace(both.load()):
        return replace(both, kind="rf")
    return both


def along_axis(stored: Stored, axis: int) -> Stored:
    """The complex array whose two parts lie along this axis."""

    def fetch(index: Index) -> np.ndarray:
        both = stored.load((*index[:axis], slice(None), *index[axis:]))
        place = sum(isinstance(part, slice) for part in index[:axis])
        return both.take(0, place) + 1j * both.take(1, place)

    note = f"Took axis {axis} as the real and imaginary parts; {option('axes')} says otherwise."
    shape = stored.shape[:axis] + stored.shape[axis + 1 :]
    return replace(stored, shape=shape, fetch=fetch, notes=(*stored.notes, note))


def possible_axes(stored: Stored) -> list[int]:
    """The last and the first axis, where they have length 2 and the values are real."""
    long = stored.long_places
    ends = [axis for axis in long[-1:] + long[:1] if stored.shape[axis] == 2]
    return ends if len(long) > 2 and ends and stored.is_real() else []


def _look_like_parts(values: np.ndarray) -> bool:
    """Whether complex `values` are k-space or IQ, and not two real frames that were joined."""
    values = normalised(np.squeeze(values))
    if not values.real.any() or not values.imag.any():
        return False
    if like_kspace(values):
        return True
    kept = values[values != 0]
    # Speckle has any phase, while frames are alike, or share a sign.
    if max(abs(np.mean(kept**2)), abs(kept.mean()) ** 2) > np.mean(np.abs(kept) ** 2) / 2:
        return False
    for axis in range(values.ndim):
        lines = np.moveaxis(values, axis, 0)
        if oscillates(lines.real):  # RF has both signs of its frequency, and IQ only one
            power = np.abs(np.fft.fft(lines, axis=0)).reshape(len(lines), -1) ** 2
            share = power[: len(lines) // 2].sum() / power.sum()
            return bool(max(share, 1 - share) > _ONE_SIDED)
    return True
