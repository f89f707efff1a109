"""The Lorentzian edge prior for MRI, with inferred widths.

−log p = ‖y − A u‖² / 2σ² + p Σ log(1 + |∇Re u|²/a_r² + |∇Im u|²/a_i²) + (N − 1) log(a_r a_i)
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import pytree, static
from sparsescan.errors import InputError
from sparsescan.linalg.fourier import to_image
from sparsescan.models.base import (
    BoundModel,
    Hyperparameter,
    Model,
    Setting,
    check_number,
    hyperparameter,
    is_inferred,
)
from sparsescan.operators.encoding import Encoding
from sparsescan.scans.calibration.centre import low_resolution_window
from sparsescan.scans.kspace import KSpace

_WIDTH_PRIOR = (np.log(0.05), 2.0)
# With this many samples a pixel the data alone determine the noise.
_SAMPLES_TO_INFER_NOISE = 2


def differences(parts: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Periodic forward differences down the rows and along them."""
    return jnp.roll(parts, -1, -2) - parts, jnp.roll(parts, -1, -1) - parts


def squared_gradient(parts: jax.Array) -> jax.Array:
    """|∇u|² at the middle of each 2×2 block, from its four edges.

    Two edges would do, but would make the prior favour one diagonal.
    """
    down, along = (step**2 for step in differences(parts))
    return (down + jnp.roll(down, -1, -1) + along + jnp.roll(along, -1, -2)) / 2


def edge_size(squares: jax.Array, widths: jax.Array) -> jax.Array:
    """The Lorentzian's argument, 1 + |∇Re u|²/a_r² + |∇Im u|²/a_i²."""
    return 1 + squares[0] / widths[0] ** 2 + squares[1] / widths[1] ** 2


@pytree
class LorentzianDensity:
    """The numpyro model. Its site "image" is the phase-corrected image, laid out by `encoding`."""

    encoding: Encoding
    width_real: Setting
    width_imag: Setting
    noise_variance: Setting
    exponent: float = static()

    def __call__(self) -> None:
        width_real = hyperparameter("width_real", self.width_real)
        width_imag = hyperparameter("width_imag", self.width_imag)
        noise_variance = hyperparameter("noise_variance", self.noise_variance)
        widths = jnp.stack([width_real, width_imag])
        flat = dist.ImproperUniform(dist.constraints.real, (), self.encoding.shape)
        image = numpyro.sample("image", flat)
        edges = jnp.log(edge_size(squared_gradient(image), widths))
        # The prior is flat in the image's mean, which leaves N − 1 values to scale with a width.
        normaliser = (edges.size - 1) * jnp.log(widths).sum()
        numpyro.factor("edges", -self.exponent * edges.sum() - normaliser)
        residual = self.encoding.residual(image)
        misfit = (residual.real**2 + residual.imag**2).sum() / (2 * noise_variance)
        spread = self.encoding.num_samples * jnp.log(2 * jnp.pi * noise_variance)
        numpyro.factor("samples", -misfit - spread)


@dataclass(frozen=True)
class Lorentzian(Model):
    """A Lorentzian prior on the length of the image's gradient.

    Args:
        width_real: a_r, the typical step between neighbours of the phase-corrected image.
        width_imag: a_i, the same for its imaginary part. It grows where the phase map is poor.
        noise_variance: σ² of each component of a sample. Left out, it is inferred where the
            coils give two samples a pixel or more. With fewer it would drift to zero, and is
            fixed at the scan's estimate.
        exponent: p, above 1. Smaller values keep edges sharper.
    """

    width_real: Hyperparameter = None
    width_imag: Hyperparameter = None
    noise_variance: Hyperparameter = None
    exponent: float = 1.5

    name = "lorentzian"
    scan_types = (KSpace,)
    unit_powers: ClassVar = {"width_real": 1, "width_imag": 1, "noise_variance": 2}

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("exponent", self.exponent)
        if self.exponent <= 1:
            raise InputError(f"exponent must be above 1 for a proper prior, not {self.exponent}")

    @property
    def equations(self) -> tuple[str, ...]:
        default = "~ LogNormal(log(0.05 m), 2), m the root mean square of the zero-filled image"
        return (
            "y = A u + noise, with u the image after removing its low-resolution phase",
            "p(u | aᵣ, aᵢ) ∝ (aᵣ aᵢ)^(1 − N) ∏ (1 + |∇Re u|²/aᵣ² + |∇Im u|²/aᵢ²)^(−p)",
            f"p = {self.exponent:g}",
            self._describe("width_real", "aᵣ", default),
            self._describe("width_imag", "aᵢ", default),
            self._describe(
                "noise_variance",
                "σ²",
                "is the scan's estimate s², or with many coils ~ LogNormal(log s², 1)",
            ),
        )

    def _bind(self, scan: KSpace) -> BoundModel[LorentzianDensity]:
        operator, data = scan.whitened()
        maps = np.asarray(operator.sensitivities)
        scale = float(np.linalg.norm(data) / np.linalg.norm(maps))
        window = low_resolution_window(scan.plane_mask)
        phase = np.exp(1j * np.angle((maps.conj() * to_image(data * window)).sum(axis=0)))
        width_prior = dist.LogNormal(*_WIDTH_PRIOR)
        noise: Setting = np.float64(scan.noise_variance / scale**2)
        if len(data) * scan.share >= _SAMPLES_TO_INFER_NOISE:
            noise = dist.LogNormal(np.log(noise), 1.0)
        density = LorentzianDensity(
            Encoding.of(data / scale, scan.plane_mask, maps, phase),
            self._setting("width_real", scale, width_prior),
            self._setting("width_imag", scale, width_prior),
            self._setting("noise_variance", scale, noise),
            float(self.exponent),
        )
        notes = ["The phase map is estimated from the centre of k-space, and taken as known."]
        if "sensitivities" in scan.estimated:
            notes.append("The coil maps are estimated by ESPIRiT, and taken as known.")
        if scan.virtual_coils is not None:
            notes.append(f"The {scan.num_coils} coils are compressed to {scan.virtual_coils}.")
        if "noise_covariance" in scan.estimated and scan.num_coils > 1:
            notes.append("The noise's correlation between coils is estimated from the scan.")
        if "noise_profile" in scan.estimated and not scan.has_even_noise:
            notes.append("The noise is weaker at the readout's ends, by an estimated profile.")
        if self.noise_variance is None and not is_inferred(noise):
            notes.append("The noise variance is taken as known, at the scan's estimate.")
        return BoundModel(density, scale, tuple(notes))
