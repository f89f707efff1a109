"""Separate roughness penalties on the real and imaginary parts (Olafsson, Fessler and Noll).

p(x | y) ∝ exp(−Ψ/σ²),   Ψ = ½‖y − A x‖² + ½β₁‖C Re x‖² + ½β₂‖C Im x‖²
"""

from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError
from sparsescan.models.base import (
    BoundModel,
    Hyperparameter,
    Model,
    Setting,
    hyperparameter,
    is_inferred,
    log_prior_of_logs,
)
from sparsescan.models.lorentzian import differences
from sparsescan.scans.base import Operator
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.noncartesian import NonCartesianKSpace

MRIScan: TypeAlias = KSpace | NonCartesianKSpace

SCALARS = ("beta_real", "beta_imag", "noise_variance")

# The default priors, relative to the mean of AᴴA's diagonal when the image is about one.
_WEIGHT_MEDIAN, _WEIGHT_SPREAD = 0.1, 3.0
_NOISE_RANGE = (1e-6, 1e2)
# An operator that passes less of a constant image than this leaves its level unknown.
_SMALLEST_MEAN_GAIN = 1e-9


def roughness(image: jax.Array) -> jax.Array:
    """‖C Re x‖² and ‖C Im x‖² of a complex image."""
    down, along = differences(jnp.stack([image.real, image.imag]))
    return (down**2 + along**2).sum(axis=(1, 2))


@pytree
class RoughnessDensity:
    """The numpyro model. Its site "image" holds the real and imaginary parts, (2, row, column).

    `num_samples` counts the complex values of `samples` that were measured.
    """

    operator: Operator
    samples: Array
    num_samples: Array
    beta_real: Setting
    beta_imag: Setting
    noise_variance: Setting

    def __call__(self) -> None:
        *weights, variance = (hyperparameter(name, getattr(self, name)) for name in SCALARS)
        precisions = jnp.stack(weights) / variance
        shape = self.operator.sensitivities.shape[-2:]  # type: ignore[attr-defined]
        parts = numpyro.sample(
            "image", dist.ImproperUniform(dist.constraints.real, (), (2, *shape))
        )
        image = parts[0] + 1j * parts[1]
        # The prior is flat in each part's mean, which leaves N − 1 values to scale with a weight.
        normaliser = (image.size - 1) * jnp.log(precisions).sum()
        numpyro.factor("roughness", (normaliser - precisions @ roughness(image)) / 2)
        residual = self.samples - self.operator.forward(image)
        misfit = (residual.real**2 + residual.imag**2).sum() / (2 * variance)
        numpyro.factor("samples", -misfit - self.num_samples * jnp.log(2 * jnp.pi * variance))

    @property
    def inferred(self) -> list[int]:
        """The places in `SCALARS` of the values that have priors."""
        return [i for i, name in enumerate(SCALARS) if is_inferred(getattr(self, name))]

    def log_prior(self, logs: jax.Array) -> jax.Array:
        """The priors' density in the logarithms of (β₁, β₂, σ²)."""
        return log_prior_of_logs((getattr(self, name) for name in SCALARS), logs)


@dataclass(frozen=True)
class Roughness(Model):
    """Penalised least squares as a Gaussian posterior, with a weight for each part of the image.

    The weights carry the units of AᴴA, and so do not depend on those of the data.

    Args:
        beta_real: β₁, the weight of the real part's squared differences between neighbours.
        beta_imag: β₂, the same for the imaginary part.
        noise_variance: σ² of each component of a sample. Left out, it is inferred for a
            non-Cartesian scan. A grid repeats no sample, so there it is the scan's estimate.
    """

    beta_real: Hyperparameter = None
    beta_imag: Hyperparameter = None
    noise_variance: Hyperparameter = None

    name = "roughness"
    scan_types = (KSpace, NonCartesianKSpace)
    unit_powers: ClassVar = {"beta_real": 0, "beta_imag": 0, "noise_variance": 2}
    map_titles: ClassVar = {
        "fwhm_real": "Resolution of the real part: FWHM in pixels",
        "fwhm_imag": "Resolution of the imaginary part: FWHM in pixels",
    }

    @property
    def equations(self) -> tuple[str, ...]:
        weight = (
            f"~ LogNormal(log({_WEIGHT_MEDIAN:g} g), {_WEIGHT_SPREAD:g}), g the mean of AᴴA's "
            "diagonal"
        )
        noise = (
            "is fixed at a Cartesian scan's noise estimate, and is otherwise ~ LogUniform"
            f"({_NOISE_RANGE[0]:g}, {_NOISE_RANGE[1]:g}) × ‖y‖²/N"
        )
        return (
            "y = A x + noise, with variance σ² in each component",
            "p(x | β₁, β₂, σ²) ∝ (β₁ β₂ / σ⁴)^((N − 1)/2) exp(−(β₁‖C Re x‖² + β₂‖C Im x‖²) / 2σ²)",
            "C takes periodic first differences along both axes",
            self._describe("beta_real", "β₁", weight),
            self._describe("beta_imag", "β₂", weight),
            self._describe("noise_variance", "σ²", noise),
        )

    def _bind(self, scan: MRIScan) -> BoundModel[RoughnessDensity]:
        operator: Operator
        notes = []
        if isinstance(scan, KSpace):
            operator, data = scan.whitened()
            count = len(data) * scan.plane_mask.sum()
            gain = scan.share * (np.abs(operator.sensitivities) ** 2).sum(axis=0).mean()
            if "sensitivities" in scan.estimated:
                notes.append("The coil maps are ESPIRiT's, and taken as known.")
            if self.noise_variance is None and "noise_covariance" in scan.estimated:
                notes.append("The noise variance is the scan's own estimate, and taken as known.")
        else:
            operator, data, count = scan.operator(), scan.data, scan.measured.sum()
            gain = operator.gain().mean()
            if scan.rate_map is not None:
                notes.append(
                    f"The rate map is taken as known. Its {len(operator.spatial)} time segments "
                    f"have a relative error of at most {scan.segmentation_error:.0e}."
                )
        constant = np.ones(scan.image_shape)
        if np.mean(np.abs(scan.measure(constant)) ** 2) * data.size < (
            _SMALLEST_MEAN_GAIN * gain * constant.size
        ):
            raise InputError(
                "the centre of k-space was not measured, and a roughness penalty says nothing "
                "about the image's mean; check that k-space is centred"
            )
        scale = float(np.linalg.norm(data) / np.sqrt(gain * constant.size))
        weight = dist.LogNormal(np.log(_WEIGHT_MEDIAN * gain), np.float64(_WEIGHT_SPREAD))
        noise = (
            np.float64(scan.noise_variance / scale**2)
            if isinstance(scan, KSpace)
            else dist.LogUniform(*(gain * np.array(_NOISE_RANGE)))
        )
        density = RoughnessDensity(
            operator,
            data / scale,
            np.float64(count),
            self._setting("beta_real", scale, weight),
            self._setting("beta_imag", scale, weight),
            self._setting("noise_variance", scale, noise),
        )
        return BoundModel(density, scale, tuple(notes))
