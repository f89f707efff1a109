"""The column-wise Lorentzian prior of Marseille et al. (1998).

−log p = Σ_background (Re u)²/2σ² + Σ_object log(1 + δ²/a²) + Σ (Im u)²/2σ²

The unknowns are the omitted samples. The measured ones are taken as exact.
"""

from dataclasses import dataclass, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import scipy.optimize

from sparsescan._pytree import Array, pytree, static
from sparsescan.errors import InputError
from sparsescan.linalg.circulant import as_complex, as_parts
from sparsescan.linalg.fourier import to_image
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.hyperparameters import Hyperparameter, declared
from sparsescan.operators.cartesian import Cartesian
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
class ColumnsDensity(Density):
    """The numpyro model. Its site "omitted" holds the missing samples' real and imaginary parts.

    `operator` has the phase map as its one sensitivity, and `samples` are its `transform` of the
    zero-filled image. If whole rows are missing, all is `turned` so that a column is the last axis.
    `published` has the paper's estimates of the width and the noise variance.
    """

    operator: Cartesian
    samples: Array
    omitted_index: Array
    inside: Array
    published: dict[str, Array]
    turned: bool = static()

    def __call__(self) -> None:
        width = self.hyperparameter("width", self.published["width"])
        variance = self.hyperparameter("noise_variance", self.published["noise_variance"])
        shape = 2, self.samples.size // self.operator.pattern.size, self.omitted_index.size
        omitted = numpyro.sample("omitted", dist.ImproperUniform(dist.constraints.real, (), shape))
        parts, objects = self.parts(self.fill(omitted)), self.inside.sum()
        normaliser = objects * jnp.log(jnp.pi * width)
        normaliser += (parts.size - objects) * jnp.log(2 * jnp.pi * variance) / 2
        numpyro.factor("columns", -self.energy(parts, width, variance) - normaliser)

    def energy(self, parts: jax.Array, width: jax.Array, variance: jax.Array) -> jax.Array:
        noise = ((1 - self.inside) * parts[0] ** 2 + parts[1] ** 2) / (2 * variance)
        return (noise + jnp.log1p((self.steps(parts[0]) / width) ** 2)).sum()

    def steps(self, real: jax.Array) -> jax.Array:
        """δ: each run of object pixels gives its first pixel, then its differences."""
        kept = self.inside * real
        return self.inside * (kept - jnp.pad(kept[:, :-1], ((0, 0), (1, 0))))

    def fill(self, omitted: jax.Array) -> jax.Array:
        """An array shaped like `samples`: `omitted` in the gaps, zero elsewhere."""
        flat = jnp.zeros_like(self.samples).reshape(-1, self.operator.pattern.size)
        return flat.at[:, self.omitted_index].set(as_complex(omitted)).reshape(self.samples.shape)

    def gaps(self, filling: jax.Array) -> jax.Array:
        """The inverse of `fill`."""
        return as_parts(filling.reshape(-1, self.operator.pattern.size)[:, self.omitted_index])

    def parts(self, filling: Array) -> jax.Array:
        """Of u, with `filling` in the gaps."""
        return as_parts(self.operator.back_project(self.samples + filling))

    def scan_image(self, parts: jax.Array) -> jax.Array:
        image = as_complex(parts) * self.operator.sensitivities
        return image.T if self.turned else image

    def with_phase(self, phase: jax.Array) -> Self:
        return replace(self, operator=replace(self.operator, sensitivities=phase))

    def prior_draw(self) -> dict[str, Array]:
        values = {name: self.hyperparameter(name, None) for name in self.published}
        spread, inside = jnp.sqrt(values["noise_variance"]), self.inside > 0
        real, imag = numpyro.sample("noise", dist.Normal(0, spread).expand((2, *inside.shape)))
        sums = numpyro.sample("steps", dist.Cauchy(0, values["width"]).expand(inside.shape)).cumsum(
            1
        )
        # Each run of object pixels starts afresh after the last pixel outside it.
        before = jax.lax.cummax(jnp.where(inside, 0, 1 + np.arange(inside.shape[1])), 1)
        runs = sums - jnp.take_along_axis(jnp.pad(sums, [(0, 0), (1, 0)]), before, 1)
        return values | {"image": self.scan_image(jnp.stack([jnp.where(inside, runs, real), imag]))}

    def observing(self, data: np.ndarray) -> Self:
        image = to_image(data.reshape(1, *data.shape[-2:]))
        image = image.swapaxes(1, 2) if self.turned else image
        samples = np.fft.fftn(image, axes=self.operator.axes, norm="ortho")
        return replace(self, samples=self.operator.pattern * samples)


@dataclass(frozen=True)
class LorentzianColumns(Model):
    """Marseille et al.'s method as published, for one coil.

    Args:
        width: a, the Lorentzian's half-width. Left out: the paper's estimate, fixed.
        noise_variance: σ² of each component. Left out: the paper's Rayleigh fit, fixed.
        phase_update: Whether to re-estimate the phase map at each iteration, as the paper does
            for gradient echo. Left out: only when the imaginary part is far above the noise.
    """

    width: Hyperparameter = declared("a", 1)
    noise_variance: Hyperparameter = declared("σ²", 2)
    phase_update: bool | None = None

    name = "lorentzian-columns"
    scan_types = (KSpace,)
    equations = (
        "The measured samples are exact; u is the image after removing its phase map",
        "Inside the object, each step δ down a column of Re u ~ Cauchy(0, a)",
        "Outside it Re u ~ Normal(0, σ²), and everywhere Im u ~ Normal(0, σ²)",
    )
    has_noise_likelihood = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phase_update not in (None, True, False):
            raise InputError(f"phase_update must be True, False or None, not {self.phase_update!r}")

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
        operator = Cartesian.of(scan.plane_mask, np.exp(1j * np.angle(low)))
        real = (to_image(data[0]) / operator.sensitivities).real
        if turned := operator.axes == (-2,):
            operator, inside, real = operator.turned(), inside.T, real.T
        steps = np.diff(real, axis=1, prepend=real[:, :1])[inside]
        width = max(0.5 * np.sqrt((steps**2).sum() / (inside.sum() - 1)), sigma / 10)
        published = {"width": np.float64(width), "noise_variance": np.float64(sigma**2)}
        omitted = np.flatnonzero(operator.pattern == 0)
        density = ColumnsDensity(operator, None, omitted, 1.0 * inside, published, turned)
        note = "The phase map and the object's perimeter are estimated, and taken as known."
        return BoundModel(density.observing(data), scale, (note,))
