"""The Gaussian likelihood of masked speckle, summed over tiles of neighbouring samples."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.modulated import LagTables, identity, lag_places, outer, times
from sparsescan.linalg.sample_points import SamplePoints, padded_length

_EXACT_LIMIT = 512
_TILE_SIZE = 32
_TILES_IN_BATCH = 32
_STEPS_IN_PASS = 4
_BAND_DEPTH = 64
# RF is correlated over more samples in depth than lines across, so tiles are this much taller.
TILE_ASPECT = 2.5


@pytree
class Tiles:
    """`points` are shaped (batch, point, tile), and `lags` has a further point axis.

    There is room for a full scan, so that every mask of one shape shares compiled code. Loops stop
    after the batches that hold the `count` tiles in use. The order is shuffled, so that a smaller
    `count` gives an even sample of the scan.
    """

    points: SamplePoints
    lags: Array
    count: Array

    @classmethod
    def of(cls, mask: np.ndarray, is_complex: bool, grid: tuple[int, ...]) -> "Tiles":
        """One tile for a small scan; otherwise tiles that hold equal numbers of samples."""
        parts, (depth, lines) = 1 + is_complex, mask.shape[-2:]
        places = np.argwhere(mask.reshape(-1, lines))
        if parts * len(places) <= _EXACT_LIMIT:
            groups, shape = [places], (1, 1, padded_length(parts * len(places)))
        else:
            blocks, spare = _paired_frames(places, mask.shape) if mask.ndim == 3 else ([places], 0)
            groups = [
                group
                for block in blocks
                for group in _split(block, -(-parts * len(block) // _TILE_SIZE), depth)
            ]
            groups = [groups[tile] for tile in np.random.default_rng(0).permutation(len(groups))]
            batches = -(-(parts * mask.size + spare * _TILE_SIZE) // (_TILE_SIZE * _TILES_IN_BATCH))
            shape = (batches, _TILES_IN_BATCH, _TILE_SIZE)
        table = np.zeros((4, shape[0] * shape[1], shape[2]), np.int32)
        for tile, group in enumerate(groups):
            size = parts * len(group)
            table[:2, tile, :size] = np.tile(group.T, parts)
            table[2, tile, len(group) : size] = 1
            table[3, tile, :size] = 1
        rows, columns, channels, used = table.reshape(4, *shape).swapaxes(2, 3).copy()
        points = SamplePoints(rows, columns, channels, used > 0)
        lags = [
            lag_places(SamplePoints(*batch), depth, grid, is_complex)
            for batch in zip(*points, strict=True)
        ]
        return cls(points, np.array(lags, np.int32), np.int32(len(groups)))

    def accumulate(self, add: Any, first: Any) -> Any:
        """Fold `add(batch, carry)` over the batches in use."""
        return jax.lax.fori_loop(0, -(-self.count // self.lags.shape[-1]), add, first)


def _invert(covariances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse of a stack of one covariance, and that inverse's log determinant."""
    root = jnp.linalg.cholesky(covariances[..., 0])
    whitener = solve_triangular(root, jnp.eye(len(root)), lower=True)
    return (whitener.T @ whitener)[..., None], -2 * jnp.log(jnp.diagonal(root)).sum()


def _sweep(covariances: jax.Array) -> tuple[jax.Array, jax.Array]:
    """`_invert` for many small matrices, by the symmetric sweep operator."""
    swept, _, pivots = sweep_steps(covariances)
    # Written as one rank-1 update, each step leaves its diagonal entry too large by 2.
    return 2 * identity(len(swept)) - swept, -jnp.log(pivots).sum()


def sweep_steps(covariances: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The swept matrices, and each step's row and pivot.

    A step's row starts with that variable's regression on the earlier ones, and its pivot is the
    variance that they leave.
    """
    size = len(covariances)

    def next_rows(first: Array, matrices: jax.Array) -> tuple[list, list]:
        """The next few steps' rows and pivots. Those steps then share one pass over memory."""
        rows = list(jax.lax.dynamic_slice_in_dim(matrices, first, _STEPS_IN_PASS))
        pivots = []
        for step in range(_STEPS_IN_PASS):
            pivots.append(rows[step][first + step])
            rows[step] = row = rows[step] - (jnp.arange(size) == first + step)[:, None]
            for later in range(step + 1, _STEPS_IN_PASS):
                rows[later] -= row[first + later] / pivots[step] * row
        return [(row, row / pivot) for row, pivot in zip(rows, pivots, strict=True)], pivots

    def eliminate(carry: tuple, following: Array) -> tuple:
        matrices, (rows, pivots) = carry
        matrices -= sum(row[:, None] * scaled for row, scaled in rows)
        record = jnp.stack([row for row, _ in rows]), jnp.stack(pivots)
        return (matrices, next_rows(following, matrices)), record

    starts = np.roll(np.arange(0, size, _STEPS_IN_PASS), -1)
    record: tuple[jax.Array, jax.Array]
    (swept, _), record = jax.lax.scan(eliminate, (covariances, next_rows(0, covariances)), starts)
    return swept, record[0].reshape(covariances.shape), record[1].reshape(size, -1)


def _paired_frames(places: np.ndarray, shape: tuple[int, ...]) -> tuple[list[np.ndarray], int]:
    """Blocks of two frames, and the most that there can be.

    Bands of depth take turns to pair a frame with the one before it and the one after.
    """
    frames, rows = np.divmod(places[:, 0], shape[1])
    count = max(2, shape[1] // _BAND_DEPTH)
    bands = rows * count // shape[1]
    labels = (frames + bands % 2 * (shape[0] > 2)) // 2 * count + bands
    return [places[labels == label] for label in np.unique(labels)], count * (shape[0] // 2 + 1)


def _split(places: np.ndarray, count: int, depth: int) -> list[np.ndarray]:
    """Halve across the longer side until there are `count` groups."""
    if count == 1:
        return [places]
    spots = np.array([places[:, 0] % depth, places[:, 1]])
    height, width = np.ptp(spots, axis=1)
    order = np.lexsort(spots if width * TILE_ASPECT > height else spots[::-1])
    first, second = np.split(places[order], [len(places) * (count // 2) // count])
    return _split(first, count // 2, depth) + _split(second, count - count // 2, depth)


@jax.custom_vjp
def tiled_log_density(
    tiles: Tiles, values: Array, tables: LagTables, amplitudes: Array
) -> jax.Array:
    """Σ log N(values; 0, K) over the tiles. A K that is not positive definite gives NaN.

    `amplitudes` is (real or imaginary, batch, point, tile).
    """
    return _with_gradient(tiles, values, tables, amplitudes)[0]


def _with_gradient(tiles: Tiles, values: Array, tables: LagTables, amplitudes: Array) -> tuple:
    # With α = K⁻¹y the gradient in K is (ααᵀ − K⁻¹)/2. Taking it batch by batch stays in cache.
    def add(batch: Array, totals: tuple) -> tuple:
        total, (by_tables, by_amplitudes) = totals
        lags, used = jnp.asarray(tiles.lags)[batch], jnp.asarray(tiles.points.used)[batch]
        covariances = tables.covariances(lags, amplitudes[:, batch], used)
        precision, log_determinant = (_sweep if used.shape[-1] > 1 else _invert)(covariances)
        weights = times(precision, values[batch])
        total += (
            log_determinant - jnp.sum(weights * values[batch]) - used.sum() * np.log(2 * np.pi)
        ) / 2
        slope = (outer(weights) - precision) / 2
        by_tables, own = tables.pull_back(slope, lags, amplitudes[:, batch], used, by_tables)
        return total, (by_tables, by_amplitudes.at[:, batch].set(own))

    zeros = jax.tree.map(jnp.zeros_like, (tables, amplitudes))
    return tiles.accumulate(add, (jnp.zeros_like(tables.noise), zeros))


tiled_log_density.defvjp(
    _with_gradient,
    lambda gradient, scale: (None, None, *jax.tree.map(lambda part: scale * part, gradient)),
)
