"""Speckle of a given texture, seen through a mask or through projections."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree, static
from sparsescan.linalg.lines import gram, lines_log_density
from sparsescan.linalg.modulated import LagTables
from sparsescan.linalg.sample_points import filtered
from sparsescan.linalg.tiles import Tiles, tiled_log_density
from sparsescan.models.distributions.texture import Texture

# Real RF's complex field fades out within this many cycles a sample of 0 and of ½. A sharp edge
# would correlate whole lines, and conjugate gradients would need many times the iterations.
_CROSSOVER = 0.04


@pytree
class MaskedSpeckle:
    """Speckle seen through a mask. With more than one tile `log_density` is composite.

    The field is complex. Real RF is the real part of one that lies at positive axial frequencies.
    Echoes come only from the `live` pixels.
    """

    live: Array
    mask: Array
    tiles: Tiles
    field_shape: tuple[int, int] = static()
    is_complex: bool = static()

    #: E|measurement|² of an image of unit power.
    power = 1.0

    @property
    def white_shape(self) -> tuple[int, ...]:
        """Two planes for the field, and the rest for the background."""
        return 3 + self.is_complex, *self.mask.shape[:-2], *self.field_shape

    def measure(self, image: jax.Array) -> tuple[jax.Array, Array]:
        """An image's measurements, and which of them count."""
        return image * self.mask, self.mask

    def colour(self, texture: Texture, white: jax.Array) -> jax.Array:
        """The image that standard normal values of `white_shape` give."""
        assert texture.background is not None
        rows, columns = self.live.shape[-2:]
        field, background = jax.lax.complex(white[0], white[1]), white[2]
        if self.is_complex:
            field, background = field / 2**0.5, jax.lax.complex(white[2], white[3]) / 2**0.5
        # One root of the product would have no gradient where a side is 0.
        field = self._filtered(field, self._sides() ** 0.5 * jnp.sqrt(texture.spectrum))
        field = texture.mixed(field, root=True)
        background = _axially_filtered(background[..., :columns], jnp.sqrt(texture.background))
        return self._seen(texture.amplitude() * field + background[..., :rows, :])

    def image_covariance(self, texture: Texture) -> Callable[[jax.Array], jax.Array]:
        """Multiplies an image by the prior covariance."""
        amplitude, spectrum = self.live * texture.amplitude(), self._sides() * texture.spectrum

        def multiply(image: jax.Array) -> jax.Array:
            assert texture.background is not None
            field = amplitude * texture.mixed(self._filtered(amplitude.conj() * image, spectrum))
            background = _axially_filtered(self.live * image, texture.background)
            return self._seen(field + background[..., : image.shape[-2], :])

        return multiply

    def lag_tables(self, texture: Texture) -> LagTables:
        assert texture.background is not None
        along_line = jnp.fft.ifft(texture.background, axis=0)
        return LagTables.of(
            jnp.fft.ifft2(self._sides() * texture.spectrum),
            jnp.pad(along_line, [(0, 0), (0, self.field_shape[1] - 1)]),
            texture.noise_variance,
            self.is_complex,
            texture.likeness(),
        )

    def log_density(self, data: Array, texture: Texture) -> jax.Array:
        points, lines = self.tiles.points, data.shape[-1]
        amplitudes = (
            points.used * texture.amplitude().reshape(-1, lines)[points.rows, points.columns]
        )
        return tiled_log_density(
            self.tiles,
            points.take(data.reshape(-1, lines)),
            self.lag_tables(texture),
            jnp.stack([amplitudes.real, amplitudes.imag]),
        )

    def _sides(self) -> np.ndarray:
        """Times the image's spectrum, it gives the complex field's."""
        if self.is_complex:
            return np.ones(1)
        side = np.sin(2 * np.pi * np.fft.fftfreq(self.field_shape[0])[:, None])
        return 1 + np.sin(np.pi / 2 * np.clip(side / np.sin(2 * np.pi * _CROSSOVER), -1, 1))

    def _filtered(self, field: jax.Array, gains: jax.Array) -> jax.Array:
        """Filter on the padded grid, and crop."""
        rows, columns = self.live.shape[-2:]
        gaps = np.subtract(self.white_shape[1:], field.shape)
        return filtered(jnp.pad(field, [(0, gap) for gap in gaps]), gains)[..., :rows, :columns]

    def _seen(self, image: jax.Array) -> jax.Array:
        return self.live * (image if self.is_complex else image.real)


@pytree
class ProjectedSpeckle:
    """Speckle seen through one matrix. The lines are independent, and share a depth envelope."""

    live: Array
    matrix: Array
    white_shape: tuple[int, int] = static()

    is_complex = False

    @property
    def power(self) -> Array:
        return (self.matrix**2).sum() / len(self.matrix)

    def colour(self, texture: Texture, white: jax.Array) -> jax.Array:
        field = _axially_filtered(white, jnp.sqrt(texture.spectrum))
        return self.live * texture.envelope * field[: len(self.live)]

    def image_covariance(self, texture: Texture) -> Callable[[jax.Array], jax.Array]:
        def multiply(image: jax.Array) -> jax.Array:
            field = _axially_filtered(texture.envelope * image, texture.spectrum)
            return self.live * texture.envelope * field[: len(image)]

        return multiply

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

    def log_density(self, data: Array, texture: Texture) -> jax.Array:
        return lines_log_density(self.covariance(texture), data, self.live[0].sum())


def _axially_filtered(image: jax.Array, gains: jax.Array) -> jax.Array:
    """Filter each line, padded to the length of a column of gains, even if the image is real."""
    length = len(gains)
    if jnp.iscomplexobj(image):
        return jnp.fft.ifft(gains * jnp.fft.fft(image, length, axis=-2), axis=-2)
    half = gains[: length // 2 + 1] * jnp.fft.rfft(image, length, axis=-2)
    return jnp.fft.irfft(half, length, axis=-2)
