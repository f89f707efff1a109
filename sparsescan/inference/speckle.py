"""Inference for speckle: the hyperparameters with the image integrated out, then the image."""

from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from numpyro.distributions.transforms import biject_to
from numpyro.handlers import substitute

from sparsescan._pytree import Array
from sparsescan._threads import thread_map
from sparsescan.inference.base import ImageDraw, Plan, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.conditioning import masked_update
from sparsescan.inference.engine import Engine, Estimate
from sparsescan.inference.laplace import Affine, Mode, whitened_at_mode
from sparsescan.inference.nuts import SHORT_TREE_DEPTH, WhitenedNUTS
from sparsescan.inference.solvers import Solution
from sparsescan.inference.speckle_mode import speckle_mode, spectrum_at
from sparsescan.inference.vecchia import Neighbourhoods
from sparsescan.models.sample_points import filtered, white_noise
from sparsescan.models.speckle import MaskedSpeckle, ProjectedSpeckle, SpeckleDensity, Texture

_SOLVE_TOLERANCE = 1e-3
_NEARLY_GAUSSIAN_SAMPLES = 2000


class SpeckleData(NamedTuple):
    density: SpeckleDensity
    unwhiten: Any
    tolerance: Array
    max_iterations: Array
    neighbourhoods: Any


@singledispatch
def _update(density: Any, texture: Texture, residual: jax.Array, data: SpeckleData) -> Solution:
    """The change in the image that explains `residual`."""
    raise NotImplementedError


@_update.register
def _(density: MaskedSpeckle, texture: Texture, residual: jax.Array, data: SpeckleData) -> Solution:
    envelope, parts = density.live * texture.envelope, 1 + density.is_complex
    rows, columns = envelope.shape
    padding = [
        (0, grid - size) for grid, size in zip(density.field_shape, envelope.shape, strict=True)
    ]
    precondition = data.neighbourhoods.preconditioner(
        density.lag_table(texture),
        density.field_shape,
        envelope,
        texture.noise_variance / parts,
        parts,
    )

    def covariance(image: jax.Array) -> jax.Array:
        return (
            envelope
            * filtered(jnp.pad(envelope * image, padding), texture.spectrum)[:rows, :columns]
        )

    return masked_update(
        covariance,
        density.mask,
        texture.noise_variance,
        residual,
        tolerance=data.tolerance,
        max_iterations=data.max_iterations,
        precondition=precondition,
    )


@_update.register
def _(
    density: ProjectedSpeckle, texture: Texture, residual: jax.Array, data: SpeckleData
) -> Solution:
    root = jnp.linalg.cholesky(density.covariance(texture))
    spread = texture.envelope * (density.matrix.T @ cho_solve((root, True), residual))
    length = len(texture.spectrum)
    spectrum = texture.spectrum[: length // 2 + 1] * jnp.fft.rfft(spread, length, axis=0)
    image = density.live * texture.envelope * jnp.fft.irfft(spectrum, length, axis=0)[: len(spread)]
    return Solution(image, jnp.isfinite(root).all(), jnp.array(1))


@jax.jit
def _conditional(rng_key: jax.Array, spread: Array, sites: Values, data: SpeckleData) -> ImageDraw:
    """Given the hyperparameters: a draw of the image if `spread` is 1, or its mean if it is 0."""
    density = data.density
    texture = substitute(density.texture, sites)()
    field_key, noise_key = jax.random.split(rng_key)
    prior_draw = density.colour(
        texture, spread * white_noise(field_key, density.field_shape, density.is_complex)
    )
    noise = white_noise(noise_key, density.data.shape, density.is_complex)
    simulated = density.measure(prior_draw)[0] + spread * jnp.sqrt(texture.noise_variance) * noise
    solution = _update(density, texture, density.data - simulated, data)
    maps = {
        "spectrum_db": 10 * jnp.log10(jnp.fft.fftshift(texture.spectrum)).squeeze(),
        "envelope_db": 20 * jnp.log10(texture.envelope).squeeze(),
    }
    return ImageDraw(prior_draw + solution.value, maps, solved=solution.converged)


@dataclass(frozen=True)
class _SpeckleSampler(WhitenedNUTS):
    def image(self, rng_key: jax.Array, state: Any, data: SpeckleData) -> ImageDraw:
        return _conditional(rng_key, 1.0, self.sites(state, data), data)


class SpeckleEngine(Engine):
    double_precision = True
    density: SpeckleDensity

    def optimise(self) -> Estimate:
        mode = self._mode
        sites = self._learned_sites()
        mean = self._draw(sites, 0, spread=0.0)
        draws = thread_map(lambda i: self._draw(sites, i), range(self.num_gaussian_draws))
        return Estimate(
            np.asarray(mean.image),
            mode.converged and all(draw.solved for draw in [mean, *draws]),
            {"log_density": mode.log_densities},
            sites,
            draws=np.array([draw.image for draw in draws]),
            maps=jax.device_get(mean.maps),
        )

    def spectrum(self, shape: tuple[int, ...]) -> np.ndarray:
        """The spectrum at the mode, in FFT order, at the frequencies of an unpadded grid."""
        weights = self._learned_sites()["spectrum_weights"]
        padded = np.asarray(spectrum_at(self.density.prior, self.density.is_complex, weights))
        nearest = [
            np.round(np.fft.fftfreq(size) * grid).astype(int)
            for size, grid in zip(shape, padded.shape, strict=True)
        ]
        return padded[np.ix_(*nearest)]

    def _learned_sites(self) -> Values:
        """The hyperparameters at their mode."""
        sites = self._mode.coordinates.at_centre()
        priors = self.model.settings_of(self.density)
        return sites | {
            name: np.asarray(biject_to(priors[name].support)(sites[name]))
            for name in sites.keys() & priors.keys()
        }

    def plan(self) -> Plan:
        coordinates = whitened_at_mode(self.density, self._mode.coordinates)

        data, start = self._data(coordinates), coordinates.scatter
        if self.scan.measured.sum() >= _NEARLY_GAUSSIAN_SAMPLES:
            return Plan(_SpeckleSampler(SHORT_TREE_DEPTH, 0.3), data, start, "nuts", 30, 200, 3)
        return Plan(
            _SpeckleSampler(6, 0.2, target_accept_prob=0.93), data, start, "nuts", 100, 250, 2
        )

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        sites = {name: value for name, value in means.items() if name not in self.fixed()}
        mean = self._draw(sites, 0, spread=0.0)
        return Estimate(np.asarray(mean.image), bool(mean.solved))

    def _data(self, coordinates: Affine | None) -> SpeckleData:
        tolerance = np.float64(self.settings.tolerance or _SOLVE_TOLERANCE)
        limit = np.int64(self.settings.max_iterations or 2000)
        return SpeckleData(self._on_device, coordinates, tolerance, limit, self._neighbourhoods)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods | None:
        if not isinstance(self.density, MaskedSpeckle):
            return None
        return jax.device_put(Neighbourhoods.of(self.density.mask, self.density.is_complex))

    @cached_property
    def _on_device(self) -> SpeckleDensity:
        return jax.device_put(self.density)

    def _draw(self, sites: Values, index: int, spread: float = 1.0) -> ImageDraw:
        with jax.enable_x64(True):
            arrays = {name: np.asarray(value) for name, value in sites.items()}
            return jax.device_get(
                _conditional(self.draw_key(index), spread, arrays, self._data(None))
            )

    @cached_property
    def _mode(self) -> Mode:
        limit = self.settings.max_iterations or 1000
        return speckle_mode(self._on_device, self.scan, self.settings.seed, limit)
