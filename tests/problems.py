"""A tiny scan of every kind, and a filter field's matrices written out from their definitions."""

from dataclasses import replace
from functools import cache
from unittest import mock

import jax
import numpy as np
import scipy.ndimage
from helpers import complex_normal, dense_matrix
from spirals import small_scan

import sparsescan as ss
from sparsescan.scans import refinement

# The "plain" spiral has an even gain, and so needs no solve.
KINDS = [
    "rows",
    "columns",
    "coils",
    "spiral",
    "fmri",
    "rf",
    "iq",
    "projections",
    "plain",
    "blurred",
]
# The "mixed" frames are undersampled along different axes, and so are laid out differently.
SERIES = ["series of coils", "series of rows", "series of rf", "series of spirals", "mixed series"]
REFINED = ["refined rows", "refined columns", "refined coils", "refined series of coils"]


def series_of(kind):
    """Each frame has its own mask; those of coils differ in their maps and their noise too."""
    if kind == "mixed series":
        return ss.Series([scan_of("rows"), scan_of("columns")])
    if kind == "series of spirals":
        scan = scan_of("plain")
        return ss.Series([scan, replace(scan, trajectory=0.9 * scan.trajectory[..., ::-1])])
    rng, frames = np.random.default_rng(4), []
    for index in range(5 if kind == "series of rf" else 3):
        (data, maps), mask = complex_normal(rng, (2, 2, 5, 4)), rng.random((5, 4)) < 0.5
        if kind == "series of rf":
            frames.append(ss.RFSamples(data[0].real, mask))
        elif kind == "series of rows":
            frames.append(ss.KSpace(data[0], [index == 0, 1, 1, 1, index == 1], noise_covariance=1))
        else:
            mask[1:4, 1:], noise = True, (1 + index) * np.eye(2)
            frames.append(ss.KSpace(data, mask, sensitivities=maps / 2, noise_covariance=noise))
    return ss.Series(frames)


@cache
def scan_of(kind):
    kind = kind.removeprefix("refined ")
    if kind in SERIES:
        return series_of(kind)
    rng = np.random.default_rng(3)
    data, maps = complex_normal(rng, (2, 2, 5, 6))
    mask = rng.random((5, 6)) < 0.5
    if kind in ("spiral", "fmri", "plain"):
        return small_scan("coils" if kind == "spiral" else kind)
    if kind == "projections":
        return ss.RFProjections(rng.normal(size=(3, 4)), rng.normal(size=(3, 6)))
    if kind in ("rf", "iq"):
        return ss.RFSamples(data[0] if kind == "iq" else data[0].real, mask)
    if kind == "coils":
        mask[1:4, 2:5] = True
        return ss.KSpace(data, mask, sensitivities=maps / 2, noise_covariance=np.eye(2))
    lines = [[0, 1, 1, 1, 1, 0]] * 5 if kind == "columns" else [0, 1, 1, 1, 0]
    return ss.KSpace(data[0], lines, noise_covariance=1.0)


def problem_of(kind):
    if kind in REFINED:
        with mock.patch.object(refinement, "estimate_blur", return_value=0.4):
            return scan_of(kind)._refined_problem(is_required=True)
    problem = scan_of(kind).problem()
    if kind != "blurred":
        return problem
    return replace(problem, operator=problem.operator @ (lambda u: u + 0.5 * u[:, ::-1]))


def real_values(values, measured):
    values = np.asarray(values)[np.broadcast_to(measured, np.shape(values))]
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def operator_matrix(problem):
    forward = jax.jit(problem.operator.forward)

    def measure(site):
        return real_values(forward(site), problem.operator.measured)

    return dense_matrix(measure, problem.shape)


def convolution_matrix(taps, shape):
    return dense_matrix(lambda u: scipy.ndimage.convolve(u, taps, mode="wrap"), shape)
