"""The smooth functions that describe a speckle image."""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.fourier import mirrored

#: A smooth function is basis[0] @ weights @ basis[1].T, with standard normal weights.
Basis: TypeAlias = tuple[Array, Array]


class Texture(NamedTuple):
    """Spectra are in FFT order. The field's has mean 1, and the background's mean is its variance.

    The background's is a single column, because its lines are independent. In a series, `turns`
    is each frame's phase beside the first's, and `correlation` that of neighbouring frames' fields.
    """

    spectrum: jax.Array
    envelope: jax.Array
    noise_variance: jax.Array
    phase: jax.Array | None
    background: jax.Array | None
    turns: jax.Array | None = None
    correlation: Array = None

    def amplitude(self) -> jax.Array:
        phase = sum(one for one in (self.phase, self.turns) if one is not None)
        return self.envelope * jnp.exp(1j * phase)

    def likeness(self) -> Array:
        """The field's correlation at each distance in frames."""
        return 1.0 if self.turns is None else self.correlation ** np.arange(len(self.turns))

    def mixed(self, fields: jax.Array, *, root: bool = False) -> jax.Array:
        """Multiplied by the frames' correlation matrix, or by its Cholesky factor."""
        if self.turns is None:
            return fields
        frames = np.arange(len(fields))
        matrix = self.likeness()[abs(frames[:, None] - frames)]
        if root:
            matrix = jnp.tril(matrix) * jnp.where(frames, jnp.sqrt(1 - self.correlation**2), 1)
        return jax.lax.complex(*(jnp.tensordot(matrix, x, 1) for x in (fields.real, fields.imag)))

    def maps(self) -> dict[str, jax.Array]:
        maps = {
            "spectrum_db": 10 * jnp.log10(jnp.fft.fftshift(self.spectrum)),
            "envelope_db": 20 * jnp.log10(self.envelope),
        }
        if self.phase is not None:
            maps["phase"] = self.phase
        if self.background is not None:
            maps["background_db"] = 10 * jnp.log10(jnp.fft.fftshift(self.background))
        return {name: values.squeeze() for name, values in maps.items()}


@pytree
class Bases:
    """Those that a model does not have are None. `floor` is a spectrum's least, over its mean."""

    spectrum: Basis
    envelope: Basis
    floor: Array
    phase: Basis | None = None
    background: Basis | None = None
    turn: Basis | None = None

    def power(self, logs: jax.Array, is_complex: bool) -> jax.Array:
        """A spectrum of mean 1, from its logarithm."""
        spectrum = jnp.exp(logs)
        if not is_complex:
            # Steered beams are not even in each axis; only k → −k is certain.
            spectrum *= _positive_side(len(spectrum))
            spectrum += mirrored(spectrum)
        return (1 - self.floor) * spectrum / spectrum.mean() + self.floor


def _positive_side(length: int) -> np.ndarray:
    """A column that is 1 at positive frequencies, 0 at negative ones, and ½ at their border."""
    own_mirror = 2 * np.arange(length) % length == 0
    return np.where(own_mirror, 0.5, np.fft.fftfreq(length) > 0)[:, None]


def spline(basis: Basis, weights: Array) -> jax.Array:
    values = basis[0] @ weights @ basis[1].T
    return values - values.mean()


def smooth(name: str, basis: Basis) -> jax.Array:
    """Inside a numpyro model: a smooth random function of mean 0, whose weights are a site."""
    shape = basis[0].shape[1], basis[1].shape[1]
    return spline(basis, numpyro.sample(name, dist.Normal().expand(shape).to_event(2)))


def drifting(name: str, basis: Basis, frames: int) -> jax.Array:
    """Inside a numpyro model: images that start at 0, and change by a smooth function a frame."""
    shape = frames - 1, basis[0].shape[1], basis[1].shape[1]
    weights = numpyro.sample(name, dist.Normal().expand(shape).to_event(3))
    return basis[0] @ jnp.cumulative_sum(weights, axis=0, include_initial=True) @ basis[1].T


def levelled(phase: jax.Array) -> jax.Array:
    """Take out the mean slope across, which the data could not tell from a shifted spectrum."""
    return phase - (phase[:, -1] - phase[:, 0]).mean() * np.linspace(-0.5, 0.5, phase.shape[1])
