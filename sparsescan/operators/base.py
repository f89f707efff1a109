"""What every operator offers, and the simplest ones."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.fields import white_noise

#: How far a bound lies above AᴴA, so that a sampler's stiffest mode still gets some momentum.
MARGIN = 1.1


class Operator(ABC):
    """A linear map from an image to measurements, usable under `jit` and `grad`."""

    @property
    def is_convolution(self) -> bool:
        """Whether AᴴA is near a convolution, which can stand in for a `bound`."""
        return False

    @abstractmethod
    def forward(self, image: Array) -> jax.Array: ...

    @abstractmethod
    def adjoint(self, data: Array) -> jax.Array: ...

    def normal(self, image: Array) -> jax.Array:
        """AᴴA."""
        return self.adjoint(self.forward(image))

    def bound(self) -> Array:
        """A diagonal above AᴴA, as an image; or None. With one, sampling needs no solve."""
        return None

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        """Noise whose every real component has the covariance `bound` − AᴴA."""
        raise NotImplementedError


@pytree
class Mask(Operator):
    """A x = mask · x."""

    mask: Array

    def forward(self, image: Array) -> jax.Array:
        return image * self.mask

    def adjoint(self, data: Array) -> jax.Array:
        return data * self.mask

    def bound(self) -> Array:
        return MARGIN * self.mask

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        is_complex = jnp.iscomplexobj(like)
        noise = white_noise(rng_key, like.shape, is_complex, like.real.dtype)
        return ((MARGIN - 1) * (1 + is_complex)) ** 0.5 * noise * self.mask


@pytree
class Projection(Operator):
    """A X = matrix @ X."""

    matrix: Array

    def forward(self, image: Array) -> jax.Array:
        return jnp.matmul(self.matrix, image)

    def adjoint(self, data: Array) -> jax.Array:
        return jnp.matmul(self.matrix.T, data)


@pytree
class Linear(Operator):
    """A linear function of real arrays shaped `like` these. JAX derives the adjoint."""

    like: Array
    function: Callable = static()

    def forward(self, image: Array) -> jax.Array:
        return self.function(image)

    def adjoint(self, data: Array) -> jax.Array:
        predicted = jax.eval_shape(self.function, self.like)
        pull_back = jax.linear_transpose(self.function, self.like)
        return pull_back(jnp.conj(data).astype(predicted.dtype))[0]

    def normal(self, image: Array) -> jax.Array:
        # The function may add a constant, which is no part of the matrix.
        return self.adjoint(self.function(image) - self.function(jnp.zeros_like(image)))
