"""Sampling patterns."""

import numpy as np

from sparsescan.errors import InputError, fraction, whole_number
from sparsescan.linalg.fourier import offsets


def variable_density_rows(
    rows: int, share: float, *, centre: int | None = None, seed: int = 0
) -> np.ndarray:
    """A `share` of k-space's `rows`: all within `centre` of the middle, then fewer outwards.

    By default the centre takes about 30% of the rows kept.
    """
    count = _count(whole_number("rows", rows, 1), share)
    centre = max(1, int(0.15 * count)) if centre is None else whole_number("centre", centre, 0)
    distance = np.abs(offsets(rows))
    return _fill(distance <= centre, 1 / (1 + distance), count, seed)


def variable_density_points(
    shape: tuple[int, int], share: float, *, centre: int | None = None, seed: int = 0
) -> np.ndarray:
    """A `share` of the k-space of this `shape`: full within `centre`, then sparser outwards."""
    count = _count(_area(shape), share)
    default = max(1, int(0.2 * np.sqrt(count)))
    centre = default if centre is None else whole_number("centre", centre, 0)
    rows, columns = np.meshgrid(*(np.abs(offsets(size)) for size in shape), indexing="ij")
    radius = np.hypot(rows / shape[0], columns / shape[1])
    return _fill(np.maximum(rows, columns) <= centre, 1 / (0.02 + radius), count, seed)


def uniform_samples(shape: tuple[int, int], share: float, *, seed: int = 0) -> np.ndarray:
    """A mask of this `shape`, with a `share` of the RF samples chosen uniformly at random."""
    count = _count(_area(shape), share)
    return _fill(np.zeros(shape, bool), np.ones(shape), count, seed)


def skipped_lines(shape: tuple[int, int], share: float, *, seed: int = 0) -> np.ndarray:
    """A mask of this `shape`: √share of the RF lines, with random samples, `share` in all."""
    total = _count(_area(shape), share)
    depth, lines = shape
    kept_lines = max(1, round(np.sqrt(share) * lines))
    kept_depths = int(np.clip(round(total / kept_lines), 1, depth))
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    mask = np.zeros(shape, bool)
    for line in rng.choice(lines, kept_lines, replace=False):
        mask[rng.choice(depth, kept_depths, replace=False), line] = True
    return mask


def projection_matrix(
    depth: int, share: float, *, kind: str = "gaussian", seed: int = 0
) -> np.ndarray:
    """A random matrix of `share` × `depth` orthonormal rows, each `depth` long.

    Its `kind` is "gaussian" or "bernoulli" (±1), before the rows are made orthonormal.
    """
    if kind not in ("gaussian", "bernoulli"):
        raise InputError(f"kind must be 'gaussian' or 'bernoulli', not {kind!r}")
    rng = np.random.default_rng(whole_number("seed", seed, 0))
    entries = rng.standard_normal((depth, _count(whole_number("depth", depth, 1), share)))
    return np.linalg.qr(entries if kind == "gaussian" else np.sign(entries))[0].T


def _area(shape: tuple[int, int]) -> int:
    if np.shape(shape) != (2,):
        raise InputError(f"shape must be a pair of sizes, such as (256, 128), not {shape!r}")
    return whole_number("shape[0]", shape[0], 1) * whole_number("shape[1]", shape[1], 1)


def _count(size: int, share: float) -> int:
    count = round(fraction("share", share, allow_one=True) * size)
    if not count:
        raise InputError(f"a share of {share} of {size} keeps nothing")
    return count


def _fill(certain: np.ndarray, odds: np.ndarray, count: int, seed: int) -> np.ndarray:
    """Add random places to `certain`, in proportion to `odds`, until there are `count`."""
    missing = count - certain.sum()
    if missing < 0:
        raise InputError(
            f"the share keeps {count} samples, fewer than the {certain.sum()} of the full centre"
        )
    mask = certain.copy()
    if missing:
        weights = np.where(certain, 0, odds).ravel()
        rng = np.random.default_rng(whole_number("seed", seed, 0))
        mask.flat[rng.choice(mask.size, missing, replace=False, p=weights / weights.sum())] = True
    return mask
