import numpy as np
import pytest
import scipy.optimize
import scipy.stats

import sparsescan as ss
from sparsescan.baselines import reconstruct
from sparsescan.baselines.echoes import characteristic_exponent


@pytest.fixture(scope="module")
def spikes():
    rng = np.random.default_rng(0)
    image = np.zeros((100, 4))
    for line in image.T[:3]:  # the last line is dead
        line[rng.choice(100, 5, replace=False)] = (
            1e-5 * rng.choice([-1, 1], 5) * rng.uniform(1, 2, 5)
        )
    matrix = rng.normal(size=(40, 100))
    return ss.RFProjections(matrix @ image, matrix, truth=image)


@pytest.mark.parametrize("name", ["omp", "basis-pursuit", "irls-prior"])
def test_sparse_echoes_are_recovered(spikes, name):
    result = reconstruct(spikes, name)
    assert result.converged
    assert ss.metrics.nrmse(result.image, spikes.truth) < 0.01


def test_an_offset_is_removed_and_put_back():
    rf = ss.scans.simulate_vessel(64, 32, scatterers=800).data
    matrix, offset = ss.scans.projection_matrix(64, 0.5), 10 * rf.std()
    plain, moved = (
        reconstruct(ss.RFProjections(matrix @ image, matrix, truth=image), "irls-prior").image
        for image in (rf, rf + offset)
    )
    assert ss.metrics.nrmse(moved - offset, rf) < 1.1 * ss.metrics.nrmse(plain, rf)


def test_basis_pursuit_solves_the_linear_programme():
    rng = np.random.default_rng(1)
    matrix, data = rng.normal(size=(10, 30)), rng.normal(size=10)
    best = scipy.optimize.linprog(np.ones(60), A_eq=np.hstack([matrix, -matrix]), b_eq=data).fun
    image = reconstruct(ss.RFProjections(data, matrix), "basis-pursuit", tolerance=1e-7).image
    assert np.abs(image).sum() == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("alpha", [0.7, 1.3])
def test_the_characteristic_exponent_is_estimated(alpha):
    values = scipy.stats.levy_stable.rvs(alpha, 0, size=40_000, random_state=0)
    assert characteristic_exponent(values) == pytest.approx(alpha, rel=0.05)


def test_alpha_stable_irls_beats_back_projection_on_heavy_tails():
    image = scipy.stats.levy_stable.rvs(0.8, 0, size=(100, 20), random_state=0)
    matrix = ss.scans.projection_matrix(100, 0.5)
    scan = ss.RFProjections(matrix @ image, matrix)
    direct = reconstruct(scan, "direct").image
    np.testing.assert_allclose(direct, matrix.T @ scan.data, atol=1e-6)
    assert ss.metrics.nrmse(reconstruct(scan, "sas-irls").image, image) < 0.5 * ss.metrics.nrmse(
        direct, image
    )


@pytest.mark.parametrize("part", [np.real, np.asarray])
def test_reweighting_removes_the_bias_of_plain_l1(part):
    spectrum = np.zeros((15, 16), complex)
    spectrum[[2, 3, 5], [1, 4, 9]] = [10, 6j, 8]
    rf = part(np.fft.ifft2(spectrum, norm="ortho"))
    scan = ss.RFSamples(rf, ss.scans.uniform_samples(rf.shape, 0.4))
    plain, reweighted = (
        ss.metrics.nrmse(reconstruct(scan, "reweighted-l1", rounds=n).image, rf) for n in (1, 3)
    )
    assert reweighted < 0.7 * plain < 0.05


def test_stopping_short_and_bad_requests_are_reported(spikes):
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        assert not reconstruct(spikes, "basis-pursuit", max_iterations=2).converged
    for name, options, cause in (
        ("lasso", {}, "unknown"),
        ("reweighted-l1", {}, "takes RFSamples"),
        ("omp", {"k": 1}, "no option"),
    ):
        with pytest.raises(ValueError, match=cause):
            reconstruct(spikes, name, **options)
