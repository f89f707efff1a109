"""Find the samples of a zero-filled array that were never measured."""

import numpy as np

_FEWEST_IN_LINE = 8
_SMALLEST_SHARE_OF_ZEROS = 0.005
SMALLEST_SHARE_OF_NAN = 0.05
# Real RF has blanked regions and dead lines, so some zeros under a mask are no error.
MOST_BLANK = 0.2


def strength(data: np.ndarray) -> np.ndarray:
    """The largest magnitude over the coils at each sample, with 0 for one that is not finite."""
    sizes = np.abs(data if data.dtype.kind in "fc" else data.astype(float))
    sizes = np.nan_to_num(sizes, nan=0, posinf=0, copy=False)
    return sizes.reshape(-1, *data.shape[-2:]).max(axis=0)


def find_gaps(sizes: np.ndarray, within: np.ndarray | None = None) -> np.ndarray:
    """Rows and columns of zeros, and single zeros where rounding cannot explain their number."""
    within = np.ones(sizes.shape, bool) if within is None else within
    signal = within & (sizes > 0)
    gaps = np.zeros(sizes.shape, bool)
    for axis in (0, 1):
        long_enough = within.sum(axis, keepdims=True) >= min(_FEWEST_IN_LINE, sizes.shape[axis])
        gaps |= within & long_enough & ~signal.any(axis, keepdims=True)
    rest = within & ~gaps
    return within & ~signal if _too_many_zeros(sizes[rest]) else gaps


def _too_many_zeros(sizes: np.ndarray) -> bool:
    nonzero = sizes[sizes > 0]
    if not nonzero.size:
        return False
    # Rounding makes 0 about as common as its neighbours, ±1 step. Floats have no such step.
    step = nonzero[nonzero > 1e-9 * nonzero.max()].min()
    by_chance = 2 * np.sum(nonzero < 1.5 * step)
    return sizes.size - nonzero.size > by_chance + _SMALLEST_SHARE_OF_ZEROS * sizes.size


def padding(sizes: np.ndarray) -> np.ndarray:
    """The rows and columns of zeros outside the outermost signal."""

    def inside(axis: int) -> np.ndarray:
        filled = np.asarray(sizes.any(axis))
        return (np.cumsum(filled) > 0) & (np.cumsum(filled[::-1])[::-1] > 0)

    return ~np.outer(inside(1), inside(0))


def unmarked_gaps(data: np.ndarray, mask: np.ndarray) -> tuple[str, ...]:
    """The problem of a zero-filled scan whose mask was forgotten, if it has it."""
    sizes = strength(data)
    inside = mask & ~padding(sizes)
    share = find_gaps(sizes, inside).sum() / inside.sum()
    if share <= MOST_BLANK:
        return ()
    return (
        f"{share:.0%} of the values marked as measured are exactly zero. If they were not "
        "measured, pass a mask that leaves them out.",
    )


def compact(mask: np.ndarray) -> np.ndarray:
    """A (ky, kx) mask as (ky,), if it keeps its rows whole."""
    return mask[:, 0] if (mask == mask[:, :1]).all() else mask


def describe(mask: np.ndarray) -> str:
    mask = mask.reshape(len(mask), -1)
    if mask.all():
        return "every sample"
    for name, lines in (("rows", mask), ("columns", mask.T)):
        if (lines == lines[:, :1]).all():
            return f"{lines[:, 0].sum()} of {len(lines)} {name}"
    return f"{mask.sum():,} of {mask.size:,} samples"
