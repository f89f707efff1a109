"""Edge-preserving priors with inferred widths: Lorentzians, total variation and wavelets."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan.errors import InputError, check_number
from sparsescan.models import filters, potentials
from sparsescan.models.distributions.filter_field import FilterField, checked_filters, num_bands
from sparsescan.models.distributions.measurements import Measurements
from sparsescan.models.functions import Declare, ProblemModel
from sparsescan.models.hyperparameters import Hyperparameter, declared
from sparsescan.scans.problem import Problem


@dataclass(frozen=True)
class _EdgePrior(ProblemModel):
    width_real: Hyperparameter = declared("aᵣ", 1)
    width_imag: Hyperparameter = declared("aᵢ", 1)
    noise_variance: Hyperparameter = declared("σ²", 2)
    _: KW_ONLY
    width_change: Hyperparameter = declared("c", 1)

    def _hierarchy(self, problem: Problem, hyperparameter: Declare) -> None:
        names, vague = ("width_real", "width_imag"), dist.LogNormal(np.log(0.05), 2.0)
        widths = jnp.stack([hyperparameter(name, vague) for name in names[: problem._num_parts]])
        if (bands := num_bands(problem.shape)) > 1:  # a series
            changes = hyperparameter("width_change", vague, (len(widths), bands - 1))
            widths = jnp.column_stack([widths, changes])
        noise = problem.noise_variance
        if problem._tells_noise:  # otherwise it would drift to zero
            noise = dist.LogNormal(jnp.log(noise), 1.0)
        noise = hyperparameter("noise_variance", noise)
        image = numpyro.sample("image", FilterField(problem.shape, *self._field(), widths))
        numpyro.sample("samples", Measurements(problem.operator, image, noise), obs=problem.data)

    def _field(self) -> tuple[Any, potentials.Potential]:
        """The filters and the potential."""
        raise NotImplementedError

    def _problem(self, scan: Any) -> Problem:
        problem = scan.problem()
        if self.width_imag is not None and problem._num_parts == 1:
            raise InputError("width_imag is for complex images, and this scan's is real")
        if self.width_change is not None and len(problem.shape) < 4:
            raise InputError("width_change is for a Series, and this scan is a single image")
        return problem


@dataclass(frozen=True)
class Lorentzian(_EdgePrior):
    """A Lorentzian on the image's gradient, or with `filters.dct(3)` "lorentzian-patches".

    Args:
        width_real: aᵣ, the typical response of the phase-corrected image to a filter.
        width_imag: aᵢ, the same for its imaginary part. It grows where the phase map is poor.
        noise_variance: σ². Left out, it is inferred on a trajectory, and where coils give two
            samples a pixel or more. Otherwise it is fixed at the scan's estimate.
        exponent: p, above 1. Smaller values keep edges sharper. Left out: 1.5, and 1.2 with
            `filters`.
        width_change: For a `Series`, c: the widths of the changes between frames, for each part
            and each of `FilterField`'s bands but the first. Small ones make the frames alike.
        filters: An array (group, filter, rows, columns). Left out: `filters.gradient()`.
    """

    exponent: float = None  # type: ignore[assignment]
    _: KW_ONLY
    filters: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.filters is not None:  # a model is hashed and compared, and an array cannot be
            object.__setattr__(self, "filters", _nested(checked_filters(self.filters)))
        if self.exponent is None:
            object.__setattr__(self, "exponent", 1.5 if self.filters is None else 1.2)
        check_number("exponent", self.exponent)
        if self.exponent <= 1:
            raise InputError(f"exponent must be above 1 for a proper prior, not {self.exponent}")
        object.__setattr__(self, "exponent", float(self.exponent))

    @property
    def name(self) -> str:
        return "lorentzian" + "-patches" * (self.filters == _nested(filters.dct(3)))

    def _field(self) -> tuple[Any, potentials.Potential]:
        return self.filters or filters.gradient(), potentials.Lorentzian(self.exponent)

    def _problem(self, scan: Any) -> Problem:
        # Programs that use `bind` expect the gradient prior's undersampled axis to be the last.
        problem = super()._problem(scan)
        return problem._turned() if self.filters is None else problem


@dataclass(frozen=True)
class TotalVariation(_EdgePrior):
    """Isotropic total variation, with its weights inferred. The arguments are `Lorentzian`'s."""

    name = "total-variation"

    def _field(self) -> tuple[Any, potentials.Potential]:
        return filters.gradient(), potentials.Laplace()


@dataclass(frozen=True)
class Wavelet(_EdgePrior):
    """ℓ1 on two levels of undecimated Haar wavelets. The arguments are `Lorentzian`'s."""

    name = "wavelet"

    def _field(self) -> tuple[Any, potentials.Potential]:
        return filters.haar(2), potentials.Laplace()


def _nested(array: np.ndarray) -> Any:
    return tuple(map(_nested, array)) if array.ndim else float(array)
