"""The column-wise Lorentzian prior of Marseille et al. (1998).

−log p = Σ_background (Re u)²/2σ² + Σ_object log(1 + δ²/a²) + Σ (Im u)²/2σ²

The unknowns are the omitted samples. The measured ones are taken as exact.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.optimize

from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError
from sparsescan.linalg.fourier import to_image
from sparsescan.models.base import BoundModel, Hyperparameter, Model, Setting, hyperparameter
from sparsescan.operators.encoding import Encoding
from sparsescan.scans.calibration.centre import low_resolution_window
from sparsescan.scans.kspace import KSpace

_PERIMETER_SIGMAS = 5


def rayleigh_sigma(magnitudes: np.ndarray) -> float:
    """σ of the Rayleigh density fitted to the left-hand peak of a histogram of magnitudes."""
    values = magnitudes.ravel()
    sigma = max(np.quantile(values, 0.05), 1e-6 * values.max())
    # The fitted range follows the estimate, so that it ends up covering the noise peak alone.
    for _ in range(20):
        counts, edges = np.histogram(values / sigma, bins=16, range=(0, 2))

        def misfit(
            log_sigma: float, counts: np.ndarray = counts, edges: np.ndarray = edges
        ) -> float:
            shares = -np.diff(np.exp(-(edges**2) / (2 * np.exp(2 * log_sigma))))
            return -((counts @ shares) ** 2) / (shares @ shares)

        step = scipy.optimize.minimize_scalar(misfit, bounds=(-0.5, 0.5), method="bounded").x
        sigma *= np.exp(step)
        if abs(step) < 0.01 or not counts.any():
            break
    return float(sigma)


@pytree
class ColumnsDensity:
    """The numpyro model. Its site "omitted" holds the missing samples' real and imaginary parts."""

    encoding: Encoding
    omitted_index: Array
    inside: Array
    width: Setting
    noise_variance: Setting

    def fill(self, omitted: jax.Array) -> jax.Array:
        """An array shaped like the encoding's samples: `omitted` in the gaps, zero elsewhere."""
        samples = self.encoding.samples
        flat = jnp.zeros_like(samples).reshape(-1, self.encoding.mask.size)
        values = jax.lax.complex(omitted[0], omitted[1])
        return flat.at[:, self.omitted_index].set(values).reshape(samples.shape)

    def gaps(self, samples: jax.Array) -> jax.Array:
        """The inverse of `fill`."""
        values = samples.reshape(-1, self.encoding.mask.size)[:, self.omitted_index]
        return jnp.stack([values.real, values.imag])

    @property
    def omitted_shape(self) -> tuple[int, int, int]:
        return 2, self.encoding.samples.size // self.encoding.mask.size, self.omitted_index.size

    def image(self, omitted: jax.Array) -> jax.Array:
        return self.encoding.adjoint(self.encoding.samples + self.fill(omitted))

    def steps(self, real: jax.Array) -> jax.Array:
        """δ: each run of object pixels gives its first pixel, then its differences."""
        kept = self.inside * real
        return self.inside * (kept - jnp.pad(kept[:, :-1], ((0, 0), (1, 0))))

    def energy(self, parts: jax.Array, width: jax.Array, variance: jax.Array) -> jax.Array:
        noise = ((1 - self.inside) * parts[0] ** 2 + parts[1] ** 2) / (2 * variance)
        return (noise + jnp.log1p((self.steps(parts[0]) / width) ** 2)).sum()

    def with_phase(self, phase: jax.Array) -> Self:
        return replace(self, encoding=replace(self.encoding, maps=phase[None], phase=phase))

    def __call__(self) -> None:
        width = hyperparameter("width", self.width)
        variance = hyperparameter("noise_variance", self.noise_variance)
        flat = dist.ImproperUniform(dist.constraints.real, (), self.omitted_shape)
        parts = self.image(numpyro.sample("omitted", flat))
        objects = self.inside.sum()
        normaliser = objects * jnp.log(jnp.pi * width)
        normaliser += (parts.size - objects) * jnp.log(2 * jnp.pi * variance) / 2
        numpyro.factor("columns", -self.energy(parts, width, variance) - normaliser)


@dataclass(frozen=True)
class LorentzianColumns(Model):
    """Marseille et al.'s method as published, for one coil.

    Args:
        width: a, the Lorentzian's half-width. Left out: the paper's estimate, fixed.
        noise_variance: σ² of each component. Left out: the paper's Rayleigh fit, fixed.
        phase_update: Whether to re-estimate the phase map at each iteration, as the paper does
            for gradient echo. Left out: only when the imaginary part is far above the noise.
    """

    width: Hyperparameter = None
    noise_variance: Hyperparameter = None
    phase_update: bool | None = None

    name = "lorentzian-columns"
    scan_types = (KSpace,)
    unit_powers: ClassVar = {"width": 1, "noise_variance": 2}
    has_noise_likelihood = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phase_update not in (None, True, False):
            raise InputError(f"phase_update must be True, False or None, not {self.phase_update!r}")

    @property
    def equations(self) -> tuple[str, ...]:
        return (
            "The measured samples are exact; u is the image after removing its phase map",
            "Inside the object, each step δ down a column of Re u ~ Cauchy(0, a)",
            "Outside it Re u ~ Normal(0, σ²), and everywhere Im u ~ Normal(0, σ²)",
            self._describe("width", "a", "is fixed at half the zero-filled image's rms step"),
            self._describe("noise_variance", "σ²", "is fixed by a Rayleigh fit to the background"),
        )

    def _bind(self, scan: KSpace) -> BoundModel[ColumnsDensity]:
        if scan.num_coils > 1:
            raise InputError(
                f"the model 'lorentzian-columns' takes one coil, and this scan has "
                f"{scan.num_coils}; use 'lorentzian'"
            )
        if not scan.has_even_noise:
            raise InputError("lorentzian-columns takes the noise to be white; drop noise_profile")
        scale = float(scan.rms * np.sqrt(scan.share))
        data = scan.data.reshape(1, *scan.image_shape) / scale
        window = low_resolution_window(scan.plane_mask)
        low = to_image(data[0] * window)
        # The window scales the noise. Where the object fills the field of view there is no
        # noise peak to fit, and the scan's own estimate caps the answer.
        attenuation = np.sqrt(np.mean(window**2))
        scan_sigma = np.sqrt(scan.noise_variance) / scale
        sigma = np.clip(rayleigh_sigma(np.abs(low)) / attenuation, scan_sigma / 4, 2 * scan_sigma)
        inside = np.abs(low) >= _PERIMETER_SIGMAS * sigma * attenuation
        if inside.sum() < 2:
            raise InputError("no object stands 5σ above the noise in the low-resolution image")
        encoding = Encoding.of(
            data, scan.plane_mask, np.ones(data.shape), np.exp(1j * np.angle(low))
        )
        inside = inside.T if encoding.transposed else inside
        real = (
            np.fft.ifftn(encoding.samples[0], axes=encoding.axes, norm="ortho") / encoding.phase
        ).real
        steps = np.diff(real, axis=1, prepend=real[:, :1])[inside]
        width = max(0.5 * np.sqrt((steps**2).sum() / (inside.sum() - 1)), sigma / 10)
        density = ColumnsDensity(
            encoding,
            np.flatnonzero(encoding.mask == 0),
            inside.astype(float),
            self._setting("width", scale, np.float64(width)),
            self._setting("noise_variance", scale, np.float64(sigma**2)),
        )
        note = "The phase map and the object's perimeter are estimated, and taken as known."
        return BoundModel(density, scale, (note,))
