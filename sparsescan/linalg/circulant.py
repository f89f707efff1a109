"""A posterior's precision where AᴴA and the prior are circulant, in closed form.

Unequal priors on an image's two parts tie each frequency k to −k, and to no other. So the matrix
is 2×2 blocks, which act on (X_k, conj X_−k). It works on NumPy and JAX arrays alike.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp

from sparsescan._pytree import Array
from sparsescan.linalg.fourier import PLANE, difference_spectrum, mirrored
from sparsescan.linalg.solvers import Map

_LEVELS = 3
# Empty space is held at its border, which a circulant can only imitate with a ridge.
_RIDGE = 0.03

_bend = lru_cache(maxsize=4)(difference_spectrum)


class Circulant(NamedTuple):
    """Blocks [[own, coupling], [coupling, other]], with their determinants."""

    own: Array
    other: Array
    coupling: Array
    determinant: Array

    @classmethod
    def penalised(cls, spectrum: Array, weights: Array, prior: Array = None) -> "Circulant":
        """For AᴴA with eigenvalues `spectrum`, and each part's weight on a `prior`'s eigenvalues.

        Left out, the prior is the sum of the squared differences between neighbours.
        """
        bend, mirror = _bend(spectrum.shape[-2:]) if prior is None else prior, mirrored(spectrum)
        real, imag = weights[0] * bend, weights[-1] * bend
        shared = (real + imag) / 2
        # Olafsson's Δ, as a sum with nothing to cancel.
        determinant = spectrum * mirror + (spectrum + mirror) * shared + real * imag
        return cls(spectrum + shared, mirror + shared, (real - imag) / 2, determinant)

    def __call__(self, spectrum: Array) -> Array:
        return self.own * spectrum + self.coupling * mirrored(spectrum).conj()

    def inverse(self) -> "Circulant":
        """The pseudo-inverse: an unmeasured mean stays at zero."""
        known = self.determinant > 0
        scale = known / (self.determinant + ~known)
        return Circulant(self.other * scale, self.own * scale, -self.coupling * scale, scale)


def preconditioner(spectrum: Array, gain: Array, weights: Array, prior: Array = None) -> Map:
    """Near the inverse of `Circulant.penalised`'s matrix, for a complex image.

    One circulant cannot serve both an object and the empty space round it. So if AᴴA's diagonal is
    given as `gain`, windows sort the pixels by it, and each has its own (Fessler and Booth, 1999).
    """
    windows: Array = 1.0
    spectra = spectrum[None]
    if gain is not None:
        floor = weights.min(axis=0) * (1 if prior is None else prior.mean(PLANE, keepdims=True) / 4)
        height = jnp.log(gain + floor)
        ends = height.min(PLANE, keepdims=True), height.max(PLANE, keepdims=True)
        levels = jnp.linspace(*ends, _LEVELS, dtype=height.dtype)
        windows = jnp.sqrt(jnp.maximum(0, 1 - jnp.abs(height - levels) / (levels[1] - levels[0])))
        spectra = spectrum * (jnp.exp(levels) - floor) / gain.mean() + _RIDGE * floor
    inverse = Circulant.penalised(spectra, weights, prior).inverse()

    def precondition(residual: jax.Array) -> jax.Array:
        return (windows * jnp.fft.ifft2(inverse(jnp.fft.fft2(windows * residual[None])))).sum(
            axis=0
        )

    return precondition


def as_complex(parts: Array) -> jax.Array:
    """From (part, row, column), with one part or two."""
    return jax.lax.complex(parts[0], parts[1] if len(parts) == 2 else jnp.zeros_like(parts[0]))


def as_parts(image: Array, count: int = 2) -> jax.Array:
    return jnp.stack([image.real, image.imag][:count])
