"""Any scan as lines of samples from one or more channels, so that each check is written once."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np
import scipy.ndimage

from sparsescan.linalg.fourier import offsets
from sparsescan.scans import KSpace, NonCartesianKSpace, RFProjections, RFSamples, Scan

# Damage that holds less of the scan's energy than this changes the image by 3% or less, which is
# lost in the error of an undersampled reconstruction. In a noisy scan a little more is, if it is a
# small share of the noise.
HARMLESS_SHARE, _HARMLESS_IF_NOISY = 1e-3, 2.5e-3
_HARMLESS_SHARE_OF_NOISE = 0.15


@dataclass(frozen=True, eq=False)
class Readouts:
    """A scan's samples, in the order in which they were taken.

    Attributes:
        kind: K-space on a "grid" or along a "path", or ultrasound "samples" or "projections".
        values: (channel, line, sample), in units of the scan's `rms`, and zero where unmeasured.
        measured: (line, sample).
        names: What the user calls a line, and a place along it.
        places: For k-space, (line, sample, 2), in cycles across the field of view.
        is_turned: Whether the lines run down the columns of the scan's `data`.
    """

    kind: Literal["grid", "path", "samples", "projections"]
    values: np.ndarray
    measured: np.ndarray
    names: tuple[str, str]
    places: np.ndarray | None = None
    is_turned: bool = False

    @cached_property
    def power(self) -> np.ndarray:
        return self.values.real**2 + self.values.imag**2

    @cached_property
    def energy(self) -> float:
        return float(self.power.sum())

    def is_harmful(self, energy: float) -> bool:
        """Whether damage of this energy would show in the image."""
        noise = 0.0
        if self.is_kspace:  # most of it holds little else
            noise = np.median(self.power[:, self.live], axis=1).sum() * self.live.sum()
        bounds = HARMLESS_SHARE * self.energy, _HARMLESS_IF_NOISY * self.energy
        return bool(energy > np.clip(_HARMLESS_SHARE_OF_NOISE * noise, *bounds))

    @cached_property
    def radius(self) -> np.ndarray:
        """Each sample's distance from the centre of k-space."""
        assert self.places is not None
        return np.hypot(self.places[..., 0], self.places[..., 1])

    @cached_property
    def live(self) -> np.ndarray:
        """The measured samples, less any padding of zeros."""
        return self.measured & self.values.any(axis=0)

    @cached_property
    def level(self) -> np.ndarray:
        """The log power round each live sample. In logarithms, a spike hardly counts."""
        logs = np.log(self.power.sum(axis=0) + 1e-12) * self.live
        spread = (2, 2) if self.kind == "grid" else (0, 2)
        sums, weights = (
            scipy.ndimage.gaussian_filter(values, spread, mode="wrap")
            for values in (logs, self.live.astype(float))
        )
        return np.where(self.live, sums / np.maximum(weights, 1e-12), -np.inf)

    def twins(self, indices: np.ndarray, axis: int) -> np.ndarray:
        """On a grid, the indices near each one's mirror image: in the centre, then in the peak.

        The object's own peaks, ridges and nulls come in pairs, at k and at −k.
        """
        size = self.level.shape[axis]
        peak = np.unravel_index(self.level.argmax(), self.level.shape)[axis]
        sums = np.r_[size // 2 * 2, 2 * peak + np.array([0, -1, 1, -2, 2])]
        return (sums - indices[:, None]) % size

    @property
    def is_kspace(self) -> bool:
        return self.places is not None

    def turned(self) -> Self:
        return type(self)(
            self.kind,
            self.values.swapaxes(1, 2),
            self.measured.T,
            (self.names[1], self.names[0]),
            None if self.places is None else self.places.swapaxes(0, 1),
            not self.is_turned,
        )

    def directions(self) -> list[Self]:
        """The ways in which the lines can have been read out, as far as the mask tells."""
        if self.kind != "grid":
            return [self]
        both = [self, self.turned()]
        return [one for one in both if one._skips_whole_lines()] or both

    def _skips_whole_lines(self) -> bool:
        return bool(np.any(np.diff(np.flatnonzero(self.measured.any(axis=1))) > 1))

    def as_data(self, plane: np.ndarray) -> np.ndarray:
        """A (line, sample) array, laid out like the scan's data; and the other way round."""
        return plane.T if self.is_turned else plane

    def blanked(self, samples: np.ndarray) -> Self:
        """Zeros in place of bad samples, which are laid out like the scan's data.

        A line that loses most of its samples is unmeasured. Others stay whole, for the checks
        that need whole lines.
        """
        bad = self.as_data(samples)
        lost = 2 * bad.sum(axis=1, keepdims=True) > self.measured.sum(axis=1, keepdims=True)
        lost = lost | (2 * bad.sum(axis=0) > np.maximum(self.measured.sum(axis=0), 2))
        return replace(self, values=self.values * ~(bad | lost), measured=self.measured & ~lost)

    def pieces(self, length: int) -> np.ndarray:
        """Flat indices, (piece, length), that cut each line evenly about its middle."""
        lines, samples = self.measured.shape
        start = samples % length // 2
        indices = np.arange(lines * samples).reshape(lines, samples)
        return indices[:, start : start + samples // length * length].reshape(-1, length)

    def in_channels(self, channels: np.ndarray) -> str:
        """Names the one channel that holds a fault, if the scan has others."""
        distinct = np.unique(channels)
        return f" in channel {distinct[0]}" if len(distinct) == 1 < len(self.values) else ""


def readouts_of(scan: Scan) -> Readouts | None:
    """None for a kind of scan that the checks do not know."""
    values = scan.data / scan.rms
    if isinstance(scan, KSpace):
        places = np.stack(np.meshgrid(*map(offsets, scan.image_shape), indexing="ij"), axis=-1)
        values = values.reshape(-1, *scan.image_shape)
        return Readouts("grid", values, scan.plane_mask, ("row", "column"), places)
    if isinstance(scan, NonCartesianKSpace):
        measured = np.atleast_2d(scan.mask)
        places = scan.trajectory.reshape(*measured.shape, 2) * scan.image_shape
        values = values.reshape(-1, *measured.shape)
        return Readouts("path", values, measured, ("shot", "sample"), places)
    if isinstance(scan, RFSamples):
        return Readouts("samples", values[None], scan.mask, ("depth", "line")).turned()
    if isinstance(scan, RFProjections):
        return Readouts("projections", values[None], scan.mask, ("projection", "line")).turned()
    return None
