"""The Gaussian density of Y with covariance A ⊗ B + σI, where B is an AR(1) correlation.

Rotating by A's eigenvectors leaves independent rows, each a noisy AR(1) series. In the cosine basis
B⁻¹ is diagonal but for its two corners, so Woodbury's identity scores a row in linear time.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.fft import dct

from sparsescan._pytree import Array
from sparsescan.linalg.fields import stored


def ar1_matrix(correlation: Array, size: int) -> jax.Array:
    powers = jnp.cumprod(jnp.full(size, correlation).at[0].set(1))
    return powers[np.abs(np.subtract.outer(np.arange(size), np.arange(size)))]


class _CosineForm(NamedTuple):
    """B⁻¹ = diag(1 / spectrum) + weight · corners cornersᵀ, in the orthonormal DCT-II basis.

    `corners` is (line, 2): the sum and the difference of the end lines, which share no frequency.
    """

    spectrum: jax.Array
    weight: Array
    corners: np.ndarray

    @classmethod
    def of(cls, correlation: Array, lines: int) -> Self:
        orders = np.arange(lines)
        angles = np.pi * orders / (2 * lines)
        bend = (1 - correlation) ** 2 + 4 * correlation * np.sin(angles) ** 2
        end = np.sqrt(np.where(orders, 4, 2) / lines) * np.cos(angles)
        corners = end[:, None] * (orders[:, None] % 2 == np.arange(2))
        return cls((1 - correlation**2) / bend, correlation / (1 + correlation), corners)

    @property
    def growth(self) -> jax.Array:
        """What each corner multiplies the determinant of B⁻¹ by."""
        return 1 + self.weight * self.spectrum @ self.corners**2

    def sandwich(self, rows: jax.Array) -> jax.Array:
        """rows · B · rowsᵀ."""
        ends = (rows * self.spectrum) @ self.corners
        return (rows * self.spectrum) @ rows.T - (ends * self.weight / self.growth) @ ends.T


def _rows_log_density(
    rows: jax.Array, variances: jax.Array, correlation: Array, noise: Array
) -> jax.Array:
    """Of rows in the cosine basis, each with covariance variance · B + noise · I."""
    form = _CosineForm.of(correlation, rows.shape[1])
    totals = variances[:, None] * form.spectrum + noise
    gains = form.spectrum / totals
    growths = 1 + form.weight * noise * (gains @ form.corners**2)
    ends = form.weight * variances[:, None] * ((gains * rows) @ form.corners) ** 2 / growths
    plain = jnp.sum(rows**2 / totals + jnp.log(2 * np.pi * totals))
    return -(plain + jnp.sum(ends + jnp.log(growths / form.growth))) / 2


def _rotated(data: Array, matrix: Array, sources: jax.Array) -> tuple[jax.Array, ...]:
    """The data in the eigenvectors of A and the cosine basis; A's eigenvalues and eigenvectors."""
    variances, vectors = jnp.linalg.eigh((matrix * sources) @ matrix.T)
    rows = vectors.T @ dct(data, norm="ortho")
    return rows, jnp.maximum(variances, 0), vectors


@jax.custom_vjp
def kronecker_log_density(
    data: Array, matrix: Array, sources: jax.Array, correlation: Array, noise: Array
) -> jax.Array:
    """log p(data), with A = matrix · diag(sources) · matrixᵀ."""
    rows, variances, _ = _rotated(data, matrix, sources)
    return _rows_log_density(rows, variances, correlation, noise)


def _with_gradient(
    data: Array, matrix: Array, sources: jax.Array, correlation: Array, noise: Array
) -> tuple:
    # Differentiating `eigh` divides by gaps between eigenvalues, which are zero at equal sources.
    # In the rotated basis the gradient in A is W B Wᵀ / 2 off the diagonal, with W = −∂/∂rows.
    rows, variances, vectors = _rotated(data, matrix, sources)
    value, (weights, diagonal, by_correlation, by_noise) = jax.value_and_grad(
        _rows_log_density, (0, 1, 2, 3)
    )(rows, variances, correlation, noise)
    slope = _CosineForm.of(correlation, data.shape[1]).sandwich(weights) / 2
    slope = vectors @ jnp.fill_diagonal(slope, diagonal, inplace=False) @ vectors.T
    # Fused with the sum, the product is three times slower.
    by_sources = jnp.sum(matrix * stored(jnp.matmul, slope, matrix), axis=0)
    return value, (by_sources, by_correlation, by_noise)


kronecker_log_density.defvjp(
    _with_gradient, lambda gradient, scale: (None, None, *(scale * part for part in gradient))
)
