"""Distributions of an image with a sparse Gaussian spectrum, and of its samples.

Under the orthonormal FFT an active frequency has E|x|² = slab_variance, and the others are zero.
`noise_variance` is E|noise|² of a sample. Supports are in FFT order.
"""

import copy
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.distributions import Distribution, constraints

from sparsescan._pytree import Array
from sparsescan.errors import InputError
from sparsescan.linalg.fields import white_noise
from sparsescan.linalg.sample_points import SamplePoints, filtered, lag_table
from sparsescan.linalg.tridiagonal import Tridiagonal


def _isotropic_log_density(
    squares: Array, count: Array, variance: Array, is_complex: bool
) -> Array:
    """For `count` independent values, real or complex, whose squared sizes sum to `squares`."""
    parts = 1 + is_complex
    return -parts / 2 * (squares / variance + count * jnp.log(2 * jnp.pi * variance / parts))


def _squares(values: Array) -> jax.Array:
    return jnp.sum(values.real**2 + values.imag**2)


def _check_scalar(**values: Array) -> None:
    for name, value in values.items():
        if np.ndim(value):
            raise InputError(f"{name} must be one number, not an array of shape {np.shape(value)}")


class _ImageDistribution(Distribution):
    pytree_aux_fields: tuple[str, ...] = ("is_complex",)

    def __init__(self, shape: tuple[int, ...], is_complex: bool) -> None:
        self.is_complex = is_complex
        super().__init__(event_shape=tuple(shape), validate_args=False)

    @constraints.dependent_property(is_discrete=False, event_dim=2)
    def support(self) -> constraints.Constraint:
        return constraints.independent(
            constraints.complex if self.is_complex else constraints.real, 2
        )

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        draws = jax.vmap(self._draw)(jax.random.split(key, int(np.prod(sample_shape))))
        return draws.reshape(sample_shape + self.event_shape)

    def _draw(self, key: jax.Array) -> jax.Array:
        raise NotImplementedError


class SparseSpectrum(_ImageDistribution):
    """An image whose spectrum is Gaussian where `active` is 1, and zero elsewhere.

    `log_prob` is the density of the active coefficients, for an image that has no others.
    `slab_variance` is E|x|² of each, and the image is real unless `is_complex`.
    """

    pytree_data_fields = ("active", "slab_variance")

    def __init__(self, active: Array, slab_variance: Array, *, is_complex: bool = False) -> None:
        _check_scalar(slab_variance=slab_variance)
        self.active, self.slab_variance = active, slab_variance
        super().__init__(active.shape, is_complex)

    def _draw(self, key: jax.Array) -> jax.Array:
        white = white_noise(key, self.event_shape, self.is_complex)
        return filtered(white, jnp.sqrt(self.slab_variance) * self.active)

    def log_prob(self, value: Array) -> jax.Array:
        return _isotropic_log_density(
            _squares(value), self.active.sum(), self.slab_variance, self.is_complex
        )


class NoisySamples(_ImageDistribution):
    """`image` plus white noise of `noise_variance` where `measured` is true, and zero elsewhere."""

    pytree_data_fields = ("image", "noise_variance", "measured")

    def __init__(self, image: Array, noise_variance: Array, measured: Array) -> None:
        _check_scalar(noise_variance=noise_variance)
        self.image, self.noise_variance, self.measured = image, noise_variance, measured
        super().__init__(measured.shape, jnp.iscomplexobj(image))

    def _draw(self, key: jax.Array) -> jax.Array:
        noise = white_noise(key, self.event_shape, self.is_complex)
        return self.measured * (self.image + jnp.sqrt(self.noise_variance) * noise)

    def log_prob(self, value: Array) -> jax.Array:
        squares = _squares(jnp.where(self.measured, value - self.image, 0))
        return _isotropic_log_density(
            squares, self.measured.sum(), self.noise_variance, self.is_complex
        )


class MarginalSamples(_ImageDistribution):
    """`NoisySamples` of a `SparseSpectrum` image, with the image integrated out.

    The covariance is dense in the measurements, so this suits blocks, in double precision.
    `active`, `slab_variance`, `is_complex`, `noise_variance` and `measured` are as in those two.
    `length`, at least the count of measured real numbers, is needed only if `measured` is traced.
    """

    pytree_data_fields = ("active", "slab_variance", "noise_variance", "measured", "reduced")
    pytree_aux_fields = ("length",)

    def __init__(
        self,
        active: Array,
        slab_variance: Array,
        noise_variance: Array,
        measured: Array,
        *,
        is_complex: bool = False,
        length: int | None = None,
    ) -> None:
        _check_scalar(slab_variance=slab_variance, noise_variance=noise_variance)
        self.active, self.measured = active, measured
        self.slab_variance, self.noise_variance = slab_variance, noise_variance
        self.length = length or (1 + is_complex) * int(np.count_nonzero(measured))
        self.reduced: Tridiagonal | None = None
        super().__init__(measured.shape, is_complex)

    @property
    def points(self) -> SamplePoints:
        return SamplePoints.of(self.measured, self.is_complex, self.length)

    def gram(self) -> jax.Array:
        """The covariance of the measured real numbers at a slab variance of 1, without noise."""
        points, autocovariance = self.points, jnp.fft.ifft2(1.0 * self.active)
        table = lag_table(autocovariance if self.is_complex else autocovariance.real)
        return points.used[:, None] * table[points.lag_index(self.event_shape)] * points.used

    def cholesky(self) -> jax.Array:
        noise = self.noise_variance / (1 + self.is_complex)
        covariance = self.slab_variance * self.gram() + noise * jnp.eye(self.length)
        return jax.lax.linalg.cholesky(covariance, symmetrize_input=False)

    def reduce(self, value: Array) -> Tridiagonal:
        return Tridiagonal.of(self.gram(), self.points.take(value))

    def given(self, reduced: Tridiagonal) -> Self:
        """This distribution with a `log_prob` that costs no factorisation."""
        cheap = copy.copy(self)
        cheap.reduced = reduced
        return cheap

    def _draw(self, key: jax.Array) -> jax.Array:
        image_key, noise_key = jax.random.split(key)
        prior = SparseSpectrum(self.active, self.slab_variance, is_complex=self.is_complex)
        return NoisySamples(prior.sample(image_key), self.noise_variance, self.measured).sample(
            noise_key
        )

    def log_prob(self, value: Array) -> jax.Array:
        noise = self.noise_variance / (1 + self.is_complex)
        if self.reduced is None:
            root = self.cholesky()
            misfit = _squares(solve_triangular(root, self.points.take(value), lower=True))
            log_determinant = 2 * jnp.log(jnp.diag(root)).sum()
        else:
            misfit, log_determinant = self.reduced.misfit_and_log_determinant(
                self.slab_variance, noise
            )
        count = (1 + self.is_complex) * self.measured.sum()
        log_determinant -= (self.length - count) * jnp.log(noise)  # the padding's share
        return -(misfit + log_determinant + count * jnp.log(2 * jnp.pi)) / 2
