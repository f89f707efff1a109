"""Cartesian MRI."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from sparsescan.errors import InputError, whole_number
from sparsescan.linalg.fourier import complex_noise, to_image, to_kspace
from sparsescan.operators.cartesian import Cartesian
from sparsescan.operators.gram import Gram
from sparsescan.operators.site import SiteOperator, uneven
from sparsescan.scans.base import (
    Scan,
    checked_image,
    checked_mask,
    measured_only,
    normal_log_density,
    numeric,
)
from sparsescan.scans.calibration.centre import has_centre, low_resolution_window
from sparsescan.scans.calibration.coils import espirit, mix_coils, whitening_matrix
from sparsescan.scans.calibration.folding import smooth_phase
from sparsescan.scans.calibration.gaps import unmarked_gaps
from sparsescan.scans.calibration.noise import (
    checked_covariance,
    checked_profile,
    estimate_noise_covariance,
    estimate_noise_profile,
    scale_in_image,
)
from sparsescan.scans.patterns import variable_density_rows
from sparsescan.scans.problem import Problem

# With this many samples a pixel the data alone determine the noise.
_SAMPLES_TO_TELL_NOISE = 2


@dataclass(frozen=True, eq=False, repr=False)
class KSpace(Scan):
    """Centred Cartesian k-space, shaped (ky, kx) or (coil, ky, kx).

    Args:
        data: The samples. Those outside the mask are never read, and may be NaN.
        mask: What was measured, shaped (ky,) for whole rows or (ky, kx). Left out: everything.
        sensitivities: Coil maps shaped like `data`. Left out: ESPIRiT's.
        noise_covariance: Covariance between coils of the noise's real part, (coil, coil), or its
            variance for one coil. Left out: estimated from the scan.
        noise_profile: The noise variance across the image, relative to its mean: (kx,) if the
            mask keeps whole rows, or (ky, 1) if whole columns. Left out: even for one coil, and
            estimated for many.
        virtual_coils: Compress to this many coils inside the fit, for speed.
        phase_axis: The axis of phase encoding, along which `undersample` drops lines: 0 or 1.
        estimated: Private. `calibrated` lists here the calibrations that came from the data.
    """

    mask: np.ndarray = None  # type: ignore[assignment]
    _: KW_ONLY
    sensitivities: np.ndarray | None = None
    noise_covariance: np.ndarray | None = None
    noise_profile: np.ndarray | None = None
    virtual_coils: int | None = None
    phase_axis: int = 0
    estimated: tuple[str, ...] = ()

    default_model = "lorentzian-patches"

    def __post_init__(self) -> None:
        data = numeric("k-space", self.data).astype(complex, copy=False)
        if data.ndim not in (2, 3) or min(data.shape[-2:]) < 2 or not data.size:
            raise InputError(
                f"k-space must have shape (ky, kx) or (coil, ky, kx), at least 2×2, "
                f"not {data.shape}"
            )
        plane = data.shape[-2:]
        mask = np.ones(plane[0], bool) if self.mask is None else checked_mask(self.mask)
        if mask.shape not in (plane[:1], plane):
            raise InputError(
                f"the mask has shape {mask.shape}, but k-space of shape {data.shape} needs a "
                f"mask of shape {plane[:1]} or {plane}"
            )
        self._set(data=data, mask=mask, estimated=tuple(self.estimated))
        self._set(data=measured_only("k-space", data, self.plane_mask))
        if self.phase_axis not in (0, 1):
            raise InputError(f"phase_axis must be 0 or 1, not {self.phase_axis!r}")
        self._check_calibration()
        self._check_common_fields()
        self._warn_of_problems()

    def problems(self) -> tuple[str, ...]:
        return unmarked_gaps(self.data, self.plane_mask)

    def _check_calibration(self) -> None:
        coils = self.num_coils
        if self.sensitivities is not None:
            maps = checked_image("sensitivities", self.sensitivities, self.data.shape)
            if not maps.any():
                raise InputError("the sensitivities are all zero")
            self._set(sensitivities=maps.astype(complex))
        if self.noise_covariance is not None:
            self._set(noise_covariance=checked_covariance(self.noise_covariance, coils))
        if self.noise_profile is not None:
            self._set(noise_profile=checked_profile(self.noise_profile, self.plane_mask))
        if self.virtual_coils is not None:
            self._set(virtual_coils=whole_number("virtual_coils", self.virtual_coils, 1))
            if self.virtual_coils > coils:
                raise InputError(f"virtual_coils is {self.virtual_coils}, but the scan has {coils}")

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.data.shape[-2], self.data.shape[-1]

    @property
    def num_coils(self) -> int:
        return len(self._coil_data)

    @property
    def plane_mask(self) -> np.ndarray:
        """The mask, shaped (ky, kx)."""
        return np.broadcast_to(self.mask.reshape(len(self.mask), -1), self.image_shape)

    @property
    def measured(self) -> np.ndarray:
        return np.broadcast_to(self.plane_mask, self.data.shape)

    @property
    def noise_variance(self) -> float:
        """Variance of each noise component, averaged over the coils."""
        return float(np.trace(self._covariance).real / self.num_coils)

    @property
    def has_even_noise(self) -> bool:
        return bool((self._profile == 1).all())

    @property
    def _coil_data(self) -> np.ndarray:
        return self.data.reshape(-1, *self.image_shape)

    @property
    def _covariance(self) -> np.ndarray:
        if self.noise_covariance is not None:
            return self.noise_covariance
        return estimate_noise_covariance(self._evened(self._coil_data), self.plane_mask)

    @cached_property
    def _profile(self) -> np.ndarray:
        if self.noise_profile is not None:
            return self.noise_profile
        return estimate_noise_profile(self._coil_data, self.plane_mask)

    def _evened(self, kspace: np.ndarray) -> np.ndarray:
        """Measured k-space, rescaled so that its noise is the same all over the image."""
        return scale_in_image(kspace, self._profile**-0.5) * self.plane_mask

    @property
    def _maps(self) -> np.ndarray:
        if self.sensitivities is not None:
            return self.sensitivities
        if self.num_coils == 1:
            return np.ones(self.data.shape)
        return espirit(self.data, self.plane_mask, self._covariance)

    def calibrated(self) -> Self:
        """This scan with its noise covariance and, for many coils, its noise profile and maps."""
        scan = self
        if scan.noise_profile is None and scan.num_coils > 1:
            estimated = (*scan.estimated, "noise_profile")
            scan = replace(scan, noise_profile=scan._profile, estimated=estimated)
        if scan.noise_covariance is None:
            estimated = (*scan.estimated, "noise_covariance")
            scan = replace(scan, noise_covariance=scan._covariance, estimated=estimated)
        if scan.sensitivities is None and scan.num_coils > 1:
            estimated = (*scan.estimated, "sensitivities")
            scan = replace(scan, sensitivities=scan._maps, estimated=estimated)
        return scan

    def calibrated_as(self, other: Self) -> Self:
        return replace(
            self,
            sensitivities=other.sensitivities,
            noise_covariance=other.noise_covariance,
            noise_profile=other.noise_profile,
        )

    def operator(self) -> Cartesian:
        return Cartesian.of(self.plane_mask, self._maps)

    def whitened(self) -> tuple[Cartesian, np.ndarray]:
        """An operator and (coil, ky, kx) data whose noise is independent, at `noise_variance`."""
        scan = self.calibrated()
        matrix = whitening_matrix(scan._coil_data, scan._covariance, scan.virtual_coils)
        maps = mix_coils(matrix, scan._maps.reshape(scan._coil_data.shape))
        operator = Cartesian.of(scan.plane_mask, maps / np.sqrt(scan._profile))
        return operator, mix_coils(matrix, scan._evened(scan._coil_data))

    def white_data(self) -> np.ndarray:
        data = self.whitened()[1]
        return data[0] if self.data.ndim == 2 else data

    def problem(self, *, remove_phase: bool = True) -> Problem:
        scan, mask = self.calibrated(), self.plane_mask
        operator, data = scan.whitened()
        maps, phase = operator.sensitivities, None
        scale = np.linalg.norm(data) / np.linalg.norm(maps)
        if remove_phase:
            phase = smooth_phase(maps, data, mask, scan.noise_variance)
            maps = maps * phase
        gram, shape = Gram.of_mask(mask, maps), data.shape[-self.data.ndim :]
        inner = Cartesian.of(mask, maps.reshape(shape) + 0j)
        notes = ("The phase map is estimated from the centre of k-space, and taken as known.",)
        return Problem(
            SiteOperator(inner, mask, gram.spectrum, uneven(gram.gain), 2),
            data.reshape(shape) / scale,
            scan.noise_variance / scale**2,
            scale,
            (2, *self.image_shape),
            phase,
            _tells_noise=len(data) * self.share >= _SAMPLES_TO_TELL_NOISE,
            _notes=notes * remove_phase + tuple(scan._calibration_notes()),
        )

    def _calibration_notes(self) -> Iterator[str]:
        if "sensitivities" in self.estimated:
            yield "The coil maps are estimated by ESPIRiT, and taken as known."
        if self.virtual_coils is not None:
            yield f"The {self.num_coils} coils are compressed to {self.virtual_coils}."
        if "noise_covariance" in self.estimated and self.num_coils > 1:
            yield "The noise's correlation between coils is estimated from the scan."
        if "noise_profile" in self.estimated and not self.has_even_noise:
            yield "The noise is weaker at the readout's ends, by an estimated profile."

    def direct_image(self) -> np.ndarray:
        return self._combine(self.data)

    def predict(self, image: np.ndarray) -> np.ndarray:
        return to_kspace(self._maps * image)

    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        return self._combine(np.where(self.plane_mask, self.data, self.predict(image) + noise))

    def _combine(self, kspace: np.ndarray) -> np.ndarray:
        """One coil's complex image, or the root sum of squares of many."""
        images = to_image(kspace).reshape(self._coil_data.shape)
        return images[0] if self.num_coils == 1 else np.linalg.norm(images, axis=0)

    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        noise = scale_in_image(complex_noise(rng, self._coil_data.shape), np.sqrt(self._profile))
        return mix_coils(self._noise_root(variance), noise).reshape(self.data.shape)

    def _noise_root(self, variance: float) -> np.ndarray:
        return np.linalg.cholesky(self._covariance * (variance / self.noise_variance))

    def noise_power(self, variance: float) -> np.ndarray:
        relative = np.diag(self._covariance).real / self.noise_variance
        return 2 * variance * relative.reshape(*self.data.shape[:-2], 1, 1)

    def log_likelihood(self, image: np.ndarray, variance: float) -> np.ndarray:
        root = self._noise_root(variance)
        residual = (self.data - self.predict(image)).reshape(self._coil_data.shape)
        white = mix_coils(np.linalg.inv(root), self._evened(residual * self.plane_mask))
        density = normal_log_density(white, 2.0) - np.log(self._profile).mean()
        density -= 2 * np.log(np.diag(root).real)[:, None, None]
        return density.reshape(self.data.shape) * self.measured

    def units(self) -> np.ndarray:
        """Whole rows or columns where the mask keeps them whole, and otherwise points."""
        mask = self.plane_mask
        rows, columns = np.indices(mask.shape)
        if (mask == mask[:, :1]).all() and self._profile.ndim == 1:
            labels = rows
        elif (mask == mask[:1]).all():
            labels = columns
        else:
            labels = rows * mask.shape[1] + columns
        return np.broadcast_to(np.where(mask, labels, -1), self.data.shape)

    def calibration_region(self) -> np.ndarray:
        if self.num_coils > 1 and not has_centre(self.plane_mask):
            return super().calibration_region()
        return np.broadcast_to(low_resolution_window(self.plane_mask) > 0, self.data.shape)

    def without(self, held_out: np.ndarray) -> Self:
        mask = self.plane_mask & ~held_out.reshape(-1, *self.image_shape).any(axis=0)
        return self._with_mask(mask, self.truth)

    def undersample(self, share: float, *, seed: int = 0) -> "KSpace":
        """Keep a variable-density share of the lines of a full scan."""
        rows = np.asarray(self.plane_mask.any(axis=1 - self.phase_axis))
        span = np.flatnonzero(rows)
        if not rows[span[0] : span[-1] + 1].all() or self.share < 0.5:
            raise InputError(
                f"only a full scan can be undersampled, and this one has {self.share:.0%} of "
                "its samples"
            )
        kept = variable_density_rows(len(rows), share, seed=seed)
        if self.phase_axis:
            return self._with_mask(self.plane_mask & kept, self.direct_image())
        mask = self.mask & (kept if self.mask.ndim == 1 else kept[:, None])
        return self._with_mask(mask, self.direct_image())

    def _with_mask(self, mask: np.ndarray, truth: np.ndarray | None) -> Self:
        # Estimates made from the dropped samples must go with them.
        forgotten: dict[str, Any] = dict.fromkeys(self.estimated)
        return replace(self, mask=mask, truth=truth, estimated=(), **forgotten)

    def __repr__(self) -> str:
        coils = f", {self.num_coils} coils>" if self.num_coils > 1 else ">"
        return super().__repr__()[:-1] + coils
