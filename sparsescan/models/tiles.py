"""The Gaussian likelihood of masked speckle, summed over tiles of neighbouring samples."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from sparsescan._pytree import Array, pytree
from sparsescan.models.sample_points import SamplePoints, padded_length

_EXACT_LIMIT = 512
_TILE_SIZE = 80
# RF is correlated over more samples in depth than lines across, so tiles are this much taller.
_TILE_ASPECT = 2.5


@pytree
class Tiles:
    """`points` are shaped (tile, point). Tiles beyond `count` are padding."""

    points: SamplePoints
    count: Array

    @classmethod
    def of(cls, mask: np.ndarray, is_complex: bool) -> "Tiles":
        """One tile for a small scan; otherwise tiles that hold equal numbers of samples."""
        parts, places = 1 + is_complex, np.argwhere(mask)
        if parts * len(places) <= _EXACT_LIMIT:
            groups, shape = [places], (1, padded_length(parts * len(places)))
        else:
            groups = _split(places, -(-parts * len(places) // _TILE_SIZE))
            shape = (-(-parts * mask.size // _TILE_SIZE), _TILE_SIZE)
        table = np.zeros((4, *shape), np.int32)
        for tile, group in enumerate(groups):
            size = parts * len(group)
            table[:2, tile, :size] = np.tile(group.T, parts)
            table[2, tile, len(group) : size] = 1
            table[3, tile, :size] = 1
        return cls(SamplePoints(table[0], table[1], table[2], table[3] > 0), np.int32(len(groups)))

    def tile(self, index: Array) -> SamplePoints:
        return SamplePoints(*(jnp.asarray(field)[index] for field in self.points))


def _split(places: np.ndarray, count: int) -> list[np.ndarray]:
    """Halve across the longer side until there are `count` groups."""
    if count == 1:
        return [places]
    height, width = np.ptp(places, axis=0)
    order = np.lexsort(places.T if width * _TILE_ASPECT > height else places.T[::-1])
    first, second = np.split(places[order], [len(places) * (count // 2) // count])
    return _split(first, count // 2) + _split(second, count - count // 2)


def _factorise(
    points: SamplePoints, grid: tuple[int, ...], table: Array, amplitude: Array, noise: Array
) -> tuple[jax.Array, ...]:
    """A tile's lag indices, its correlations, and the inverse of its covariance's Cholesky factor."""
    index = points.lag_index(grid)
    correlation = table.at[index].get(mode="promise_in_bounds")
    covariance = amplitude[:, None] * correlation * amplitude
    covariance += jnp.diag(jnp.where(points.used, noise, 1))
    root = jax.lax.linalg.cholesky(covariance, symmetrize_input=False)
    return index, correlation, solve_triangular(root, jnp.eye(len(root)), lower=True)


def tile_precisions(
    tiles: Tiles, grid: tuple[int, ...], table: Array, amplitudes: Array, noise: Array
) -> jax.Array:
    """The inverse covariance of each tile, in single precision: it serves to precondition."""

    def add(tile: Array, precisions: jax.Array) -> jax.Array:
        *_, whitener = _factorise(tiles.tile(tile), grid, table, amplitudes[tile], noise)
        return precisions.at[tile].set((whitener.T @ whitener).astype(jnp.float32))

    count, size = amplitudes.shape
    return jax.lax.fori_loop(0, tiles.count, add, jnp.zeros((count, size, size), jnp.float32))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def tiled_log_density(
    grid: tuple[int, ...],
    tiles: Tiles,
    values: Array,
    table: Array,
    amplitudes: Array,
    noise: Array,
) -> jax.Array:
    """Σ log N(values; 0, K) over the tiles, with Kᵢⱼ = aᵢ aⱼ table[lag] + noise δᵢⱼ.

    A failed Cholesky factor gives NaN.
    """
    return _with_gradient(grid, tiles, values, table, amplitudes, noise)[0]


def _with_gradient(
    grid: tuple[int, ...],
    tiles: Tiles,
    values: Array,
    table: Array,
    amplitudes: Array,
    noise: Array,
) -> tuple[jax.Array, tuple]:
    # With α = K⁻¹y the gradient in K is (ααᵀ − K⁻¹)/2. Taking it tile by tile stays in the cache.
    def add(tile: Array, totals: tuple) -> tuple:
        total, (by_table, by_amplitudes, by_noise) = totals
        points, amplitude = tiles.tile(tile), amplitudes[tile]
        index, correlation, whitener = _factorise(points, grid, table, amplitude, noise)
        white = whitener @ values[tile]
        weights = white @ whitener
        slope = (weights[:, None] * weights - whitener.T @ whitener) / 2
        total += jnp.log(jnp.diag(whitener)).sum() - white @ white / 2
        total -= points.used.sum() * np.log(2 * np.pi) / 2
        return total, (
            by_table.at[index].add(
                amplitude[:, None] * slope * amplitude, mode="promise_in_bounds"
            ),
            by_amplitudes.at[tile].set(2 * (slope * correlation) @ amplitude),
            by_noise + jnp.diag(slope) @ points.used,
        )

    zeros = jax.tree.map(jnp.zeros_like, (table, amplitudes, noise))
    return jax.lax.fori_loop(0, tiles.count, add, (jnp.zeros_like(noise), zeros))


def _scale_gradient(grid: tuple[int, ...], gradient: tuple, cotangent: jax.Array) -> tuple:
    return None, None, *(cotangent * part for part in gradient)


tiled_log_density.defvjp(_with_gradient, _scale_gradient)
