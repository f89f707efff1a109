"""Calibration without a fully sampled Cartesian centre, and of an object that folds over."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.ndimage
import scipy.stats
from helpers import complex_normal
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import encoding, lines_of, sampled, spokes, write_h5, write_ismrmrd

import sparsescan as ss
from sparsescan.linalg.fourier import to_image, to_kspace
from sparsescan.scans.calibration.folding import smooth_phase

KSPACE = ss.scans.simulate_head(32, coils=4).data
IMAGES = to_image(KSPACE)
MIXING = 0.02 * np.array([[1, 0, 0, 0], [0.8j, 1, 0, 0], [0, 0.5, 2, 0], [0, 0, 0, 0.5]])
MAPS = ss.KSpace(KSPACE).calibrated().sensitivities
PATH = spokes(48, 64)


def unexplained(maps, images=IMAGES):
    rest = images - maps * np.sum(maps.conj() * images, axis=0)
    return np.linalg.norm(rest) / np.linalg.norm(images)


@pytest.fixture(scope="module")
def radial():
    pytest.importorskip("jax_finufft")
    noise = np.tensordot(MIXING, complex_normal(np.random.default_rng(0), (4, 48, 64)), 1)
    return ss.NonCartesianKSpace(sampled(IMAGES, PATH) + noise, PATH, (32, 32))


def test_maps_and_noise_come_from_the_trajectory_s_centre(radial):
    scan = radial.calibrated()
    assert set(scan.estimated) == {"sensitivities", "noise_covariance"}
    assert unexplained(scan.sensitivities) < 1.2 * unexplained(MAPS)
    assert_allclose(scan.noise_covariance, MIXING @ MIXING.conj().T, atol=0.15 * 0.04**2)
    assert scan.without(scan.units() == 3).sensitivities is None


def test_correlated_noise_is_drawn_whitened_and_scored_alike(radial):
    covariance, maps = MIXING @ MIXING.conj().T, radial.calibrated().sensitivities
    variance = np.diag(covariance).real.mean()
    known = replace(radial, sensitivities=maps, noise_covariance=covariance)
    noise = known.draw_noise(np.random.default_rng(1), variance)
    scan = ss.NonCartesianKSpace(
        noise, PATH, (32, 32), sensitivities=maps, noise_covariance=covariance
    )
    white = scan.white_data().reshape(4, -1)
    assert_allclose(white @ white.conj().T / (2 * variance * white.shape[1]), np.eye(4), atol=0.06)
    real = np.block([[covariance.real, -covariance.imag], [covariance.imag, covariance.real]])
    expected = scipy.stats.multivariate_normal(cov=real).logpdf(np.r_[noise.real, noise.imag].T)
    assert_allclose(
        scan.log_likelihood(np.zeros((32, 32)), variance).sum(axis=0), expected.T, rtol=1e-6
    )
    assert_allclose(scan.noise_power(variance).ravel(), 2 * np.diag(covariance).real)


def drifting(scan, size):
    """The phase turns from shot to shot, as it does on the way to a steady state."""
    return replace(scan, data=scan.data * np.exp(1j * size * np.linspace(-1, 1, 48)[:, None] ** 3))


def test_what_shots_disagree_by_is_drawn_whitened_and_scored_as_noise(radial, double_precision):
    assert not any("disagree" in note for note in radial.problem()._notes)
    scan = replace(drifting(radial, 0.12), noise_covariance=MIXING @ MIXING.conj().T).calibrated()
    problem, power = scan.problem(remove_phase=False), scan.noise_power(1.0)
    assert any("disagree" in note for note in problem._notes)
    assert scan.problems() == ()
    assert power[0, :, 32].min() > 10 * power[0, :, 0].max()
    noise = scan.draw_noise(np.random.default_rng(1), 1.0)
    assert abs(np.mean(np.abs(noise) ** 2 / power) - 1) < 5 / np.sqrt(noise.size)

    site = np.random.default_rng(2).normal(size=problem.shape)
    seen = problem.operator.forward(site)
    normal = problem.operator.adjoint(seen)
    assert_allclose(problem.operator.normal(site), normal, atol=1e-4 * np.abs(normal).max())
    gain = np.sum(np.abs(problem.data) ** 2 - np.abs(problem.data - seen) ** 2) / 2
    there, blank = (
        scan.log_likelihood(image, problem.scale**2).sum()
        for image in (problem.to_image(site), np.zeros((32, 32)))
    )
    assert_allclose(there - blank, gain, rtol=1e-5)


def test_shots_that_disagree_widely_are_a_problem(radial):
    assert "shots disagree" in drifting(radial, 1.0).problems()[0]


def test_a_drift_does_not_pile_up_at_the_image_s_edge():
    pytest.importorskip("jax_finufft")
    image, path = np.zeros((32, 32)), spokes(48, 32)
    image[10:22, 6:26] = 1
    image = scipy.ndimage.gaussian_filter(image, 1.0)  # so that the outer samples show the noise
    data = sampled(image[None], path)[0] + 0.003 * complex_normal(
        np.random.default_rng(0), (48, 32)
    )
    scan = drifting(ss.NonCartesianKSpace(data, path, (32, 32)), 0.1)
    fit = ss.fit(scan, "lorentzian-patches", method="map", progress=False)
    assert fit.summary().loc["noise_variance", "mode"] < 2 * 0.003**2
    assert np.abs(fit.map[[0, -1]]).max() < 0.03


def test_undersampling_keeps_evenly_spread_shots(radial):
    scan = radial.undersample(0.25, seed=3)
    kept = np.flatnonzero(scan.mask.all(axis=1))
    assert len(kept) == 12
    assert np.diff(np.r_[kept, kept[0] + 48]).max() <= 6
    with pytest.raises(ValueError, match="only a full scan"):
        scan.undersample(0.5)


@pytest.mark.parametrize("units", [1, 1e-12])
def test_the_truth_of_an_undersampled_trajectory_is_free_of_gridding_s_haze(units):
    pytest.importorskip("jax_finufft")
    image, path = np.zeros((32, 32)), spokes(64, 32)
    image[16:28, 6:26] = units
    image = scipy.ndimage.gaussian_filter(image, 1.0)
    full = ss.NonCartesianKSpace(sampled(MAPS * image, path), path, (32, 32), sensitivities=MAPS)
    errors = [
        ss.metrics.nrmse(one, image) for one in (full.undersample(0.5).truth, full.direct_image())
    ]
    assert errors[0] < errors[1] / 3


def test_a_trajectory_with_a_hole_in_its_centre_needs_maps(radial):
    ring = ss.NonCartesianKSpace(radial.data[..., :26], PATH[:, :26], (32, 32))
    with pytest.raises(ValueError, match=r"gaps in the centre.*sensitivities"):
        ring.calibrated()


@pytest.mark.parametrize("source", ["frames", "reference"])
def test_a_raw_frame_of_few_spokes_borrows_its_maps(tmp_path, radial, source):
    lines = [
        {"data": radial.data[:, n], "traj": PATH[n, :, ::-1], "repetition": n % 12}
        for n in range(0, 48, 1 if source == "frames" else 12)
    ]
    noise = MIXING @ complex_normal(np.random.default_rng(2), (4, 2048))
    lines.append({"data": noise, "flags": ["NOISE_MEASUREMENT"]})
    if source == "reference":
        lines += lines_of(
            KSPACE[:, 8:24, 8:24], flags=["PARALLEL_CALIBRATION"], encoding_space_ref=1
        )
    write_ismrmrd(
        tmp_path / "a.h5", lines, (32, 32), path_name="radial", after=encoding((16, 16), pixel=10)
    )
    scan = ss.read(tmp_path / "a.h5")
    assert scan.data.shape == (4, 4, 64)
    assert unexplained(scan.sensitivities) < 1.2 * unexplained(MAPS)
    assert_allclose(scan.noise_covariance, MIXING @ MIXING.conj().T, atol=0.15 * 0.04**2)


def test_the_phase_of_a_scan_without_a_centre():
    maps, even = MAPS, np.arange(32) % 2 == 0
    mask = np.repeat(even[:, None], 32, axis=1)
    image = np.sum(maps.conj() * IMAGES, axis=0)
    phase = smooth_phase(maps, KSPACE * mask, mask, 1e-6)
    assert np.linalg.norm((image / phase).imag) < 0.15 * np.linalg.norm(image)
    assert not ss.KSpace(KSPACE, even, sensitivities=maps).calibration_region().any()


def test_an_object_that_folds_over_gets_maps_for_both_layers(monkeypatch):
    head = to_image(ss.scans.simulate_head(64, noise=0.002).data[:, 16:48])
    depth = np.linspace(-1, 1, 64)[:, None] - np.linspace(-1, 1, 8)[:, None, None]
    full = to_kspace(
        head * np.exp(-2 * depth**2 + 2j * depth * np.linspace(-1, 1, 8)[:, None, None])
    )[:, ::2]
    rows = (np.arange(32) % 2 == 0) | (np.abs(np.arange(32) - 16) <= 7)
    both = ss.KSpace(full, rows).calibrated().sensitivities
    monkeypatch.setattr("sparsescan.scans.calibration.folding._HOLDS", 2)
    first = ss.KSpace(full, rows).calibrated().sensitivities
    assert unexplained(both, to_image(full)) < 0.6 * unexplained(first, to_image(full))
    assert_array_equal(MAPS, ss.KSpace(KSPACE).calibrated().sensitivities)


def test_fastmri_is_undersampled_by_whole_readouts(tmp_path):
    write_h5(tmp_path / "knee.h5", np.stack([KSPACE] * 2), "kspace")
    mask = ss.read(tmp_path / "knee.h5").undersample(0.5).mask
    assert_array_equal(mask, np.tile(ss.scans.variable_density_rows(32, 0.5), (32, 1)))
    assert_array_equal(ss.read(tmp_path / "knee.h5", mask=mask[0]).mask, mask)


def test_a_real_radial_scan(data_folder):
    for module in ("jax_finufft", "twixtools", "pypulseq"):
        pytest.importorskip(module)
    scan = ss.read(data_folder / "mri/radial_4coil.dat")
    assert (scan.data.shape, scan.shape) == ((4, 256, 256), (256, 256))
    angles = np.unwrap(np.arctan2(*(scan.trajectory[:, -1] - scan.trajectory[:, 0]).T))
    assert_allclose(angles, np.pi * np.arange(256) / 256, atol=1e-3)


def test_a_fit_of_many_coils_without_maps_keeps_the_data_s_scale(radial):
    model = ss.models.Roughness(1e-3, 1e-3, noise_variance=1e-3)
    fit = ss.fit(radial, model, method="map", num_samples=2, progress=False)
    noise = np.linalg.norm(radial.data - sampled(IMAGES, PATH))
    assert np.linalg.norm(fit.predict() - radial.data) < 1.2 * noise
