"""The noise and the smooth phase of a scan sampled along a trajectory."""

import numpy as np
import scipy.spatial

from sparsescan.linalg.fourier import offsets, to_image, to_kspace
from sparsescan.operators.nufft import NonCartesianOperator
from sparsescan.scans.calibration.centre import hann_window
from sparsescan.scans.calibration.noise import quietest_covariance, sample_covariance

_CENTRAL_SAMPLES = 500


def trajectory_noise_covariance(operator: NonCartesianOperator, data: np.ndarray) -> np.ndarray:
    """Covariance between coils of each noise component, from (coil, sample) data.

    Signal can only add, so the quieter of two places is taken: the outermost samples, and the
    mixtures of the crowded central ones to which an image can add the least.
    """
    temporal = operator.temporal.reshape(len(operator.temporal), -1)
    measured = np.flatnonzero(temporal.any(axis=0))
    order = measured[np.argsort(np.linalg.norm(operator.points[measured], axis=1))]
    candidates = [sample_covariance(data[:, order[-max(1, len(order) // 10) :]])]
    central = order[:_CENTRAL_SAMPLES]
    segments = temporal[:, central].T * np.linalg.norm(operator.spatial, axis=(1, 2))
    overlaps = segments @ segments.conj().T
    for places, size in zip(operator.points[central].T, operator.spatial.shape[1:], strict=True):
        waves = np.exp(-2j * np.pi * np.outer(places, offsets(size)))
        overlaps *= waves @ waves.conj().T
    spare = np.linalg.eigh(overlaps)[1][:, : max(1, len(central) // 5)]
    candidates.append(sample_covariance(data[:, central] @ spare.conj()))
    return quietest_covariance(candidates, data[:, measured])


def trajectory_phase(image: np.ndarray, points: np.ndarray) -> np.ndarray:
    """exp(i phase) of a gridded image, from as far out in k-space as the samples leave no gap."""
    cells = np.stack(np.meshgrid(*map(offsets, image.shape), indexing="ij"), axis=-1)
    radius, most = np.abs(cells).max(axis=-1), max(2, min(32, min(image.shape) // 8))
    near = radius <= most
    gaps = scipy.spatial.KDTree(points * image.shape).query(cells[near])[0] > 1
    reach = max(2, radius[near][gaps].min(initial=most))
    low = to_image(to_kspace(image) * hann_window(image.shape, (reach, reach)))
    return np.exp(1j * np.angle(low))
