"""What every kind of scan offers to the models, the result and the report."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from sparsescan.errors import InputError, ReliabilityWarning
from sparsescan.operators.base import Operator
from sparsescan.scans.problem import Problem
from sparsescan.scans.refinement import refined


@dataclass(frozen=True, eq=False, repr=False)
class Scan(ABC):
    """Measurements, and how they were taken.

    `data` is zero where nothing was measured. `truth` is the full scan's image where that is
    known; only scores and plots read it. `notes` say where the scan came from and what was
    assumed. A subclass's dataclass fields are all that a saved result keeps of it.
    """

    data: np.ndarray
    _: KW_ONLY
    truth: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    default_model: ClassVar[str]
    direct_name: ClassVar[str] = "zero-filled"

    @property
    @abstractmethod
    def image_shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def measured(self) -> np.ndarray:
        """Booleans shaped like `data`: which of its values were measured."""

    @property
    def share(self) -> float:
        """Measurements as a share of those in a full scan."""
        return float(self.measured.mean())

    @property
    def rms(self) -> float:
        """Root mean square of the measured values: the unit that models work in."""
        return root_mean_square(self.data[self.measured])

    @abstractmethod
    def operator(self) -> Operator:
        """The map from an image to an array shaped like `data`."""

    def problem(self, *, remove_phase: bool = True) -> Problem:
        """The operator, the data and the noise as a model wants them: scaled, white and real.

        Args:
            remove_phase: For MRI, whether the image's smooth phase becomes part of the operator.
        """
        raise InputError(f"a {type(self).__name__} scan has no problem(); fit it with Custom")

    def _refined_problem(self, is_required: bool) -> Problem:
        """`problem`, with its site on subpixels where they help, or wherever they are required."""
        return refined([self.problem()], is_required)[0]

    def white_data(self) -> np.ndarray:
        """`data` as `problem` has them, but for the scale."""
        return self.data

    @abstractmethod
    def direct_image(self) -> np.ndarray:
        """The image that needs no prior, such as the zero-filled one."""

    @abstractmethod
    def predict(self, image: np.ndarray) -> np.ndarray:
        """The full scan that an image would give, without noise."""

    def measure(self, image: np.ndarray) -> np.ndarray:
        """What an image would give in place of `data`, without noise."""
        return self.predict(image) * self.measured

    @abstractmethod
    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        """The image of this scan with its gaps filled from `image`, plus `noise` in the gaps."""

    @abstractmethod
    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        """Noise shaped like `predict`'s answer, for a model's `noise_variance`."""

    def draw_measurement_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        """Noise shaped like `data`."""
        return self.draw_noise(rng, variance) * self.measured

    def noise_power(self, variance: float) -> np.ndarray | float:
        """E|noise|² of each value of `data`, for a model's `noise_variance`."""
        return variance

    def _noise_floor(self, variance: float) -> float:
        """The mean of `noise_power`, were there no signal."""
        return float(np.mean(self.noise_power(variance)))

    def log_likelihood(self, image: np.ndarray, variance: float) -> np.ndarray:
        """The log density of each measured value of `data`, given the image."""
        residual = self.data - self.measure(image)
        return normal_log_density(residual, self.noise_power(variance)) * self.measured

    @abstractmethod
    def units(self) -> np.ndarray:
        """Labels shaped like `data` for the pieces acquired together, and −1 where unmeasured."""

    def calibration_region(self) -> np.ndarray:
        """The values of `data` that a fit cannot do without, and that are never held out."""
        return np.zeros(self.data.shape, bool)

    @abstractmethod
    def without(self, held_out: np.ndarray) -> Self:
        """This scan had the marked values of `data` not been measured."""

    def undersample(self, share: float, *, seed: int = 0) -> "Scan":
        """Keep a share of a full scan, which becomes the new scan's `truth`."""
        raise InputError(f"a {type(self).__name__} scan cannot be undersampled further")

    def problems(self) -> tuple[str, ...]:
        """Signs that the data are not what they are said to be."""
        return ()

    def calibrated(self) -> Self:
        """This scan with whatever it needs for `operator` estimated from the data."""
        return self

    def calibrated_as(self, other: Self) -> Self:
        """This scan with the calibration of another, such as a part of itself."""
        return self

    def uncertain_pixels(self) -> np.ndarray:
        """The pixels of `complete`'s answer that the measurements leave open."""
        return np.full(self.image_shape, self.share < 1)

    @property
    def value_name(self) -> str:
        """What `scored` gives."""
        return "magnitude"

    def scored(self, image: np.ndarray) -> np.ndarray:
        """The values on which an image's error is taken."""
        return real_value(image)

    def coverage(self, low: np.ndarray, high: np.ndarray, truth: np.ndarray) -> float:
        """The share of the uncertain pixels whose true value lies between the bounds."""
        value = real_value(truth)
        return float(((low <= value) & (value <= high))[self.uncertain_pixels()].mean())

    def brightness(self, image: np.ndarray) -> np.ndarray:
        """What the eye reads as an image's strength: its magnitude, or an RF image's envelope."""
        return np.abs(image)

    def picture(self, image: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, str]:
        """An image as it is usually shown, on the scale of `reference`, and the scale's name."""
        return np.abs(image), "magnitude"

    def __repr__(self) -> str:
        rows, columns = self.image_shape
        return f"<{type(self).__name__} {rows}×{columns}, {self.share:.0%} measured>"

    def _changed(self, **changes: Any) -> Self:
        """With other `data`, `truth` or `notes`. `dataclasses.replace` cannot do a series."""
        return replace(self, **changes)

    def _set(self, **values: Any) -> None:
        """Store checked fields from `__post_init__`. Arrays are the scan's own, and read-only."""
        for name, value in values.items():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
            object.__setattr__(self, name, value)

    def _warn_of_problems(self) -> None:
        for problem in self.problems():
            warnings.warn(problem, ReliabilityWarning, stacklevel=4)

    def _check_common_fields(self) -> None:
        notes = (self.notes,) if isinstance(self.notes, str) else tuple(self.notes)
        self._set(notes=notes)
        if self.truth is not None:
            self._set(truth=checked_image("truth", self.truth, self.image_shape))


def require_scan(scan: object) -> None:
    if not isinstance(scan, Scan):
        raise InputError(
            "a scan is needed, such as ss.KSpace(kspace, mask) or ss.read(path), not a "
            f"{type(scan).__name__}"
        )


def known_truth(scan: Scan, truth: ArrayLike | None) -> np.ndarray:
    """`truth` if it is given, and otherwise the scan's own."""
    if truth is not None:
        return checked_image("truth", truth, scan.image_shape)
    if scan.truth is None:
        raise InputError("the truth is unknown; pass truth=, the image of the full scan")
    return scan.truth


def root_mean_square(values: np.ndarray) -> float:
    sizes = np.abs(values)
    return float(sizes.max() * np.sqrt(np.mean((sizes / sizes.max()) ** 2)))


def real_value(image: np.ndarray) -> np.ndarray:
    """What intervals and convergence maps describe: a real image, or a complex one's magnitude."""
    return np.abs(image) if np.iscomplexobj(image) else image


def normal_log_density(residual: np.ndarray, power: np.ndarray | float) -> np.ndarray:
    """For real or circular complex values with E|residual|² = power."""
    if np.iscomplexobj(residual):
        return -(np.abs(residual) ** 2) / power - np.log(np.pi * power)
    return -(residual**2 / power + np.log(2 * np.pi * power)) / 2


def numeric(name: str, values: ArrayLike) -> np.ndarray:
    """A copy in native double precision and C order, whatever the input's layout."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} is not a rectangular array") from error
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not values of type {array.dtype}")
    copy = np.array(array, dtype=complex if array.dtype.kind == "c" else float, order="C")
    if isinstance(values, np.ma.MaskedArray):  # what it hides must not be read
        copy[np.ma.getmaskarray(values)] = np.nan
    return copy


def finite(name: str, values: ArrayLike) -> np.ndarray:
    array = numeric(name, values)
    bad = np.argwhere(~np.isfinite(array))
    if len(bad):
        raise InputError(
            f"{name} has {len(bad)} NaN or infinite values, the first at {tuple(bad[0].tolist())}"
        )
    return array


def checked_image(name: str, image: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = finite(name, image)
    if array.shape != shape:
        raise InputError(f"{name} has shape {array.shape}, but must have shape {shape}")
    return array


def checked_mask(mask: ArrayLike) -> np.ndarray:
    array = np.asarray(mask)
    if array.dtype.kind not in "biuf" or not np.isin(array, (0, 1)).all():
        raise InputError("the mask must hold only booleans, or only 0 and 1")
    if not array.any():
        raise InputError("the mask is empty: nothing was measured")
    return np.array(array, dtype=bool, order="C")


def measured_only(name: str, data: np.ndarray, measured: np.ndarray | bool) -> np.ndarray:
    """`data` with its unmeasured values zeroed, after checking the measured ones."""
    kept = finite(f"the measured {name}", np.where(measured, data, 0))
    if not kept.any():
        raise InputError(f"the measured {name} is all zero: there is no signal")
    return kept
