"""Covariances between samples of amplitude · field + background, both of them stationary.

For a complex amplitude a and a circular field with autocovariance R, two samples have covariance
Re(aᵢ āⱼ R). The real part of each factor is symmetric in i and j, and the imaginary part is
antisymmetric. So the product is the symmetric part of (Re + Im)(aᵢ āⱼ) · (Re − Im)R, which reads
one real table in place of two.

Stacks of matrices are shaped (point, point, matrix): the arithmetic vectorises along the last axis.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.linalg.sample_points import SamplePoints, lag_table

IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class LagTables(NamedTuple):
    """The two parts' `lag_table`s, and the variance of the white noise in each real number."""

    field: jax.Array
    background: jax.Array
    noise: Array

    @classmethod
    def of(
        cls, field: Array, background: Array, noise: Array, is_complex: bool, likeness: Array = 1.0
    ) -> "LagTables":
        """From the two autocovariances. A real scan sees the real part of each.

        `likeness` is the field's correlation at each distance in frames. The background has none.
        """
        field, background = (
            lag_table(one if is_complex else one.real) for one in ((1 + 1j) * field, background)
        )
        field = jnp.outer(jnp.asarray(likeness), field).ravel()
        background = jnp.pad(background, (0, len(field) - len(background)))
        return cls(field, background, noise / (1 + is_complex))

    def covariances(self, lags: Array, amplitudes: Array, used: Array) -> jax.Array:
        """`amplitudes` is (real or imaginary, point, matrix), and 0 where a point is unused."""
        field = _products(amplitudes) * self.field.at[lags].get(**IN_BOUNDS)
        background = outer(used) * self.background.at[lags].get(**IN_BOUNDS)
        noise = identity(len(used)) * jnp.where(used, self.noise, 1)
        return (field + field.swapaxes(0, 1)) / 2 + background + noise

    def pull_back(
        self, slope: jax.Array, lags: Array, amplitudes: Array, used: Array, totals: "LagTables"
    ) -> tuple["LagTables", jax.Array]:
        """From a symmetric gradient in `covariances`: `totals` plus ours, and the amplitudes'."""
        real, imaginary = amplitudes
        weighted = slope * self.field.at[lags].get(**IN_BOUNDS)
        total, gap = real + imaginary, real - imaginary
        by_amplitudes = jnp.stack(
            [
                times(weighted, gap) + times(weighted.swapaxes(0, 1), total),
                times(weighted, total) - times(weighted.swapaxes(0, 1), gap),
            ]
        )
        by_tables = LagTables(
            totals.field.at[lags].add(_products(amplitudes) * slope, **IN_BOUNDS),
            totals.background.at[lags].add(outer(used) * slope, **IN_BOUNDS),
            totals.noise + jnp.sum(jnp.diagonal(slope).T * used),
        )
        return by_tables, by_amplitudes


def lag_places(points: SamplePoints, depth: int, grid: tuple[int, ...], is_complex: bool) -> Array:
    """Of each pair in `LagTables`. A series' frames, of `depth` rows, lie one below another."""
    frames, rows = divmod(points.rows, depth)
    apart = abs(frames[:, None] - frames[None]) * (grid[0] * grid[1] * (3 if is_complex else 1))
    return points._replace(rows=rows).lag_index(grid) + apart


def outer(vectors: Array) -> jax.Array:
    return jnp.asarray(vectors)[:, None] * vectors


def times(matrices: jax.Array, vectors: Array) -> jax.Array:
    return (matrices * vectors).sum(axis=1)


def identity(size: int) -> jax.Array:
    return jnp.eye(size)[..., None]


def _products(amplitudes: Array) -> jax.Array:
    """The real part of aᵢ āⱼ plus its imaginary part."""
    real, imaginary = jnp.asarray(amplitudes)
    return real[:, None] * (real - imaginary) + imaginary[:, None] * (real + imaginary)
