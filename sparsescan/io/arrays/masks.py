"""Masks as booleans, as 0 and 1, or as indices."""

from itertools import combinations

import numpy as np

from sparsescan.errors import InputError
from sparsescan.io.arrays.energy import like_kspace
from sparsescan.io.choices import option
from sparsescan.io.limits import dimensions
from sparsescan.scans.calibration.gaps import (
    MOST_BLANK,
    SMALLEST_SHARE_OF_NAN,
    describe,
    find_gaps,
    padding,
    strength,
)

_AXIS_NAMES = ("rows", "columns")


def infer_mask(data: np.ndarray, notes: list[str]) -> np.ndarray:
    """What a file without a mask says was measured."""
    sizes = strength(data)
    missing = np.isnan(data).reshape(-1, *sizes.shape).all(axis=0)
    if missing.mean() < SMALLEST_SHARE_OF_NAN or missing.all():
        missing[:] = False  # a few are more likely damage than a pattern, and are refused later
    mask = ~missing & ~find_gaps(sizes, ~missing)
    if not sizes[mask].any() and np.isfinite(data).all():
        raise InputError("every value is zero: there is no signal")
    mask |= ~missing & ~np.isfinite(data).reshape(-1, *sizes.shape).all(axis=0)
    if not mask.all():
        filler = "NaN" if missing.any() else "zeros"
        notes.append(f"Took {filler} as unmeasured, which leaves {describe(mask)}.")
    if zeros := np.sum(mask & (sizes == 0)):
        notes.append(f"Took isolated zeros ({zeros:,}) as measured values.")
    return mask


def fit_mask(
    given: np.ndarray,
    data: np.ndarray,
    kind: str,
    notes: list[str],
    *,
    usual_axis: int = 0,
    index_base: int | None = None,
    usual_base: int | None = None,
) -> np.ndarray:
    """`given` as booleans shaped like one coil of `data`.

    Of the ways to read it, those that mark no gap of the data as measured are kept. Indices count
    from `index_base` if that is set, and from `usual_base` if the data cannot tell.
    """
    sizes = strength(data)
    readings = _readings(given, sizes.shape, index_base)
    gaps, padded = find_gaps(sizes), padding(sizes)
    # Padding counts only where the data are undersampled too: a mask may well cover it.
    evidence = gaps if (gaps & ~padded).any() else np.zeros_like(gaps)
    misses = {key: np.sum(mask & evidence) for key, mask in readings.items()}
    best = [key for key in readings if misses[key] == min(misses.values())]
    # Where a list fits both axes, it is of phase-encoding lines, or of ultrasound lines.
    axis = (max if usual_axis else min)(axis for axis, _ in best)
    bases = [base for along, base in best if along == axis]
    if len(bases) > 1 and usual_base is None:
        raise InputError(
            "the mask's indices could count from 0 or from 1, and the data fit both; pass "
            f"{option('index_base', 0)} or {option('index_base', 1)}"
        )
    base = usual_base if len(bases) > 1 else bases[0]
    mask = readings[axis, base]
    wrong = find_gaps(sizes, mask & ~padded).sum()
    if wrong > (MOST_BLANK * mask.sum() if kind == "rf" else 0):
        raise InputError(
            f"the mask does not fit the data: {wrong:,} of the samples that it marks "
            "as measured are zero-filled or NaN"
        )
    counted = "" if base is None else f", as indices counted from {base}"
    notes.append(f"The mask keeps {describe(mask)}{counted}.")
    if len({along for along, _ in best}) > 1:
        notes.append(
            f"It could list rows or columns; took {_AXIS_NAMES[axis]}. A 2-D mask settles it."
        )
    zero_padded = mask & padded & np.isfinite(data).reshape(-1, *sizes.shape).all(axis=0)
    if kind == "kspace" and zero_padded.any() and sizes.any():
        notes.append("Took the zero padding at the edges as unmeasured.")
        return mask & ~zero_padded
    return mask


def blank_unmeasured(data: np.ndarray, given: np.ndarray | None) -> np.ndarray:
    """Zero what a 0/1 mask leaves out, before the axes are known, so that it sways no guess."""
    if given is None or given.dtype.kind not in "biufc" or not np.isin(given, (0, 1)).all():
        return data
    if like_kspace(data):
        return data  # plain as it is, and plainer than a few of its lines would be
    kept = np.squeeze(given).astype(bool)
    for axes in combinations(range(data.ndim), kept.ndim):
        if tuple(data.shape[axis] for axis in axes) == kept.shape:
            others = [axis for axis in range(data.ndim) if axis not in axes]
            blanked = np.where(np.expand_dims(kept, others), data, 0)
            return blanked if blanked.any() else data
    return data


def _readings(
    given: np.ndarray, plane: tuple[int, ...], index_base: int | None
) -> dict[tuple[int, int | None], np.ndarray]:
    """Each mask that `given` could mean, by the axis it runs along and its first index."""
    values = np.atleast_1d(np.squeeze(given))
    if values.dtype.kind == "c" and not values.imag.any():
        values = values.real
    if values.dtype.kind not in "biuf" or not values.size or not _whole(values):
        raise InputError(
            "the mask must hold booleans, 0 and 1, or whole-number indices, and no NaN"
        )
    if not values.any():
        raise InputError("the mask is empty: nothing was measured")
    found: dict[tuple[int, int | None], np.ndarray] = {}
    if np.isin(values, (0, 1)).all():
        if values.shape == plane:
            return {(0, None): values.astype(bool)}
        for axis in (0, 1):
            if values.shape == (plane[axis],):
                found[axis, None] = _spread(values.astype(bool), axis, plane)
        if not found:
            hint = "; it looks transposed" if values.shape == plane[::-1] else ""
            raise InputError(
                f"the mask has shape {values.shape}, but the scan needs {plane}, {plane[:1]} for "
                f"rows or {plane[1:]} for columns{hint}"
            )
        return found
    _check_indices(values)
    for base in (0, 1) if index_base is None else (index_base,):
        indices = values.astype(float) - base
        if indices.min() < 0:
            continue
        if values.ndim == 2 and (indices < plane).all():
            found[0, base] = np.zeros(plane, bool)
            found[0, base][tuple(indices.astype(int).T)] = True
        for axis in (0, 1):
            if values.ndim == 1 and indices.max() < plane[axis]:
                found[axis, base] = _spread(np.isin(np.arange(plane[axis]), indices), axis, plane)
    if not found:
        raise InputError(
            f"the mask's indices run from {values.min():g} to {values.max():g}, which does not fit "
            f"a scan of {dimensions(plane)}" + (" counted from 1" if index_base else "")
        )
    return found


def _check_indices(values: np.ndarray) -> None:
    if values.ndim > 1:
        # A numbered list, or one with decimal commas, has two columns too.
        pairs = values.shape[1:] == (2,) and all(
            len(np.unique(column)) > 2 and not (np.diff(column) == 1).all() for column in values.T
        )
        if not pairs:
            raise InputError(
                f"the mask has shape {values.shape} and values other than 0 and 1; indices must "
                "be one list, or (row, column) pairs, with no column of row numbers"
            )
    if len(np.unique(values, axis=0)) < len(values):
        raise InputError("the mask has values other than 0 and 1, and as indices they repeat")


def _whole(values: np.ndarray) -> bool:
    return bool(np.isfinite(values).all() and (values % 1 == 0).all())


def _spread(lines: np.ndarray, axis: int, plane: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(np.expand_dims(lines, 1 - axis), plane)
