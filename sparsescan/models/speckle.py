"""RF speckle: a Gaussian field with a smooth spectrum, times a slowly varying envelope.

image = envelope · field, where log spectrum and log envelope are splines. Calling a density runs
its marginal form, with the image integrated out; `joint` is the same model with the image in it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.fft

from sparsescan._pytree import Array, pytree
from sparsescan.models.base import (
    BoundModel,
    Hyperparameter,
    Model,
    Setting,
    check_number,
    hyperparameter,
)
from sparsescan.models.lines import gram, lines_log_density
from sparsescan.models.sample_points import filtered, lag_table
from sparsescan.models.splines import smooth_basis
from sparsescan.models.tiles import Tiles, tiled_log_density
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.fourier import mirrored
from sparsescan.scans.rf import RFProjections, RFSamples

# The field is periodic on a grid this much larger than the image, so that edges do not wrap.
_PADDING = (32, 16)
# Spline pieces, and the priors' correlation lengths: in cycles a sample, and in samples.
_SPECTRUM_PIECES = {"samples": (20, 8), "projections": (48, 1)}
# The least of a masked spectrum, relative to its mean. It bounds the work of conjugate gradients.
_SPECTRUM_FLOOR = 3e-3
_SPECTRUM_LENGTHS = (0.1, 0.5)
_ENVELOPE_SPACING = {"samples": (32, 24), "projections": (12, 1)}
_MOST_ENVELOPE_PIECES = {"samples": (32, 8), "projections": (96, 1)}
_ENVELOPE_LENGTHS = (96, 72)


class Texture(NamedTuple):
    """The spectrum, in FFT order and of mean 1; the envelope; and the noise variance."""

    spectrum: jax.Array
    envelope: jax.Array
    noise_variance: jax.Array


@pytree
class SpecklePrior:
    """Each smooth function is basis[0] @ weights @ basis[1].T, with standard normal weights."""

    spectrum_basis: tuple[Array, Array]
    envelope_basis: tuple[Array, Array]
    floor: Array
    signal_variance: Setting
    noise_variance: Setting

    def spectrum(self, is_complex: bool) -> jax.Array:
        spectrum = jnp.exp(_smooth("spectrum_weights", self.spectrum_basis))
        if not is_complex:
            # Steered beams are not even in each axis; only k → −k is certain.
            positive = np.fft.fftfreq(len(spectrum))[:, None] > 0
            own_mirror = (2 * np.arange(len(spectrum)) % len(spectrum) == 0)[:, None]
            spectrum = spectrum * np.where(own_mirror, 0.5, positive)
            spectrum += mirrored(spectrum)
        return (1 - self.floor) * spectrum / spectrum.mean() + self.floor

    def sample(self, is_complex: bool) -> Texture:
        signal_variance = hyperparameter("signal_variance", self.signal_variance)
        noise_variance = hyperparameter("noise_variance", self.noise_variance)
        spectrum = self.spectrum(is_complex)
        envelope = jnp.exp(_smooth("envelope_weights", self.envelope_basis))
        return Texture(spectrum, jnp.sqrt(signal_variance) * envelope, noise_variance)


def _smooth(name: str, basis: tuple[Array, Array]) -> jax.Array:
    shape = basis[0].shape[1], basis[1].shape[1]
    weights = numpyro.sample(name, dist.Normal().expand(shape).to_event(2))
    values = basis[0] @ weights @ basis[1].T
    return values - values.mean()


@pytree
class SpeckleDensity:
    """What the two kinds of scan share. Echoes come only from the `live` pixels."""

    prior: SpecklePrior
    data: Array
    live: Array

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.data)

    @property
    def field_shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def measure(self, image: jax.Array) -> tuple[jax.Array, Array]:
        """An image's measurements, and which of them count."""
        raise NotImplementedError

    def texture(self) -> Texture:
        return self.prior.sample(self.is_complex)

    def colour(self, texture: Texture, white: jax.Array) -> jax.Array:
        """The image that unit white noise of `field_shape` gives."""
        rows, columns = self.live.shape
        gains = jnp.broadcast_to(jnp.sqrt(texture.spectrum), self.field_shape)
        return self.live * texture.envelope * filtered(white, gains)[:rows, :columns]

    def joint(self, observed: bool = True) -> None:
        """The numpyro model with the image in it. With `observed` false it simulates "samples"."""
        texture, parts = self.texture(), 1 + self.is_complex

        def join(values: jax.Array) -> jax.Array:
            return jax.lax.complex(*values) if self.is_complex else values[0]

        def split(values: jax.Array) -> jax.Array:
            return jnp.stack([values.real, values.imag][:parts])

        white = numpyro.sample(
            "white", dist.Normal(0, parts**-0.5).expand((parts, *self.field_shape))
        )
        image = numpyro.deterministic("image", self.colour(texture, join(white)))
        expected, counted = self.measure(image)
        noise = dist.Normal(split(expected), jnp.sqrt(texture.noise_variance / parts)).mask(counted)
        numpyro.sample("samples", noise, obs=split(self.data) if observed else None)


@pytree
class MaskedSpeckle(SpeckleDensity):
    """Speckle seen through a mask. With more than one tile the marginal form is composite."""

    mask: Array
    tiles: Tiles

    @property
    def field_shape(self) -> tuple[int, int]:
        return len(self.prior.spectrum_basis[0]), len(self.prior.spectrum_basis[1])

    def measure(self, image: jax.Array) -> tuple[jax.Array, Array]:
        return image * self.mask, self.mask

    def lag_table(self, texture: Texture) -> jax.Array:
        autocovariance = jnp.fft.ifft2(texture.spectrum)
        return lag_table(autocovariance if self.is_complex else autocovariance.real)

    def __call__(self) -> None:
        texture, points = self.texture(), self.tiles.points
        log_density = tiled_log_density(
            self.tiles,
            points.take(self.data),
            self.lag_table(texture),
            points.used * texture.envelope[points.rows, points.columns],
            texture.noise_variance / (1 + self.is_complex),
        )
        numpyro.factor("samples", log_density)


@pytree
class ProjectedSpeckle(SpeckleDensity):
    """Speckle seen through one matrix. The lines are independent, and share a depth envelope."""

    matrix: Array

    @property
    def field_shape(self) -> tuple[int, int]:
        return len(self.prior.spectrum_basis[0]), self.data.shape[1]

    def measure(self, image: jax.Array) -> tuple[jax.Array, Array]:
        return self.matrix @ image, self.live[:1]

    def covariance(self, texture: Texture) -> jax.Array:
        """Of one line's projections. An FFT of the matrix's rows avoids a depth×depth product."""
        length = len(texture.spectrum)
        rows = jnp.fft.rfft(self.matrix * texture.envelope.T, length, norm="ortho")
        frequencies = np.arange(rows.shape[1])
        copies = np.where(2 * frequencies % length == 0, 1, 2)
        rows *= jnp.sqrt(copies * texture.spectrum[: len(frequencies), 0])
        factor = jnp.hstack([rows.real, rows.imag])
        return gram(factor) + texture.noise_variance * jnp.eye(len(factor))

    def __call__(self) -> None:
        covariance = self.covariance(self.texture())
        numpyro.factor("samples", lines_log_density(covariance, self.data, self.live[0].sum()))


@dataclass(frozen=True)
class Speckle(Model):
    """Gaussian speckle with a learned spectrum and envelope.

    Args:
        signal_variance: E|image|² where the envelope is at its geometric mean.
        noise_variance: E|noise|² of a measurement.
        spectrum_sd: The prior's standard deviation of the log spectrum.
        envelope_sd: The same for the log envelope. At 0 the speckle is stationary.
    """

    signal_variance: Hyperparameter = None
    noise_variance: Hyperparameter = None
    spectrum_sd: float = 3.0
    envelope_sd: float = 0.7

    name = "speckle"
    scan_types = (RFSamples, RFProjections)
    unit_powers: ClassVar = {"signal_variance": 2, "noise_variance": 2}
    map_titles: ClassVar = {
        "spectrum_db": "Spectrum (dB)",
        "envelope_db": "Envelope (dB)",
    }
    spectral_maps = ("spectrum_db",)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("spectrum_sd", self.spectrum_sd, 0)
        check_number("envelope_sd", self.envelope_sd, 0)

    @property
    def equations(self) -> tuple[str, ...]:
        return (
            "y = A x + noise, noise ~ Normal(0, σ²), x = √v · e · f",
            "f is a stationary Gaussian field of unit variance and spectrum S",
            f"log S is a cubic spline with a Matérn 3/2 prior of sd {self.spectrum_sd:g}",
            f"log e is a cubic spline of mean 0 with a Matérn 3/2 prior of sd {self.envelope_sd:g}",
            self._describe("signal_variance", "v", "~ LogNormal(log P, 2), P the data's power"),
            self._describe("noise_variance", "σ²", "~ LogNormal(log(P / 1000), 1)"),
        )

    def settings_of(self, density: SpeckleDensity) -> dict[str, Setting]:
        return super().settings_of(density.prior)

    def _bind(self, scan: RFSamples | RFProjections) -> BoundModel[SpeckleDensity]:
        echoes = scan.echoes()
        rms = root_mean_square(echoes.data[scan.measured])
        gain = scan.gain if isinstance(scan, RFProjections) else 1.0
        scale, notes = rms / gain, echoes.notes
        spectrum_basis, envelope_basis = self._bases(scan)
        prior = SpecklePrior(
            spectrum_basis,
            envelope_basis,
            np.float64(_SPECTRUM_FLOOR if isinstance(scan, RFSamples) else 0),
            self._setting("signal_variance", scale, dist.LogNormal(0.0, 2.0)),
            self._setting("noise_variance", scale, dist.LogNormal(np.log(1e-3 * gain**2), 1.0)),
        )
        density: SpeckleDensity
        if isinstance(scan, RFProjections):
            density = ProjectedSpeckle(prior, echoes.data / scale, echoes.live, scan.matrix)
            notes += (
                "Lines are taken as independent. That leaves the mean image as it is, but "
                "understates the spread of the hyperparameters and of averages over lines.",
            )
        else:
            mask = scan.mask & echoes.live
            tiles = Tiles.of(mask, np.iscomplexobj(scan.data), tuple(map(len, spectrum_basis)))
            density = MaskedSpeckle(prior, echoes.data / scale, echoes.live, mask, tiles)
            if tiles.count > 1:
                notes += (
                    f"The hyperparameters' posterior is a composite approximation: the product of "
                    f"the likelihoods of {tiles.count} tiles. Given them, the image is exact.",
                )
        return BoundModel(density, scale, notes, offset=echoes.offset / scale)

    def _bases(self, scan: RFSamples | RFProjections) -> tuple[tuple[Array, Array], ...]:
        kind = "samples" if isinstance(scan, RFSamples) else "projections"
        spectrum, envelope = [np.ones((1, 1))] * 2, [np.ones((1, 1))] * 2
        for axis in range(2 if kind == "samples" else 1):
            size, pieces = scan.image_shape[axis], _SPECTRUM_PIECES[kind][axis]
            grid = scipy.fft.next_fast_len(size + min(size, _PADDING[axis]), real=True)
            frequencies, length = np.fft.fftfreq(grid), _SPECTRUM_LENGTHS[axis]
            if axis == 0 and not np.iscomplexobj(scan.data):
                spectrum[axis] = smooth_basis(2 * np.abs(frequencies), pieces, 2 * length)
            else:
                spectrum[axis] = smooth_basis(frequencies % 1, pieces, length, periodic=True)
            pieces = min(
                -(-size // _ENVELOPE_SPACING[kind][axis]), _MOST_ENVELOPE_PIECES[kind][axis]
            )
            envelope[axis] = smooth_basis(
                np.linspace(0, 1, size), pieces, _ENVELOPE_LENGTHS[axis] / size
            )
        return (self.spectrum_sd * spectrum[0], spectrum[1]), (
            self.envelope_sd * envelope[0],
            envelope[1],
        )
