"""The noise and the smooth phase of a scan sampled along a trajectory."""

from typing import NamedTuple, Self

import numpy as np
import scipy.spatial

from sparsescan.linalg.fourier import offsets, to_image, to_kspace
from sparsescan.operators.nufft import NonCartesianOperator
from sparsescan.scans.calibration.centre import hann_window
from sparsescan.scans.calibration.noise import quietest_covariance, sample_covariance

_CENTRAL_SAMPLES = 500
# An image hardly reaches a mixture whose strength is below this share of one sample's.
_UNREACHED, _FEWEST_UNREACHED = 1e-3, 50
_SMALLEST_DISAGREEMENT, _PLAIN_EXCESS = 0.005, 2.0


class Crowd(NamedTuple):
    """The measured samples from the centre outwards, and mixtures of the crowded `central` ones.

    `mixtures` are orthonormal columns, ordered by the `strengths` with which images add to them.
    """

    order: np.ndarray
    strengths: np.ndarray
    mixtures: np.ndarray

    @classmethod
    def of(cls, operator: NonCartesianOperator) -> Self:
        temporal = operator.temporal.reshape(len(operator.temporal), -1)
        measured = np.flatnonzero(temporal.any(axis=0))
        order = measured[np.argsort(np.linalg.norm(operator.points[measured], axis=1))]
        central = order[:_CENTRAL_SAMPLES]
        pixels = operator.spatial.reshape(len(temporal), -1)
        segments = temporal[:, central].T * np.linalg.norm(pixels, axis=1)
        overlaps = segments @ segments.conj().T
        shape = operator.spatial.shape[1:]
        for places, size in zip(operator.points[central].T, shape, strict=True):
            waves = np.exp(-2j * np.pi * np.outer(places, offsets(size)))
            overlaps *= waves @ waves.conj().T
        return cls(order, *np.linalg.eigh(overlaps))

    @property
    def central(self) -> np.ndarray:
        return self.order[:_CENTRAL_SAMPLES]

    def noise_covariance(self, data: np.ndarray) -> np.ndarray:
        """Covariance between coils of each noise component, from (coil, sample) data.

        Signal can only add, so the quieter of two places is taken: the outermost samples, and the
        mixtures to which an image can add the least.
        """
        outer = data[:, self.order[-max(1, len(self.order) // 10) :]]
        spare = data[:, self.central] @ self.mixtures[:, : max(1, len(self.central) // 5)].conj()
        candidates = [sample_covariance(outer), sample_covariance(spare)]
        return quietest_covariance(candidates, data[:, np.sort(self.order)])

    def disagreement(self, data: np.ndarray, variance: float) -> float:
        """The share of the central signal that no image can give, or 0 if that is not plain."""
        leaks = self.strengths / self.strengths.mean()
        spare, leaks = self.mixtures[:, leaks < _UNREACHED], leaks[leaks < _UNREACHED]
        if spare.shape[1] < _FEWEST_UNREACHED:
            return 0.0
        values = data[:, self.central]
        left = np.mean(np.abs(values @ spare.conj()) ** 2)
        expected = 2 * variance + leaks.mean() * np.mean(np.abs(values) ** 2)
        if not left > _PLAIN_EXCESS * expected:
            return 0.0
        signal = np.mean(np.abs(values) ** 2 @ np.abs(spare) ** 2)
        share = float(np.sqrt((left - expected) / signal))
        return share * (share > _SMALLEST_DISAGREEMENT)


def radial_power(cells: np.ndarray, data: np.ndarray, used: np.ndarray) -> np.ndarray:
    """At each (sample, 2) place, the mean power of the `used` samples as far from the centre."""
    radius = np.linalg.norm(cells, axis=1)
    rings = np.unique(radius[used].round(), return_inverse=True)[1]
    radii, powers = (
        np.bincount(rings, values[used]) / np.bincount(rings)
        for values in (radius, np.mean(np.abs(data) ** 2, axis=0))
    )
    return np.interp(radius, radii, powers)


def trajectory_phase(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """exp(i phase) of a gridded image, from as far out in k-space as the samples leave no gap."""
    cells = np.stack(np.meshgrid(*map(offsets, image.shape), indexing="ij"), axis=-1)
    radius, most = np.abs(cells).max(axis=-1), max(2, min(32, min(image.shape) // 8))
    near = radius <= most
    gaps = scipy.spatial.KDTree(points * image.shape).query(cells[near])[0] > 1
    reach = max(2, radius[near][gaps].min(initial=most))
    low = to_image(to_kspace(image) * hann_window(image.shape, (reach, reach)))
    return np.exp(1j * np.angle(low))
