"""Covariances between samples of amplitude · field + background, both of them stationary.

For a complex amplitude a and a circular field with autocovariance R, two samples have covariance
Re(aᵢ āⱼ R). The real part of each factor is symmetric in i and j, and the imaginary part is
antisymmetric. So the product is the symmetric part of (Re + Im)(aᵢ āⱼ) · (Re − Im)R, which reads
one real table in place of two.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.models.sample_points import lag_table

_IN_BOUNDS: dict = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class LagTables(NamedTuple):
    """The two parts' `lag_table`s, and the variance of the white noise in each real number."""

    field: jax.Array
    background: jax.Array
    noise: Array

    @classmethod
    def of(cls, field: Array, background: Array, noise: Array, is_complex: bool) -> "LagTables":
        """From the two autocovariances. A real scan sees the real part of each."""
        field = (1 + 1j) * field
        if is_complex:
            return cls(lag_table(field), lag_table(background), noise / 2)
        return cls(lag_table(field.real), lag_table(background.real), noise)

    def covariances(self, lags: Array, amplitudes: Array, used: Array) -> jax.Array:
        """A stack of matrices. `amplitudes` is (real or imaginary, matrix, point), 0 if unused."""
        field = _products(amplitudes) * self.field.at[lags].get(**_IN_BOUNDS)
        background = outer(used) * self.background.at[lags].get(**_IN_BOUNDS)
        noise = jnp.eye(used.shape[-1]) * jnp.where(used, self.noise, 1)[:, None]
        return (field + field.mT) / 2 + background + noise

    def pull_back(
        self, slope: jax.Array, lags: Array, amplitudes: Array, used: Array, totals: "LagTables"
    ) -> tuple["LagTables", jax.Array]:
        """From a symmetric gradient in `covariances`: `totals` plus ours, and the amplitudes'."""
        real, imaginary = amplitudes
        weighted = slope * self.field.at[lags].get(**_IN_BOUNDS)
        total, gap = real + imaginary, real - imaginary
        by_amplitudes = jnp.stack(
            [
                jnp.matvec(weighted, gap) + jnp.vecmat(total, weighted),
                jnp.matvec(weighted, total) - jnp.vecmat(gap, weighted),
            ]
        )
        by_tables = LagTables(
            totals.field.at[lags].add(_products(amplitudes) * slope, **_IN_BOUNDS),
            totals.background.at[lags].add(outer(used) * slope, **_IN_BOUNDS),
            totals.noise + jnp.sum(jnp.diagonal(slope, 0, 1, 2) * used),
        )
        return by_tables, by_amplitudes


def outer(vectors: Array) -> jax.Array:
    return jnp.asarray(vectors)[..., :, None] * vectors[..., None, :]


def _products(amplitudes: Array) -> jax.Array:
    """The real part of aᵢ āⱼ plus its imaginary part."""
    real, imaginary = jnp.asarray(amplitudes)[..., None]
    return real * (real - imaginary).mT + imaginary * (real + imaginary).mT
