"""For a Gaussian field and a convolution, the variational bound is the evidence itself."""

import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.ndimage
import scipy.optimize
from helpers import complex_normal
from problems import convolution_matrix, operator_matrix, real_values

import sparsescan as ss
from sparsescan.inference.optimise import variational
from sparsescan.linalg.fourier import to_kspace
from sparsescan.models import FilterField, Measurements, filters, potentials

SHAPE = 16, 14


def smooth_field(problem):
    widths = numpyro.sample("widths", dist.LogNormal(-4, 2).expand(problem.shape[:-2] or (1,)))
    noise = numpyro.sample("noise_variance", dist.LogNormal(-8, 3))
    field = FilterField(problem.shape, filters.dct(2), potentials.Gaussian(), widths)
    samples = Measurements(problem.operator, numpyro.sample("image", field), noise)
    numpyro.sample("samples", samples, obs=problem.data)


def scan_of(kind):
    rng = np.random.default_rng(0)
    field, noise = complex_normal(rng, (2, *SHAPE))
    field = scipy.ndimage.gaussian_filter(3 * field.real + 1j * field.imag, 1, mode="wrap")
    if kind == "real":
        return ss.RFSamples((field + 0.3 * noise).real)
    # The offset keeps the phase map flat, and the rows are not symmetric.
    rows = ~np.isin(np.arange(SHAPE[0]), [1, 2, 4, 15])
    return ss.KSpace(to_kspace(40 + field + 0.3 * noise), rows, noise_covariance=0.05)


def dense_log_evidence(problem):
    matrix, data = operator_matrix(problem), real_values(problem.data, problem.operator.measured)
    shape = problem.shape[-2:]
    maps = [convolution_matrix(taps, shape) for (taps,) in filters.dct(2)]
    roughness = sum(one.T @ one for one in maps) / len(maps)

    def at(logs):
        prior, noise = np.kron(np.diag(np.exp(-2 * logs[:-1])), roughness), np.exp(logs[-1])
        precision, source = prior + matrix.T @ matrix / noise, matrix.T @ data / noise
        misfit = data @ data / noise - source @ np.linalg.solve(precision, source)
        volumes = 2 * (np.prod(shape) - 1) * logs[:-1].sum() + len(data) * logs[-1]
        hyperprior = np.sum(((logs[:-1] + 4) / 2) ** 2) + ((logs[-1] + 8) / 3) ** 2
        return -(misfit + volumes + np.linalg.slogdet(precision)[1] + hyperprior) / 2

    return at


@pytest.mark.parametrize("kind", ["real", "complex"])
def test_a_map_fit_maximises_the_dense_evidence(kind, double_precision):
    scan = scan_of(kind)
    problem, fit = scan.problem(), ss.fit(scan, smooth_field, method="map")
    found = fit.idata["constant_data"]
    logs = np.log([*np.ravel(found["widths"]), float(found["noise_variance"]) / problem.scale**2])
    evidence = dense_log_evidence(problem)
    best = scipy.optimize.minimize(lambda logs: -evidence(logs), logs, method="Nelder-Mead")
    assert fit.diagnose().converged
    # Half a nat is one posterior standard deviation.
    assert -best.fun - evidence(logs) < 0.5


def test_rounds_that_run_out_show_in_the_verdict(monkeypatch):
    monkeypatch.setattr(variational, "_MOST_ROUNDS", 2)
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        ss.fit(scan_of("real"), smooth_field, method="map")
