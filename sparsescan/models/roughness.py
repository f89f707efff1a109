"""Separate roughness penalties on the real and imaginary parts (Olafsson, Fessler and Noll)."""

from dataclasses import dataclass, replace
from typing import ClassVar, TypeAlias

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist

from sparsescan.models import filters, potentials
from sparsescan.models.distributions.filter_field import FilterField
from sparsescan.models.distributions.measurements import Measurements
from sparsescan.models.functions import Declare, ProblemModel
from sparsescan.models.hyperparameters import Hyperparameter, declared
from sparsescan.scans.kspace import KSpace
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.problem import Problem

MRIScan: TypeAlias = KSpace | NonCartesianKSpace

SCALARS = ("beta_real", "beta_imag", "noise_variance")
#: The prior's median, relative to AᴴA's diagonal.
USUAL_WEIGHT = 0.1


@dataclass(frozen=True)
class Roughness(ProblemModel):
    """Penalised least squares as a Gaussian posterior, with a weight for each part of the image.

    The weights carry the units of AᴴA, and so do not depend on those of the data.

    Args:
        beta_real: β₁, the weight of the real part's squared differences between neighbours.
        beta_imag: β₂, the same for the imaginary part.
        noise_variance: σ² of each component of a sample. Left out, it is inferred for a
            non-Cartesian scan. A grid repeats no sample, so there it is the scan's estimate.
    """

    beta_real: Hyperparameter = declared("β₁", 0)
    beta_imag: Hyperparameter = declared("β₂", 0)
    noise_variance: Hyperparameter = declared("σ²", 2)

    def _hierarchy(self, problem: Problem, hyperparameter: Declare) -> None:
        gain = problem.operator.spectrum.mean()  # of AᴴA's diagonal
        prior = dist.LogNormal(jnp.log(USUAL_WEIGHT * gain), 3.0)
        weights = jnp.stack([hyperparameter(name, prior) for name in SCALARS[:2]])
        vague = dist.LogUniform(1e-6 * gain, 1e2 * gain)
        noise = hyperparameter(
            "noise_variance", vague if problem._tells_noise else problem.noise_variance
        )
        widths = jnp.sqrt(noise / weights)
        field = FilterField(problem.shape, filters.gradient(), potentials.Gaussian(), widths)
        image = numpyro.sample("image", field)
        numpyro.sample("samples", Measurements(problem.operator, image, noise), obs=problem.data)

    name = "roughness"
    scan_types = (KSpace, NonCartesianKSpace)
    equations = ("a² = σ² / β for each part, so that the mode minimises ‖y − A u‖² + Σ β‖C u‖²",)
    map_titles: ClassVar = {
        "fwhm_real": "Resolution of the real part: FWHM in pixels",
        "fwhm_imag": "Resolution of the imaginary part: FWHM in pixels",
    }

    def _problem(self, scan: MRIScan) -> Problem:
        problem = scan.problem(remove_phase=False)
        return replace(problem, _tells_noise=isinstance(scan, NonCartesianKSpace))
