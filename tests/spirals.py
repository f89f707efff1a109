"""Small MRI scans, and the roughness model's matrices written out from its definition."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.linalg
from helpers import complex_normal, dense_matrix

import sparsescan as ss

SHAPE = (8, 7)
NOISE_VARIANCE = 0.01


@cache
def small_scan(kind):
    """A "plain" spiral, one with "fmri" maps or "coils", a "grid", or a "grid of coils"."""
    rng = np.random.default_rng(1)
    truth = complex_normal(rng, SHAPE).cumsum(axis=0).cumsum(axis=1) / 4
    maps = 1 + complex_normal(rng, (2, *SHAPE)) / 2
    if kind.startswith("grid"):
        mask = rng.random(SHAPE) < 0.6
        mask[4, 3] = True
        scan = ss.KSpace(np.ones(SHAPE), mask, noise_covariance=NOISE_VARIANCE)
        if kind == "grid of coils":
            covariance = NOISE_VARIANCE * np.array([[1.5, 0.4j], [-0.4j, 0.5]])
            scan = ss.KSpace(maps, mask, sensitivities=maps, noise_covariance=covariance)
    else:
        path = ss.scans.spiral_trajectory(8, shots=2, samples=36)
        scan = ss.NonCartesianKSpace(np.ones(path.shape[:-1]), path, SHAPE)
    if kind == "fmri":
        times = np.linspace(0.01, 0.03, 36)
        rates = 30 * rng.random(SHAPE) + 2j * np.pi * rng.uniform(-20, 40, SHAPE)
        weights = 50 * maps[0] * (np.arange(SHAPE[1]) > 0)
        scan = replace(scan, times=times, rate_map=rates, weights=weights, sample_weights=times)
    if kind == "coils":
        scan = replace(scan, data=np.ones((2, *scan.data.shape)), sensitivities=maps)
    data = scan.predict(truth) + scan.draw_noise(rng, NOISE_VARIANCE)
    return replace(scan, data=data, truth=truth)


def explicit_matrix(scan):
    """A non-Cartesian scan's operator, term by term."""

    def flat(values, default):
        return default if values is None else values.reshape(-1)

    places = np.argwhere(np.ones(scan.shape)) - np.array(scan.shape) // 2
    waves = np.exp(-2j * np.pi * scan.trajectory.reshape(-1, 2) @ places.T) / len(places) ** 0.5
    decay = np.exp(-np.outer(flat(scan.times, 0), flat(scan.rate_map, 0)))
    matrix = waves * decay * np.outer(flat(scan.sample_weights, 1), flat(scan.weights, 1))
    if scan.sensitivities is None:
        return matrix
    return np.vstack([matrix * coil.ravel() for coil in scan.sensitivities])


def stacked_problem(scan):
    """Olafsson's real A_S and y_S, with white noise, and CᵀC."""
    if isinstance(scan, ss.KSpace):
        white = np.linalg.inv(np.linalg.cholesky(scan.noise_covariance / scan.noise_variance))

        def measured(kspace):
            return (white @ kspace.reshape(len(white), *scan.image_shape)[:, scan.mask]).ravel()

        matrix = dense_matrix(lambda image: measured(scan.predict(image)), scan.image_shape)
        data = measured(scan.data)
    else:
        matrix, data = explicit_matrix(scan), scan.data.ravel()
    steps = dense_matrix(lambda x: [np.roll(x, 1, 0) - x, np.roll(x, 1, 1) - x], scan.image_shape)
    stacked = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return stacked, np.concatenate([data.real, data.imag]), steps.T @ steps


def penalised(matrix, bend, weights):
    return matrix.T @ matrix + scipy.linalg.block_diag(weights[0] * bend, weights[1] * bend)


def unstacked(vector, shape=SHAPE):
    real, imag = vector.reshape(2, *shape)
    return real + 1j * imag
