"""What in an RF scan is no echo: an offset, dead lines, zero padding, or an envelope."""

from typing import NamedTuple

import numpy as np
import scipy.special

_FEWEST_ZEROS = 4
_SMALLEST_OFFSET_SHARE = 0.04
# The chance that echoes alone pass for an offset.
_FALSE_ALARM = 1e-4
_MOST_EDGES = 2048
# Over 8 lags, RF's correlations average to about 0, and an envelope's to about 0.5.
_SMOOTH_LAGS, _SMOOTH_CORRELATION = 8, 0.22
# Finely sampled RF is smooth too, but half a period apart it anticorrelates.
_CARRIER_LAGS, _CARRIER_CORRELATION = 16, -0.4


class Echoes(NamedTuple):
    """A scan's data less `offset`, an image. Echoes come only from the `live` pixels."""

    data: np.ndarray
    live: np.ndarray
    offset: np.ndarray
    notes: tuple[str, ...]


def masked_echoes(data: np.ndarray, mask: np.ndarray) -> Echoes:
    live = np.ones(data.shape, bool)
    heard = np.flatnonzero(data.any(axis=1))
    for margin in (np.s_[: heard[0]], np.s_[heard[-1] + 1 :]):
        live[margin] = mask[margin].sum() < _FEWEST_ZEROS
    live[:, ~data.any(axis=0) & (mask.sum(axis=0) >= _FEWEST_ZEROS)] = False
    values = data[mask & live]
    level = values.mean()
    is_clear = _is_clear_gain(np.sum(np.abs(values) ** 2), values.size * values.var(), values.size)
    return _less_offset(data, live, is_clear * level, live, mask & live)


def projected_echoes(data: np.ndarray, matrix: np.ndarray) -> Echoes:
    lines = np.asarray(data.any(axis=0))
    live = np.tile(lines, (matrix.shape[1], 1))
    # Lines can be alike, so only the values of their mean count as independent evidence.
    level, depths = _offset_under(matrix, data[:, lines].mean(axis=1))
    region = np.outer(depths, lines)
    return _less_offset(data, live, level, region, matrix @ region)


def _offset_under(matrix: np.ndarray, line: np.ndarray) -> tuple[float, np.ndarray]:
    """A line's offset, or 0, and the depths that have it: padding has none."""
    count, depth = matrix.shape
    edges = np.unique(np.linspace(0, depth, min(depth, _MOST_EDGES) + 1).round().astype(int))
    sums = np.cumsum(np.pad(matrix, [(0, 0), (1, 0)]), axis=1)[:, edges]
    gram, seen = sums.T @ sums, line @ sums
    # For each pair of edges: a unit offset's power between them, and its overlap with the line.
    powers, overlaps = np.add.outer(np.diag(gram), np.diag(gram)) - 2 * gram, seen - seen[:, None]
    usable = (edges - edges[:, None] >= depth / 4) & (powers > 1e-9 * np.sum(matrix**2))
    levels = np.divide(overlaps, powers, out=np.zeros_like(powers), where=usable)
    left = line @ line - levels * overlaps
    first, last = np.unravel_index(np.argmin(left), left.shape)
    if not _is_clear_gain(left[0, -1], left[first, last], count - 1, int(usable.sum())):
        first, last = np.intp(0), np.intp(-1)
        if not _is_clear_gain(line @ line, left[0, -1], count):
            return 0.0, np.ones(depth, bool)
    return levels[first, last], (edges[first] <= np.arange(depth)) & (
        np.arange(depth) < edges[last]
    )


def _is_clear_gain(before: float, after: float, count: int, tries: int = 1) -> bool:
    """Student's test that one more term shrinks the sum of `count` squares."""
    if count < 2:
        return False
    threshold = scipy.special.stdtrit(count - 1, _FALSE_ALARM / (2 * max(tries, 1))) ** 2
    return bool((before - after) * (count - 1) > threshold * max(after, 1e-12 * before))


def _less_offset(
    data: np.ndarray, live: np.ndarray, level: complex, region: np.ndarray, pattern: np.ndarray
) -> Echoes:
    """`pattern` is what an offset of 1 over the pixels of `region` adds to the data."""
    notes = []
    if not live.all():
        notes.append(
            f"{1 - live.mean():.0%} of the image is in dead lines or zero padding, where every "
            "measurement is exactly zero; it is taken to be zero."
        )
    rest, size = data - level * pattern, np.linalg.norm(data)
    share = (np.linalg.norm(level * pattern) / size) ** 2
    if share <= _SMALLEST_OFFSET_SHARE or np.linalg.norm(rest) <= 1e-9 * size:
        return Echoes(data, live, np.zeros(()), tuple(notes))
    first, last = np.flatnonzero(region.any(axis=1))[[0, -1]]
    place = f" at depths {first} to {last}" * int(last - first + 1 < len(region))
    notes.append(f"A constant offset of {level:.4g}{place} is estimated, and taken as known.")
    return Echoes(rest, live, level * region, tuple(notes))


def is_masked_envelope(data: np.ndarray, mask: np.ndarray) -> bool:
    """Whether samples keep one sign and vary smoothly with depth, as an envelope or B-mode does."""
    mask = mask & (data != 0)
    values = data[mask]
    if np.iscomplexobj(values) or len(values) < 32 or values.min() < 0 < values.max():
        return False
    # Signs, so that a saturated near field does not outweigh the rest of the image.
    signs = np.sign(data - np.median(values)) * mask
    pairs = _lagged_products(mask)
    known = pairs >= 16
    agreement = np.divide(_lagged_products(signs), pairs, out=np.zeros(len(pairs)), where=known)
    return _is_smooth(np.sin(np.pi / 2 * agreement))


def is_projected_envelope(echoes: Echoes, pseudo_inverse: np.ndarray) -> bool:
    """The same, from the back-projection: a random matrix shrinks correlations by its share."""
    if not echoes.offset.any():
        return False
    image, share = pseudo_inverse @ echoes.data, len(echoes.data) / len(pseudo_inverse)
    correlations = _lagged_products(image) / (share * np.sum(image**2))
    chance = 3 / (share * np.sqrt(_SMOOTH_LAGS * len(image)))
    return _is_smooth(correlations, max(chance, _SMOOTH_CORRELATION))


def _lagged_products(image: np.ndarray) -> np.ndarray:
    return np.array([np.sum(image[lag:] * image[:-lag]) for lag in range(1, _CARRIER_LAGS + 1)])


def _is_smooth(correlations: np.ndarray, least: float = _SMOOTH_CORRELATION) -> bool:
    has_carrier = correlations.min() < _CARRIER_CORRELATION
    return bool(correlations[:_SMOOTH_LAGS].mean() > least and not has_carrier)
