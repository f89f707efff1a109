"""The non-Cartesian Fourier operator, on jax-finufft."""

from functools import partial
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree
from sparsescan.errors import import_extra
from sparsescan.linalg.fourier import offsets
from sparsescan.linalg.solvers import solve_cg
from sparsescan.operators.base import Operator

_ACCURACY = 1e-6
_DENSITY_ITERATIONS = 20
# The first steps remove gridding's haze and aliases, and later ones only amplify the noise.
_REFINED, _MOST_REFINEMENTS = 0.01, 10


def finufft() -> ModuleType:
    return import_extra("jax_finufft", "spiral", "A non-Cartesian scan")


def _options(accuracy: float) -> dict[str, Any]:
    # One thread: chains already run side by side, and threaded sums differ from run to run.
    return {"eps": accuracy, "opts": finufft().options.Opts(nthreads=1, upsampfac=2.0)}


def _angles(points: Array, values: Array) -> Array:
    return (2 * jnp.pi * points.T).astype(values.real.dtype)


def to_samples(images: Array, points: Array) -> jax.Array:
    """Σ_r images[..., r] exp(−2πi k·r) at (sample, 2) points, with r from the centre pixel."""
    stack = images.reshape(-1, *images.shape[-2:])
    samples = finufft().nufft2(stack, *_angles(points, stack), **_options(_ACCURACY))
    return samples.reshape(*images.shape[:-2], -1)


def to_grid(
    samples: Array, points: Array, shape: tuple[int, ...], accuracy: float = _ACCURACY
) -> jax.Array:
    """The adjoint of `to_samples`."""
    stack = samples.reshape(-1, len(points))
    images = finufft().nufft1(shape, stack, *_angles(points, stack), **_options(accuracy))
    return images.reshape(*samples.shape[:-1], *shape)


@pytree
class NonCartesianOperator(Operator):
    """A x = Σ_l temporal_l · NUFFT(spatial_l · sensitivities · x).

    Attributes:
        points: The trajectory, (sample, 2).
        temporal: (segment, *samples' shape), with each sample's weight, the mask and 1/√N.
        spatial: (segment, row, column), with each pixel's weight.
        sensitivities: (coil, row, column), or (row, column) for data without a coil axis.
        toeplitz: AᴴA as convolutions, where it has been worked out.
    """

    points: Array
    temporal: Array
    spatial: Array
    sensitivities: Array
    toeplitz: Any = None

    @property
    def is_convolution(self) -> bool:
        return True

    def forward(self, image: jax.Array) -> jax.Array:
        images = (self.sensitivities * image)[..., None, :, :] * self.spatial
        temporal = self.temporal.reshape(len(self.temporal), -1)
        samples = (to_samples(images, self.points) * temporal).sum(axis=-2)
        return samples.reshape(*samples.shape[:-1], *self.temporal.shape[1:])

    def adjoint(self, data: jax.Array) -> jax.Array:
        shape = self.spatial.shape[1:]
        temporal = self.temporal.reshape(len(self.temporal), -1)
        samples = data.reshape(-1, 1, len(self.points)) * temporal.conj()
        images = (to_grid(samples, self.points, shape) * self.spatial.conj()).sum(axis=1)
        return (images * self.sensitivities.conj()).sum(axis=0)

    def normal(self, image: jax.Array) -> jax.Array:
        return (
            Operator.normal(self, image) if self.toeplitz is None else self.toeplitz.normal(image)
        )

    def gain(self, sample_weights: np.ndarray | float = 1.0) -> np.ndarray:
        """The diagonal of Aᴴ diag(sample_weights) A, as an image."""
        count, *shape = self.spatial.shape
        temporal = self.temporal.reshape(count, -1)
        overlaps = (temporal.conj() * np.ravel(sample_weights)) @ temporal.T
        power = (self.spatial.conj() * np.tensordot(overlaps, self.spatial, 1)).real.sum(axis=0)
        return power * (np.abs(self.sensitivities.reshape(-1, *shape)) ** 2).sum(axis=0)


@partial(jax.jit, static_argnums=2)
def sample_areas(points: Array, measured: Array, shape: tuple[int, int]) -> jax.Array:
    """The k-space cells that each sample stands for, by Pipe and Menon's iteration."""
    rows, columns = (1 - np.abs(offsets(size)) / ((size + 1) // 2) for size in shape)
    # A triangle in the image is a kernel in k-space that is nowhere negative.
    window = jnp.outer(rows, columns) / np.prod(shape)

    def refine(_: int, areas: jax.Array) -> jax.Array:
        density = jnp.abs(to_samples(window * to_grid(areas + 0j, points, shape), points))
        return jnp.where(measured, areas / density, 0)

    return jax.lax.fori_loop(0, _DENSITY_ITERATIONS, refine, jnp.where(measured, 1.0, 0))


@jax.jit
def refined_image(
    operator: NonCartesianOperator, data: Array, weights: Array, gain: Array
) -> Array:
    """Weighted least squares, stopped early: the CG-SENSE of Pruessmann et al. (2001)."""
    return solve_cg(
        lambda image: operator.adjoint(weights * operator.forward(image)),
        operator.adjoint(weights * data),
        tolerance=_REFINED,
        max_iterations=_MOST_REFINEMENTS,
        precondition=lambda residual: residual / gain,
    ).value
