"""Check a header's centre of k-space against where the readouts peak."""

from dataclasses import replace

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import PEAKED
from sparsescan.io.choices import Doubt, option
from sparsescan.io.raw.readouts import Readouts, Role, occurrences

# An object's own phase moves the peak of k-space by this many steps, or a sixteenth of the matrix.
_NEAR = 2


def centred(raw: Readouts, trusted: bool, notes: list[str]) -> Readouts:
    """The readouts with every centre filled in. One slice decides for all, so that they match."""
    table, matrix = raw.table.copy(), list(raw.space.matrix)
    numbers = raw.in_slice(None, Role.IMAGE)
    numbers = numbers[
        occurrences(*(table[n][numbers] for n in ("line", "partition", "reverse"))) == 0
    ]
    powers = [] if trusted else [_power(raw.samples(number)) for number in numbers]
    own = [Role.IMAGE, Role.NAVIGATOR] + [Role.REFERENCE] * (raw.reference_space is None)
    rows, imaging = raw.numbers(*own), raw.table[raw.numbers(Role.IMAGE)]
    for axis, name in enumerate(("partition", "line")):
        places, field = np.unique(imaging[name]), f"centre_{name}"
        if len(places) == 1:
            continue
        claimed, size = int(imaging[field][0]), matrix[axis]
        # Undersampling may drop the last lines, and leaves an even matrix.
        last_step = places[-1] - places[-2]
        spanned = places[-1] + 1 if last_step == 1 else (places[-1] + last_step) // 2 * 2
        if not claimed and places[-1] >= size:
            size = 0
        profile = np.zeros(places[-1] + 1)
        np.maximum.at(profile, table[name][numbers[: len(powers)]], [p.sum() for p in powers])
        usual = [size // 2, spanned // 2, places[-1] + 1 - size // 2]
        if not size:  # partial Fourier leaves out whole eighths
            usual += [spanned - round(spanned * 4 / eighths) for eighths in (5, 6, 7)]
        assumed = claimed or (size or spanned) // 2
        centre = _agreed(name, profile, assumed, bool(claimed), size, usual, notes)
        table[field][rows] = np.where(table[field][rows] > 0, table[field][rows], assumed)
        table[field][rows] += centre - assumed
        matrix[axis] = size or (spanned if centre == spanned // 2 else 0)
        if not claimed and centre == assumed:
            notes.append(f"The header gives no centre {name}; took the middle one, {centre}.")
    kinds = raw.table[["reverse", "samples", "centre_sample"]]
    for kind in np.unique(kinds[numbers[: len(powers)]]):
        reverse, length, claimed = kind.item()
        alike = np.flatnonzero(kinds[numbers] == kind)
        profile = np.sum([powers[index] for index in alike], axis=0)
        # Some converters count a reversed readout's centre after flipping it, and some before.
        before, after = table["skipped"][numbers[alike[0]]]
        mirrored = length - 1 - claimed + before - after
        peak, size = profile.argmax(), matrix[2]
        if reverse and abs(peak - mirrored) + _NEAR < abs(peak - claimed) and _is_sharp(profile):
            claimed = mirrored
        usual = [size // 2, length // 2, length - size // 2]
        centre = _agreed("sample", profile, claimed, not raw.placeholder, size, usual, notes)
        table["centre_sample"][rows[kinds[rows] == kind]] = centre
    depth, height, width = map(int, matrix)
    return replace(raw, table=table, space=replace(raw.space, matrix=(depth, height, width)))


def _power(samples: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.abs(samples.astype(complex)) ** 2, posinf=0).sum(axis=0)


def _is_sharp(profile: np.ndarray) -> bool:
    return bool(profile.any() and profile.max() > PEAKED * np.median(profile[profile > 0]))


def _agreed(
    name: str,
    profile: np.ndarray,
    assumed: int,
    claimed: bool,
    size: int,
    usual: list[int],
    notes: list[str],
) -> int:
    """The centre of an axis whose power is `profile`: `assumed`, unless the data contradict it."""
    if not _is_sharp(profile):
        return assumed
    measured, peak = np.flatnonzero(profile), int(profile.argmax())
    distance = np.abs(measured - assumed)
    nearest = profile[measured[distance <= distance.min() + 1]].max()
    far = abs(peak - assumed) > max(_NEAR, (size or len(profile)) // 16) + distance.min()
    if not ((far or distance.min() > len(profile) // 8) and PEAKED * nearest < profile.max()):
        return assumed
    # The peak is good to a step or two, so a centre that scanners use nearby is likelier.
    likely = int(min(usual, key=lambda place: abs(place - peak)))
    centre = likely if abs(likely - peak) <= _NEAR else peak
    at_end = min(peak - measured[0], measured[-1] - peak) <= _NEAR
    if at_end and not claimed and name != "sample":
        raise InputError(
            f"k-space peaks at {name} {peak} of {len(profile)}, at its very edge, so the readouts "
            f"are not numbered by their place, as in centric order; pass Pulseq's .seq file as "
            f"{option('sequence')}, or {option('centred', True)} to read them as they are"
        )
    fits = not size or (
        centre - measured[0] <= size // 2 and measured[-1] - centre < size - size // 2
    )
    if not fits:
        notes.append(
            Doubt(
                f"K-space peaks at {name} {peak}, far from the header's centre at {assumed}. Kept "
                "the header's, because the matrix has no room for the other."
            )
        )
        return assumed
    text = f"K-space peaks at {name} {peak}, not {assumed}; took {centre} as its centre."
    keep = f" {option('centred', True)} keeps the header's."
    notes.append(Doubt(text + keep) if claimed else text)
    return centre
