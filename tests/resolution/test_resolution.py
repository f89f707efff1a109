"""Impulse responses against the dense solve, their widths, and the weights for a width."""

from dataclasses import replace

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from spirals import SHAPE, penalised, small_scan, stacked_problem, unstacked

import sparsescan as ss
from sparsescan.inference.impulses import responses as impulses
from sparsescan.linalg.fourier import offsets
from sparsescan.models import Roughness
from sparsescan.resolution import fwhm, local_impulse_responses, resolution_map, weights_for_fwhm

MODEL = Roughness(0.2, 0.9)
PARTS = ("real", "imag")


def dense_responses(scan, model):
    """Shaped (impulse's part, row, column, stacked response)."""
    matrix, _, bend = stacked_problem(scan)
    normal = penalised(matrix, bend, (model.beta_real, model.beta_imag))
    responses = np.linalg.pinv(normal, hermitian=True, rtol=1e-12) @ matrix.T @ matrix
    return responses.T.reshape(2, *scan.image_shape, -1)


@given(
    shape=st.tuples(st.integers(2, 9), st.integers(2, 9)),
    weights=st.tuples(st.floats(0.01, 10), st.floats(0.01, 10)),
    seed=st.integers(0, 1000),
    has_mean=st.booleans(),
)
def test_fast_equals_the_dense_solve_for_asymmetric_circulant_sampling(
    shape, weights, seed, has_mean
):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.5
    mask[0, 0], mask[shape[0] // 2, shape[1] // 2] = True, has_mean
    scan, model = ss.KSpace(np.ones(shape), mask, noise_covariance=1.0), Roughness(*weights)
    pixel = tuple(rng.integers(shape))
    for part, dense in zip(PARTS, dense_responses(scan, model), strict=True):
        found = ss.local_impulse_response(scan, model, pixel, part=part, method="fast")
        np.testing.assert_allclose(found, unstacked(dense[pixel], shape), atol=1e-9)


def test_the_patch_leaves_a_circulant_off_the_grid_exact():
    grid = np.stack(np.meshgrid(*(offsets(n) / n for n in SHAPE), indexing="ij"), axis=-1)
    points = grid[small_scan("grid").mask]
    scan = ss.NonCartesianKSpace(np.ones(len(points)), points, SHAPE)
    for part, dense in zip(PARTS, dense_responses(scan, MODEL), strict=True):
        for pixel in [(0, 6), (4, 3)]:
            found = ss.local_impulse_response(scan, MODEL, pixel, part)
            np.testing.assert_allclose(found, unstacked(dense[pixel]), atol=1e-8)


@pytest.mark.parametrize("kind", ["fmri", "grid of coils"])
def test_exact_equals_the_dense_solve(kind):
    scan, pixels = small_scan(kind), [(0, 1), (5, 4)]
    for part, dense in zip(PARTS, dense_responses(scan, MODEL), strict=True):
        found = local_impulse_responses(scan, MODEL, pixels, part, "exact")
        np.testing.assert_allclose(found, [unstacked(dense[p]) for p in pixels], atol=1e-5)


def test_an_unfinished_exact_solve_warns(monkeypatch):
    monkeypatch.setattr(impulses, "MAX_ITERATIONS", 2)
    with pytest.warns(ss.ReliabilityWarning, match="stopped short"):
        ss.local_impulse_response(small_scan("fmri"), MODEL, (3, 3), method="exact")


def test_crosstalk_needs_asymmetric_sampling_even_at_equal_weights():
    model, scan = Roughness(0.5, 0.5), small_scan("grid")
    dense = unstacked(dense_responses(scan, model)[0, 2, 2])
    expected = np.abs(dense.imag).max() / dense.real[2, 2]
    assert expected > 0.05
    assert resolution_map(scan, model, [(2, 2)]).crosstalk_real == pytest.approx([expected])
    full = resolution_map(ss.KSpace(np.ones(SHAPE)), MODEL)
    assert max(full.crosstalk_real.max(), full.crosstalk_imag.max()) < 1e-12


@pytest.fixture(scope="module")
def fmri():
    return ss.scans.simulate_fmri(24)


@pytest.mark.proofs
def test_fast_widths_on_spiral_fmri_follow_the_exact_ones_up_to_the_edge(fmri):
    model = Roughness(*weights_for_fwhm(fmri, 1.35, 1.5))
    fast, plain = (resolution_map(fmri, model, method=m) for m in ("fast", "circulant"))
    dense = dense_responses(fmri, model)
    for index, (name, wanted) in enumerate({"fwhm_real": 1.35, "fwhm_imag": 1.5}.items()):
        images = dense[index, *fast.pixels.T].reshape(-1, 2, *fmri.shape)[:, index]
        exact = np.array([fwhm(*pair) for pair in zip(images, fast.pixels, strict=True)])
        errors = np.abs(getattr(fast, name) - exact)
        assert exact.mean() == pytest.approx(wanted, rel=0.05)
        assert (errors < 0.05 * exact).all() and errors.mean() < 0.02
        assert errors.mean() < np.abs(getattr(plain, name) - exact).mean() / 2
    image = fast.image("fwhm_imag")
    np.testing.assert_array_equal(image[*fast.pixels.T], fast.fwhm_imag)
    assert np.isnan(image[fmri.weights == 0]).all()


def test_the_fast_method_refines_itself_on_an_undersampled_spiral():
    path = ss.scans.spiral_trajectory(20, shots=6)[::3]
    scan = ss.NonCartesianKSpace(np.ones(path.shape[:-1]), path, (20, 20))
    pixels = np.argwhere(np.ones((4, 4))) * 5 + 2
    model = Roughness(*weights_for_fwhm(scan, 1.6, 1.8, pixels))
    images = dense_responses(scan, model)[1, *pixels.T].reshape(-1, 2, 20, 20)[:, 1]
    exact = np.array([fwhm(*pair) for pair in zip(images, pixels, strict=True)])
    weights = np.array([model.beta_real, model.beta_imag])
    unchecked = impulses.Impulses(scan).resolution(pixels, weights, "patch").fwhm_imag
    assert np.abs(unchecked / exact - 1).max() > 0.05
    np.testing.assert_allclose(resolution_map(scan, model, pixels).fwhm_imag, exact, rtol=0.02)
    alone = ss.local_impulse_response(scan, model, pixels[5], "imag")
    np.testing.assert_allclose(alone.imag, images[5], atol=0.01 * images[5].max())
    assert exact.mean() == pytest.approx(1.8, rel=0.01)


def test_a_response_too_wide_for_the_fast_method_warns(fmri):
    with pytest.warns(ss.ReliabilityWarning, match="method='exact'"):
        resolution_map(fmri, Roughness(0.05, 0.05), [(12, 12)])


@given(st.floats(1.5, 4), st.floats(1.5, 4), st.integers(0, 39), st.integers(0, 32))
def test_fwhm_of_a_gaussian_anywhere_on_the_torus(down, along, row, column):
    bump = np.exp(-((offsets(40)[:, None] / down) ** 2 + (offsets(33) / along) ** 2) / 2)
    image = np.roll(bump, (row, column), (0, 1))
    expected = np.sqrt(8 * np.log(2)) * np.array([down, along])
    assert [fwhm(image, axis=0), fwhm(image, axis=1)] == pytest.approx(expected, abs=0.06)
    assert fwhm(0.1 * image[::-1] + 3j * image) == pytest.approx(expected.mean(), abs=0.06)


def test_fwhm_of_a_lopsided_peak():
    image = np.zeros((5, 6))
    image[2, :4] = [0.2, 1, 0.75, 0.25]
    assert (fwhm(image, axis=0), fwhm(image, axis=1)) == pytest.approx((1, 0.625 + 1.5))


@given(st.floats(1.4, 3), st.floats(1.4, 3))
def test_weights_give_the_requested_widths_despite_crosstalk(real, imag):
    scan = ss.KSpace(np.ones((24, 21)), np.arange(24) >= 8)
    model = Roughness(*weights_for_fwhm(scan, real, imag, [(5, 5)]))
    found = [fwhm(ss.local_impulse_response(scan, model, (9, 2), part)) for part in PARTS]
    assert found == pytest.approx([real, imag], abs=1e-3)


@pytest.mark.parametrize(
    ("widths", "cause"),
    [
        ((0.9, 2), "unreachable for the real part: the sampling allows no finer"),
        ((2, 50), "unreachable for the imaginary part: no weight"),
        ((-1, 2), "fwhm_real must not be negative"),
        ((2, np.nan), "fwhm_imag must be a finite number"),
    ],
)
def test_an_unreachable_width_is_refused(widths, cause):
    with pytest.raises(ss.InputError, match=cause):
        weights_for_fwhm(small_scan("grid"), *widths, [(3, 3)])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"pixel": (8, 1)}, "outside the image"),
        ({"pixel": (-1, 1)}, "outside the image"),
        ({"pixel": (2.5, 1)}, "whole numbers"),
        ({"pixel": 3}, "pair"),
        ({"pixel": (3, 0)}, "no signal"),
        ({"part": "phase"}, "part must be"),
        ({"method": "dense"}, "method must be"),
        ({"model": Roughness(1.0)}, "beta_imag must be a fixed number"),
        ({"model": replace(MODEL, beta_real=dist.Gamma(2, 1))}, "beta_real must be a fixed"),
        ({"model": ss.models.Lorentzian()}, "linear reconstruction"),
        ({"scan": np.ones(SHAPE)}, "NonCartesianKSpace scans"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    arguments = {"scan": small_scan("fmri"), "model": MODEL, "pixel": (3, 3)}
    with pytest.raises(ss.InputError, match=cause):
        ss.local_impulse_response(**arguments | change)


@pytest.mark.parametrize("image", [np.ones(SHAPE), -np.eye(4), np.ones(5)])
def test_an_image_without_a_peak_has_no_fwhm(image):
    with pytest.raises(ss.InputError, match="response"):
        fwhm(image)
