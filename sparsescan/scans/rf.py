"""Ultrasound: RF images sampled through a mask, or through a projection of each line."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.signal

from sparsescan.errors import InputError
from sparsescan.linalg.fourier import complex_noise
from sparsescan.operators.base import Mask, Projection
from sparsescan.operators.site import SiteOperator, uneven
from sparsescan.scans.base import (
    Scan,
    checked_mask,
    finite,
    measured_only,
    numeric,
    root_mean_square,
)
from sparsescan.scans.calibration.echoes import (
    Echoes,
    is_masked_envelope,
    is_projected_envelope,
    masked_echoes,
    projected_echoes,
)
from sparsescan.scans.calibration.gaps import unmarked_gaps
from sparsescan.scans.patterns import skipped_lines
from sparsescan.scans.problem import Problem

_FEWEST_LINES_TO_HOLD_OUT = 16
# Speckle cannot be told from noise without a model of its spectrum, so this share is assumed.
_NOISE_SHARE = 1e-3
_ENVELOPE_PROBLEM = (
    "The image keeps one sign and does not oscillate with depth, so it looks like an envelope or "
    "B-mode image. The ultrasound models need RF or IQ data."
)


def envelope(rf: np.ndarray) -> np.ndarray:
    """The envelope of `rf`, shaped (depth, line), or the magnitude of IQ."""
    if np.iscomplexobj(rf):
        return np.abs(rf)
    return np.abs(scipy.signal.hilbert(rf - np.mean(rf), axis=0))


def b_mode(rf: np.ndarray, *, dynamic_range: float = 50.0, peak: float | None = None) -> np.ndarray:
    """The envelope of `rf` in dB below `peak` (by default its own), cut off at `dynamic_range`."""
    if not dynamic_range > 0:
        raise InputError(f"dynamic_range must be positive, not {dynamic_range}")
    strength = envelope(rf)
    relative = strength / (peak or strength.max() or 1)
    return 20 * np.log10(np.maximum(relative, 10 ** (-dynamic_range / 20)))


class _RFScan(Scan):
    default_model = "speckle"

    @abstractmethod
    def echoes(self) -> Echoes: ...

    @abstractmethod
    def _site_operator(self, live: np.ndarray) -> SiteOperator: ...

    def problem(self, *, remove_phase: bool = True) -> Problem:
        echoes, parts = self.echoes(), 1 + np.iscomplexobj(self.data)
        operator = self._site_operator(echoes.live)
        rms = root_mean_square(echoes.data[np.broadcast_to(operator.measured, self.data.shape)])
        scale = np.float64(rms / getattr(self, "gain", 1.0))
        return Problem(
            operator,
            echoes.data / scale,
            _NOISE_SHARE * (rms / scale) ** 2 / parts,
            scale,
            (2, *self.image_shape)[2 - parts :],
            _offset=echoes.offset / scale,
            _live=echoes.live,
            _notes=echoes.notes,
        )

    @property
    def value_name(self) -> str:
        return "IQ value" if np.iscomplexobj(self.data) else "RF value"

    def scored(self, image: np.ndarray) -> np.ndarray:
        return image

    def predict(self, image: np.ndarray) -> np.ndarray:
        return image

    def brightness(self, image: np.ndarray) -> np.ndarray:
        return envelope(image)

    def picture(self, image: np.ndarray, reference: np.ndarray) -> tuple[np.ndarray, str]:
        return b_mode(image, peak=envelope(reference).max()), "B-mode, dB"


@dataclass(frozen=True, eq=False, repr=False)
class RFSamples(_RFScan):
    """Samples of a beamformed ultrasound image, real RF or complex IQ.

    Args:
        data: Shaped (depth, line). Values outside the mask are never read, and may be NaN.
        mask: What was measured, of the same shape. Left out: everything.
    """

    mask: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        data = numeric("the RF image", self.data)
        if data.ndim != 2 or not data.size:
            raise InputError(f"the RF image must have shape (depth, line), not {data.shape}")
        mask = np.ones(data.shape, bool) if self.mask is None else checked_mask(self.mask)
        if mask.shape != data.shape:
            raise InputError(
                f"the mask has shape {mask.shape}, but the RF image has shape {data.shape}"
            )
        self._set(data=measured_only("RF image", data, mask), mask=mask)
        self._check_common_fields()
        self._warn_of_problems()

    def echoes(self) -> Echoes:
        return masked_echoes(self.data, self.mask)

    def problems(self) -> tuple[str, ...]:
        is_envelope = is_masked_envelope(self.data, self.mask)
        # A B-mode image is zero wherever it is dark.
        return (_ENVELOPE_PROBLEM,) if is_envelope else unmarked_gaps(self.data, self.mask)

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.data.shape[0], self.data.shape[1]

    @property
    def measured(self) -> np.ndarray:
        return self.mask

    def operator(self) -> Mask:
        return Mask(self.mask)

    def _site_operator(self, live: np.ndarray) -> SiteOperator:
        mask = self.mask & live
        spectrum = np.full(mask.shape, mask.mean())
        return SiteOperator(
            Mask(mask), mask, spectrum, uneven(1.0 * mask), 2 * np.iscomplexobj(self.data)
        )

    def direct_image(self) -> np.ndarray:
        return self.data

    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        return np.where(self.mask, self.data, image + noise)

    def uncertain_pixels(self) -> np.ndarray:
        return ~self.mask

    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        if np.iscomplexobj(self.data):
            return np.sqrt(variance / 2) * complex_noise(rng, self.image_shape)
        return np.sqrt(variance) * rng.standard_normal(self.image_shape)

    def units(self) -> np.ndarray:
        """Whole lines where the scan skips lines and keeps enough, and otherwise samples."""
        lines = np.asarray(self.mask.any(axis=0))
        labels = np.arange(self.mask.size).reshape(self.image_shape)
        if not lines.all() and lines.sum() >= _FEWEST_LINES_TO_HOLD_OUT:
            labels = labels % len(lines)
        return np.where(self.mask, labels, -1)

    def without(self, held_out: np.ndarray) -> Self:
        return replace(self, mask=self.mask & ~held_out)

    def undersample(self, share: float, *, seed: int = 0) -> "RFSamples":
        """Skip lines of a full scan, and samples on the lines that are kept."""
        if not self.mask.all():
            raise InputError(
                f"only a full scan can be undersampled, and this one has {self.share:.0%} of "
                "its samples"
            )
        return replace(
            self, mask=skipped_lines(self.image_shape, share, seed=seed), truth=self.data
        )


@dataclass(frozen=True, eq=False, repr=False)
class RFProjections(_RFScan):
    """Projections of every line of a real RF image through one matrix: data = matrix @ rf.

    Args:
        data: Shaped (projection, line), or (projection,) for one line.
        matrix: Shaped (projection, depth), with independent rows.
    """

    matrix: np.ndarray

    direct_name = "back-projection"

    def __post_init__(self) -> None:
        data = measured_only("projection data", numeric("the projection data", self.data), True)
        data = data[:, None] if data.ndim == 1 else data
        matrix = finite("the matrix", self.matrix)
        if np.iscomplexobj(data) or np.iscomplexobj(matrix):
            raise InputError("projections must be real; for complex IQ data use RFSamples")
        if data.ndim != 2 or matrix.ndim != 2:
            raise InputError(
                f"the data must have shape (projection, line) and the matrix (projection, depth), "
                f"not {data.shape} and {matrix.shape}"
            )
        if len(matrix) != len(data):
            hint = "; the data look transposed" * (data.shape[1] == len(matrix))
            hint = "; the matrix looks transposed" if matrix.shape[1] == len(data) else hint
            raise InputError(
                f"the matrix has shape {matrix.shape}, but data of shape {data.shape} need one "
                f"with {len(data)} rows{hint}"
            )
        if len(matrix) > matrix.shape[1]:
            raise InputError(
                f"the matrix of shape {matrix.shape} has more projections than depths, so its rows "
                "cannot be independent; it may be transposed, or the scan is not undersampled"
            )
        if (rank := np.linalg.matrix_rank(matrix, rtol=1e-6)) < len(matrix):
            raise InputError(
                f"the matrix is rank-deficient: its {len(matrix)} rows have rank {rank}; drop the "
                "rows that are zero or repeat others, and their data"
            )
        self._set(data=data, matrix=matrix)
        self._check_common_fields()
        self._warn_of_problems()

    def echoes(self) -> Echoes:
        return projected_echoes(self.data, self.matrix)

    def problems(self) -> tuple[str, ...]:
        return (_ENVELOPE_PROBLEM,) * is_projected_envelope(self.echoes(), self._pseudo_inverse)

    @property
    def image_shape(self) -> tuple[int, int]:
        return self.matrix.shape[1], self.data.shape[1]

    @property
    def measured(self) -> np.ndarray:
        return np.ones(self.data.shape, bool)

    @property
    def mask(self) -> np.ndarray:
        """All true: every projection was measured."""
        return self.measured

    @property
    def share(self) -> float:
        return self.matrix.shape[0] / self.matrix.shape[1]

    @cached_property
    def gain(self) -> float:
        """The root mean square length of the matrix's rows."""
        return float(np.linalg.norm(self.matrix) / np.sqrt(len(self.matrix)))

    @cached_property
    def _pseudo_inverse(self) -> np.ndarray:
        return np.linalg.pinv(self.matrix)

    def operator(self) -> Projection:
        return Projection(self.matrix)

    def _site_operator(self, live: np.ndarray) -> SiteOperator:
        spectrum, gain = (
            np.tile((np.abs(rows) ** 2).sum(axis=0)[:, None], self.data.shape[1])
            for rows in (np.fft.fft(self.matrix, norm="ortho"), self.matrix)
        )
        return SiteOperator(self.operator(), self.measured, spectrum, uneven(gain))

    def direct_image(self) -> np.ndarray:
        """The smallest image that fits the data: ΦᵀY when Φ's rows are orthonormal."""
        return self._pseudo_inverse @ self.data

    def measure(self, image: np.ndarray) -> np.ndarray:
        return self.matrix @ image

    def complete(self, image: np.ndarray, noise: np.ndarray | float = 0.0) -> np.ndarray:
        noisy = image + noise
        return noisy + self._pseudo_inverse @ (self.data - self.matrix @ noisy)

    def draw_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        return np.sqrt(variance) / self.gain * rng.standard_normal(self.image_shape)

    def draw_measurement_noise(self, rng: np.random.Generator, variance: float) -> np.ndarray:
        return np.sqrt(variance) * rng.standard_normal(self.data.shape)

    def units(self) -> np.ndarray:
        return np.indices(self.data.shape)[0]

    def without(self, held_out: np.ndarray) -> Self:
        kept = ~held_out.any(axis=1)
        return replace(self, data=self.data[kept], matrix=self.matrix[kept])
