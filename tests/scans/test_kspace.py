import numpy as np
import pytest
from helpers import assert_adjoint, complex_normal, dense_matrix
from hypothesis import given
from hypothesis import strategies as st

import sparsescan as ss
from sparsescan.linalg.fourier import to_image, to_kspace
from sparsescan.scans.calibration.folding import smooth_phase
from sparsescan.scans.calibration.noise import _mean_under_roll_off, estimate_noise_profile

SHAPES = [(6, 6), (5, 7), (8, 3)]


def centred_dft(size):
    offsets = np.arange(size) - size // 2
    return np.exp(-2j * np.pi * np.outer(offsets, offsets) / size) / np.sqrt(size)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_operator_is_the_masked_centred_dft(shape, double_precision):
    rng = np.random.default_rng(0)
    mask = rng.random(shape) < 0.6
    operator = ss.KSpace(complex_normal(rng, shape), mask).operator()
    expected = mask.reshape(-1, 1) * np.kron(*map(centred_dft, shape))
    np.testing.assert_allclose(dense_matrix(operator.forward, shape, complex), expected, atol=1e-12)
    np.testing.assert_allclose(
        dense_matrix(operator.adjoint, shape, complex), expected.conj().T, atol=1e-12
    )


def test_the_coil_operator_has_its_adjoint(double_precision):
    rng = np.random.default_rng(1)
    data, maps = complex_normal(rng, (2, 3, 5, 7))
    scan = ss.KSpace(data, rng.random((5, 7)) < 0.5, sensitivities=maps)
    assert_adjoint(scan.operator(), complex_normal(rng, (5, 7)), data)


@given(st.integers(16, 300), st.floats(0.25, 1), st.integers(0, 100))
def test_row_patterns_keep_their_share_and_a_full_centre(rows, share, seed):
    mask = ss.scans.variable_density_rows(rows, share, seed=seed)
    assert mask.sum() == round(share * rows)
    assert mask[rows // 2 - 1 : rows // 2 + 2].all()


def test_point_patterns_thin_out_from_the_centre():
    mask = ss.scans.variable_density_points((63, 80), 0.2, centre=4)
    assert mask.sum() == round(0.2 * 63 * 80)
    assert mask[27:36, 36:45].all()
    assert mask[20:27, 30:50].mean() > 2 * mask[:10].mean()


def test_unmeasured_values_are_never_read():
    full = ss.scans.simulate_head(16).data
    rows = ss.scans.variable_density_rows(16, 0.5)
    scan = ss.KSpace(np.where(rows[:, None], full, np.nan), rows)
    np.testing.assert_array_equal(scan.data, full * rows[:, None])


@pytest.mark.parametrize(
    ("data", "mask", "cause"),
    [
        (np.full((4, 4), np.nan), None, "NaN or infinite"),
        (np.full((4, 4), np.inf), None, "NaN or infinite"),
        (np.ones((4, 4)), np.ones(5), "mask has shape"),
        (np.ones((4, 4)), np.zeros(4), "mask is empty"),
        (np.ones((4, 4)), np.arange(4), "booleans"),
        (np.zeros((4, 4)), None, "all zero"),
        (np.ones(4), None, "must have shape"),
        ([["a", "b"]], None, "numbers"),
    ],
)
def test_bad_scans_name_their_cause(data, mask, cause):
    with pytest.raises(ValueError, match=cause):
        ss.KSpace(data, mask)


def test_the_noise_estimate_is_near_the_simulated_noise():
    scan = ss.scans.simulate_head(noise=0.02).undersample(0.43)
    assert np.sqrt(scan.noise_variance) == pytest.approx(0.02, rel=0.1)


@pytest.fixture(scope="module")
def correlated_coils():
    """Four coils whose noise is mixed, with that noise's covariance."""
    rng = np.random.default_rng(3)
    clean = ss.scans.simulate_head(64, coils=4, noise=0).data
    root = 0.01 * (np.diag([1, 2, 3, 1.5]) + 0.4 * complex_normal(rng, (4, 4)))
    return clean, np.tensordot(root, complex_normal(rng, clean.shape), 1), root @ root.conj().T


def test_whitening_makes_the_noise_independent(correlated_coils):
    _, noise, covariance = correlated_coils
    scan = ss.KSpace(noise, noise_covariance=covariance, sensitivities=np.ones(noise.shape))
    white = scan.whitened()[1].reshape(4, -1)
    found = white @ white.conj().T / (2 * white.shape[1] * scan.noise_variance)
    np.testing.assert_allclose(found, np.eye(4), atol=5 / np.sqrt(white.shape[1]))


def rolled_off(size):
    """A noise profile that falls to a tenth at the readout's ends."""
    profile = 1 / (1 + 9 * np.linspace(-1, 1, size) ** 8)
    return profile / profile.mean()


@pytest.mark.parametrize("transposed", [False, True])
def test_the_roll_off_of_the_noise_is_found_along_the_readout(transposed):
    clean, profile = ss.scans.simulate_head(128, coils=8, noise=0).data, rolled_off(128)
    noise = complex_normal(np.random.default_rng(0), clean.shape) * np.sqrt(profile)
    mask = np.tile(ss.scans.variable_density_rows(128, 0.4)[:, None], 128)
    data = clean + 0.02 * to_kspace(noise)
    scan = ss.KSpace(data.swapaxes(1, 2), mask.T) if transposed else ss.KSpace(data, mask)
    found = scan.calibrated()
    assert found.noise_profile.shape == ((128, 1) if transposed else (128,))
    assert np.abs(found.noise_profile.ravel() - profile).mean() < 0.06
    assert np.sqrt(found.noise_variance) == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("coils", [2, 4, 8])
@pytest.mark.parametrize("noise", [0, 1e-4, 1e-3, 3e-3, 0.02])
@pytest.mark.parametrize("share", [0.4, 1])
def test_signal_is_not_taken_for_a_roll_off(coils, noise, share):
    scan = ss.scans.simulate_head(64, coils=coils, noise=noise).undersample(share)
    assert (estimate_noise_profile(scan.data, scan.plane_mask) == 1).all()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("share", [0.3, 0.5])
def test_one_coils_noise_is_its_mean_under_a_roll_off(transposed, share):
    """The quietest patches hold a third of the mean."""
    clean = ss.scans.simulate_head(256, noise=0).data
    noise = complex_normal(np.random.default_rng(0), clean.shape) * np.sqrt(rolled_off(256))
    mask = np.tile(ss.scans.variable_density_rows(256, share)[:, None], 256)
    data = clean + 0.04 * to_kspace(noise)
    scan = ss.KSpace(data.T, mask.T) if transposed else ss.KSpace(data, mask)
    assert np.sqrt(scan.noise_variance) == pytest.approx(0.04, rel=0.1)


@pytest.mark.parametrize("noise", [0, 1e-4, 1e-3, 3e-3, 0.02, 0.1])
@pytest.mark.parametrize("share", [0.3, 1])
def test_one_coils_signal_is_not_taken_for_a_roll_off(noise, share):
    scan = ss.scans.simulate_head(128, noise=noise).undersample(share)
    assert _mean_under_roll_off(scan.data[None], scan.plane_mask) == 0


@pytest.mark.parametrize("name", ["tubes_gre_3T", "grid_gre_7T"])
def test_a_real_scans_noise_is_that_of_its_empty_rows(data_folder, name):
    full = ss.KSpace(np.load(data_folder / f"mri/phantom_{name}_1coil_256.npz")["kspace"])
    variance = np.mean(np.abs(full.direct_image()[225:250]) ** 2) / 2
    assert np.sqrt(full.undersample(0.43).noise_variance / variance) == pytest.approx(1, rel=0.1)


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("echo", [0, 40])
def test_the_phase_map_leaves_out_the_readouts_noise_wherever_the_echo_is(transposed, echo):
    phase = np.exp(2j * np.pi * echo * np.arange(256) / 256 + 1j * np.hanning(64)[:, None])
    data = to_kspace(phase) + complex_normal(np.random.default_rng(0), phase.shape)
    mask = np.broadcast_to(np.abs(np.arange(64) - 32)[:, None] <= 8, phase.shape)
    if transposed:
        phase, data, mask = phase.T, data.T, mask.T
    found = smooth_phase(np.ones((1, *phase.shape)), data[None], mask, 1.0)
    # The window's rows alone would leave 0.32 radians of this noise.
    assert np.sqrt(np.mean(np.angle(found / phase) ** 2)) < 0.32 / 2


def test_a_noise_profile_gives_the_dense_gaussian_likelihood_and_its_draws():
    rng, profile = np.random.default_rng(4), rolled_off(6)
    data, maps = complex_normal(rng, (2, 2, 5, 6))
    coils, rows = np.array([[2, 0.5j], [-0.5j, 1]]), np.array([0, 1, 1, 0, 1], bool)
    scan = ss.KSpace(
        data, rows, sensitivities=maps, noise_covariance=coils, noise_profile=3 * profile
    )
    covariance = 2 * np.kron(coils, centred_dft(6) * profile @ centred_dft(6).conj().T)
    image = complex_normal(rng, (5, 6))
    lines = (data - to_kspace(maps * image))[:, rows].swapaxes(0, 1).reshape(3, -1)
    misfits = np.einsum("ri,ij,rj->r", lines.conj(), np.linalg.inv(covariance), lines).real
    np.testing.assert_allclose(
        scan.log_likelihood(image, scan.noise_variance).sum(axis=(0, 2))[rows],
        -misfits - np.linalg.slogdet(np.pi * covariance)[1],
    )
    operator, white = scan.whitened()
    residual = white - operator.mask * to_kspace(operator.sensitivities * image)
    assert np.sum(np.abs(residual) ** 2) / (2 * scan.noise_variance) == pytest.approx(misfits.sum())
    draws = np.array([scan.draw_noise(rng, scan.noise_variance) for _ in range(1000)])
    draws = draws.swapaxes(1, 2).reshape(5000, -1)
    np.testing.assert_allclose(draws.T @ draws.conj() / 5000, covariance, atol=5 * 4 / 5000**0.5)


@pytest.mark.parametrize(
    ("profile", "cause"),
    [
        (np.ones(4), "has shape"),
        (np.arange(6), "positive"),
        (np.full(6, np.nan), "NaN"),
        (np.arange(1, 5)[:, None], "whole columns"),
    ],
)
def test_a_bad_noise_profile_names_its_cause(profile, cause):
    with pytest.raises(ValueError, match=cause):
        ss.KSpace(np.ones((4, 6)), [1, 1, 0, 1], noise_profile=profile)


def test_espirit_maps_explain_the_coil_images(correlated_coils):
    clean, noise, _ = correlated_coils
    rows = ss.scans.variable_density_rows(64, 0.5, centre=8)
    maps, images = ss.KSpace(clean + noise / 3, rows).calibrated().sensitivities, to_image(clean)
    projected = maps * (maps.conj() * images).sum(axis=0)
    assert ss.metrics.nrmse(projected, images) < 0.05


def test_estimates_do_not_outlive_the_samples_they_came_from(correlated_coils):
    clean, noise, covariance = correlated_coils
    scan = ss.KSpace(clean + noise, noise_covariance=covariance).calibrated()
    smaller = scan.undersample(0.5)
    assert smaller.sensitivities is None
    np.testing.assert_array_equal(smaller.noise_covariance, covariance)
