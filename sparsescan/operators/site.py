"""A scan's operator as a model sees it: on real arrays, with what a sampler wants to know of it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.circulant import as_complex, as_parts
from sparsescan.linalg.fourier import PLANE
from sparsescan.operators.base import Linear, Operator

# A gain that varies by more than this factor gets a preconditioner of several levels.
_EVEN_GAIN = 4.0


def uneven(gain: np.ndarray) -> np.ndarray | None:
    return None if gain.max() <= _EVEN_GAIN * gain.min() else gain


@pytree
class SiteOperator(Operator):
    """Maps a model's site "image" to its measurements. `operator @ function` applies a linear
    function to the image first.

    Attributes:
        inner: The operator of the image itself, which is complex if it has two `parts`.
        measured: Which of the values of `forward` are measurements.
        spectrum: The eigenvalues of the circulant matrix nearest to AᴴA, if they are known.
        gain: AᴴA's diagonal, if that is known to be uneven.
        parts: The length of the site's first axis, if that is one of parts, and otherwise 0.
    """

    inner: Any
    measured: Array
    spectrum: Array = None
    gain: Array = None
    parts: int = static(default=0)

    def _image(self, site: Array) -> Array:
        return as_complex(site) if self.parts == 2 else site[0] if self.parts else site

    def _site(self, image: jax.Array) -> jax.Array:
        return as_parts(image, self.parts) if self.parts else image

    def forward(self, image: Array) -> jax.Array:
        return self.inner.forward(self._image(jnp.asarray(image)))

    def adjoint(self, data: Array) -> jax.Array:
        return self._site(self.inner.adjoint(data))

    def normal(self, image: Array) -> jax.Array:
        return self._site(self.inner.normal(self._image(jnp.asarray(image))))

    @property
    def is_convolution(self) -> bool:
        return self.inner.is_convolution and self.gain is None

    def bound(self) -> Array:
        return self.inner.bound()

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        return self._site(self.inner.slack(rng_key, self._image(like)))

    def __matmul__(self, function: Callable[[jax.Array], jax.Array]) -> "SiteOperator":
        # The image's shape is not known until `on` is called.
        return SiteOperator(Linear(None, lambda site: self.forward(function(site))), self.measured)

    @classmethod
    def on(cls, operator: Any, site: Array) -> "SiteOperator":
        """For sites like this one, from any object with a linear `forward`."""
        if not isinstance(operator, cls):
            forward, measured = operator.forward, getattr(operator, "measured", True)
            operator = cls(Linear(None, lambda u: jnp.where(measured, forward(u), 0)), measured)
        if not isinstance(operator.inner, Linear):
            return operator
        return replace(operator, inner=replace(operator.inner, like=site))

    def nearest_spectrum(self, like: jax.Array) -> jax.Array:
        """`spectrum`, or else that of the response to an impulse in the middle of the image."""
        if self.spectrum is not None:
            return jnp.asarray(self.spectrum, like.dtype)
        middle = tuple(size // 2 for size in like.shape[-2:])
        response = self.normal(jnp.zeros_like(like).at[..., *middle].set(1))
        response = jnp.fft.ifftshift(response.reshape(-1, *like.shape[-2:]).mean(axis=0), PLANE)
        return jnp.abs(jnp.fft.fft2(response))

    @property
    def prefers_turned(self) -> bool:
        return getattr(self.inner, "axes", None) == (-2,)

    def turned(self) -> Self:
        arrays = {name: getattr(self, name) for name in ("measured", "spectrum", "gain")}
        arrays = jax.tree.map(lambda array: array.swapaxes(*PLANE), arrays)
        return replace(self, inner=self.inner.turned(), **arrays)
