"""The Gaussian density of Y with covariance A ⊗ B + σI, where B is an AR(1) correlation.

Rotating by A's eigenvectors leaves independent rows, each a noisy AR(1) series, and a Kalman
filter scores those in time linear in the number of lines.
"""

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array


def ar1_matrix(correlation: Array, size: int) -> jax.Array:
    powers = jnp.cumprod(jnp.full(size, correlation).at[0].set(1))
    return powers[np.abs(np.subtract.outer(np.arange(size), np.arange(size)))]


def _rows_log_density(
    rows: jax.Array, variances: jax.Array, correlation: Array, noise: Array
) -> jax.Array:
    def observe(state: tuple, values: jax.Array) -> tuple:
        mean, spread = state
        total, surprise = spread + noise, values - mean
        gain = spread / total
        spread = correlation**2 * gain * noise + (1 - correlation**2) * variances
        return (correlation * (mean + gain * surprise), spread), (surprise, total)

    surprises: jax.Array
    totals: jax.Array
    _, (surprises, totals) = jax.lax.scan(observe, (jnp.zeros_like(variances), variances), rows.T)
    return -jnp.sum(surprises**2 / totals + jnp.log(2 * np.pi * totals)) / 2


@jax.custom_vjp
def kronecker_log_density(
    data: Array, matrix: Array, sources: jax.Array, correlation: Array, noise: Array
) -> jax.Array:
    """log p(data), with A = matrix · diag(sources) · matrixᵀ."""
    variances, vectors = jnp.linalg.eigh((matrix * sources) @ matrix.T)
    return _rows_log_density(vectors.T @ data, jnp.maximum(variances, 0), correlation, noise)


def _with_gradient(
    data: Array, matrix: Array, sources: jax.Array, correlation: Array, noise: Array
) -> tuple:
    # Differentiating `eigh` divides by gaps between eigenvalues, which are zero at equal sources.
    # In the rotated basis the gradient in A is W B Wᵀ / 2 off the diagonal, with W = −∂/∂rows.
    variances, vectors = jnp.linalg.eigh((matrix * sources) @ matrix.T)
    value, (weights, diagonal, by_correlation, by_noise) = jax.value_and_grad(
        _rows_log_density, (0, 1, 2, 3)
    )(vectors.T @ data, jnp.maximum(variances, 0), correlation, noise)
    slope = weights @ ar1_matrix(correlation, data.shape[1]) @ weights.T / 2
    slope = vectors @ jnp.fill_diagonal(slope, diagonal, inplace=False) @ vectors.T
    return value, (jnp.sum(matrix * (slope @ matrix), axis=0), by_correlation, by_noise)


kronecker_log_density.defvjp(
    _with_gradient, lambda gradient, scale: (None, None, *(scale * part for part in gradient))
)
