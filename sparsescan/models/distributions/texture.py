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

    The background's is a single column, because its lines are independent.
    """

    spectrum: jax.Array
    envelope: jax.Array
    noise_variance: jax.Array
    phase: jax.Array | None
    background: jax.Array | None

    def amplitude(self) -> jax.Array:
        if self.phase is None:
            return self.envelope + 0j
        return self.envelope * jnp.exp(1j * self.phase)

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


def levelled(phase: jax.Array) -> jax.Array:
    """Take out the mean slope across, which the data could not tell from a shifted spectrum."""
    return phase - (phase[:, -1] - phase[:, 0]).mean() * np.linspace(-0.5, 0.5, phase.shape[1])
