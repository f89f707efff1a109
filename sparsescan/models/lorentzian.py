"""Edge-preserving priors with inferred widths: Lorentzians, total variation and wavelets."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan.errors import InputError, check_number
from sparsescan.models import filters, potentials
from sparsescan.models.base import BoundModel
from sparsescan.models.distributions.filter_field import FilterField, checked_filters
from sparsescan.models.distributions.measurements import Measurements
from sparsescan.models.functions import Declare, ProblemModel
from sparsescan.models.hyperparameters import Hyperparameter, declared
from sparsescan.scans.noncartesian import NonCartesianKSpace
from sparsescan.scans.problem import Problem
from sparsescan.scans.series import first_frame

_PATCHES = "lorentzian-patches"
_USUAL = np.log(0.05)
_EXPONENT, _SHARP_EXPONENT = 1.5, 1.2
# In noise standard deviations. Most of a series is still, and would take the widths of its changes
# far below this. A small lesion's change would then be smeared away, and the chains would crawl.
_LEAST_CHANGE = 0.4
# The coarser level counts each orthonormal coefficient four times, and the diagonal details of real
# scans are the smallest by far. With equal weights, the intervals would not fall with frequency.
_SUBBANDS = np.outer([1, 1 / 4], [1, 1, 3]).ravel()


@dataclass(frozen=True)
class _EdgePrior(ProblemModel):
    width_real: Hyperparameter = declared("aᵣ", 1)
    width_imag: Hyperparameter = declared("aᵢ", 1)
    noise_variance: Hyperparameter = declared("σ²", 2)
    _: KW_ONLY
    change_real: Hyperparameter = declared("cᵣ", 1)
    change_imag: Hyperparameter = declared("cᵢ", 1)
    subpixels: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.subpixels, bool | np.bool_ | None):
            raise InputError(f"subpixels must be True, False or None, not {self.subpixels!r}")

    def _hierarchy(self, problem: Problem, hyperparameter: Declare) -> None:
        parts = ("real", "imag")[: problem._num_parts]
        widths = jnp.stack(
            [hyperparameter(f"width_{p}", dist.LogNormal(_USUAL, 2.0)) for p in parts]
        )
        if len(problem.shape) == 4:  # a series: as in a random walk, finer levels change less
            changes = [hyperparameter(f"change_{p}", dist.LogNormal(_USUAL, 1.0)) for p in parts]
            levels = 0.5 ** jnp.arange(np.ceil(np.log2(problem.shape[1])))
            least = _LEAST_CHANGE * jnp.sqrt(problem.noise_variance)
            widths = jnp.column_stack([widths, least + jnp.outer(jnp.stack(changes), levels)])
        noise = problem.noise_variance
        if problem._tells_noise:  # otherwise it would drift to zero
            noise = dist.LogNormal(jnp.log(noise), 1.0)
        noise = hyperparameter("noise_variance", noise)
        image = numpyro.sample("image", FilterField(problem.shape, *self._field(), widths))
        numpyro.sample("samples", Measurements(problem.operator, image, noise), obs=problem.data)

    def describe(self, bound: BoundModel) -> list[str]:
        series = f"Haar's level l ≥ 1 across the frames has the width {_LEAST_CHANGE} σ + 2c / 2^l"
        return [series] * ("change_real" in bound.model.settings) + super().describe(bound)

    def _field(self) -> tuple[Any, potentials.Potential]:
        """The filters and the potential."""
        raise NotImplementedError

    def _problem(self, scan: Any) -> Problem:
        is_refined = self.name == _PATCHES if self.subpixels is None else self.subpixels
        problem = scan._refined_problem(bool(self.subpixels)) if is_refined else scan.problem()
        for name in (name for name in self._declared if getattr(self, name) is not None):
            if name.endswith("imag") and problem._num_parts == 1:
                raise InputError(f"{name} is for complex images, and this scan's is real")
            if name.startswith("change") and len(problem.shape) < 4:
                raise InputError(f"{name} is for a Series, and this scan is a single image")
        return problem


@dataclass(frozen=True)
class Lorentzian(_EdgePrior):
    """A Lorentzian on the image's gradient, or with `filters.dct(3)` "lorentzian-patches".

    Args:
        width_real: aᵣ, the typical response of the phase-corrected image to a filter.
        width_imag: aᵢ, the same for its imaginary part. It grows where the phase map is poor.
        noise_variance: σ². Left out, it is inferred on a trajectory, and where coils give two
            samples a pixel or more. Otherwise it is fixed at the scan's estimate.
        exponent: p, above 1. Smaller values keep edges sharper. Left out: 1.5. With `filters`
            it is 1.2, except for many coils on a trajectory.
        change_real: For a `Series`, cᵣ: the same as aᵣ, for the difference between its halves.
            Each finer level of `FilterField` has half as much, and all have 0.4 σ more. A small
            value makes the frames alike.
        change_imag: cᵢ, the same for the imaginary part.
        subpixels: Whether to model a Cartesian scan's object on a finer grid, under an estimated
            blur. The image keeps the scan's grid. Left out: only for "lorentzian-patches", and
            not if the scan is complete, or of a phantom that was drawn on its pixels.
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
            if self.filters is not None:
                return
            object.__setattr__(self, "exponent", _EXPONENT)
        check_number("exponent", self.exponent)
        if self.exponent <= 1:
            raise InputError(f"exponent must be above 1 for a proper prior, not {self.exponent}")
        object.__setattr__(self, "exponent", float(self.exponent))

    @property
    def name(self) -> str:
        return _PATCHES if self.filters == _nested(filters.dct(3)) else "lorentzian"

    def _bind(self, scan: Any) -> BoundModel:
        if self.exponent is not None:
            return super()._bind(scan)
        # Real coils on a trajectory never quite agree, which raises the inferred noise. The sharper
        # prior then flattens faint tissue, and its intervals are far too narrow.
        frame = first_frame(scan)
        is_disputed = isinstance(frame, NonCartesianKSpace) and frame.num_coils > 1
        return replace(self, exponent=_EXPONENT if is_disputed else _SHARP_EXPONENT)._bind(scan)

    def _field(self) -> tuple[Any, potentials.Potential]:
        return self.filters or filters.gradient(), potentials.Lorentzian(self.exponent)

    def _map_takes_means(self) -> bool:
        # Programs expect the gradient prior's MAP fit to match the mode of its sampled fit.
        return self.filters is None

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
        return filters.haar(2) * _SUBBANDS[:, None, None, None], potentials.Laplace()


def _nested(array: np.ndarray) -> Any:
    return tuple(map(_nested, array)) if array.ndim else float(array)
