"""Non-Cartesian scans: the operator against the explicit sum, and what bad input is told."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_adjoint, complex_normal
from hypothesis import given
from hypothesis import strategies as st
from spirals import SHAPE, explicit_matrix, small_scan

import sparsescan as ss
from sparsescan.linalg.fourier import offsets, to_kspace
from sparsescan.operators import segmentation
from sparsescan.operators.segmentation import NEGLIGIBLE_ERROR, segment
from sparsescan.scans import simulate_fmri, spiral_trajectory


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize("kind", ["plain", "fmri", "coils"])
def test_operator_and_its_gram_equal_the_explicit_sum(kind, double_precision):
    scan, rng = small_scan(kind), np.random.default_rng(0)
    matrix, image = explicit_matrix(scan), complex_normal(rng, SHAPE)
    assert relative_error(scan.predict(image).ravel(), matrix @ image.ravel()) < NEGLIGIBLE_ERROR
    assert_adjoint(scan.operator(), image, complex_normal(rng, scan.data.shape))

    gram, dense = scan.gram(), matrix.conj().T @ matrix
    columns = np.array([gram.column(*pixel).ravel() for pixel in np.ndindex(SHAPE)]).T
    assert relative_error(columns, dense) < 1e-6
    assert relative_error(gram.block(np.argwhere(np.ones(SHAPE))), dense) < 1e-6
    applied = gram.convolution().normal(image)
    assert relative_error(applied.ravel(), dense @ image.ravel()) < 1e-6
    for gain in (gram.gain, scan.operator().gain()):
        assert relative_error(gain.ravel(), np.diag(dense)) < NEGLIGIBLE_ERROR
    waves = np.kron(*(np.fft.fft(np.eye(side), norm="ortho") for side in SHAPE))
    assert relative_error(gram.spectrum.ravel(), np.diag(waves @ dense @ waves.conj().T)) < 1e-6


def test_a_full_grid_is_the_cartesian_transform():
    image = complex_normal(np.random.default_rng(0), SHAPE)
    grid = np.stack(np.meshgrid(*(offsets(n) / n for n in SHAPE), indexing="ij"), axis=-1)
    scan = ss.NonCartesianKSpace(to_kspace(image), grid, SHAPE)
    np.testing.assert_allclose(scan.predict(image), scan.data, atol=1e-5)
    np.testing.assert_allclose(scan.direct_image(), image, atol=1e-4)


@given(st.floats(0, 400), st.floats(0, 100), st.floats(0, 0.05), st.floats(0, 0.04))
def test_segments_meet_their_error_and_report_it(hertz, decay, start, duration):
    rng = np.random.default_rng(0)
    times = start + duration * rng.random(300)
    rates = decay * rng.random(200) + 2j * np.pi * hertz * (rng.random(200) - 0.2)
    found, exact = segment(times, rates), np.exp(-np.outer(times, rates))
    errors = np.linalg.norm(found.temporal.T @ found.spatial - exact, axis=0)
    worst = (errors / np.linalg.norm(exact, axis=0)).max()
    assert worst < NEGLIGIBLE_ERROR
    assert found.error == pytest.approx(worst, rel=0.5, abs=1e-12)


def test_too_few_segments_are_a_problem(monkeypatch):
    scan = small_scan("fmri")
    assert not scan.problems()
    monkeypatch.setattr(segmentation, "NEGLIGIBLE_ERROR", 0.5)
    coarse = replace(scan)
    assert "Time segmentation with 4 terms is wrong" in coarse.problems()[0]
    with pytest.warns(ss.ReliabilityWarning, match="segmentation"):
        ss.local_impulse_response(coarse, ss.models.Roughness(1e-4, 1e-4), (3, 3))


def test_weights_are_for_pixels_or_samples_by_their_shape():
    scan, image = small_scan("plain"), np.ones(SHAPE)
    ramp = np.linspace(1, 2, scan.data.shape[-1])
    np.testing.assert_allclose(
        replace(scan, weights=ramp).predict(image), ramp * scan.predict(image)
    )
    np.testing.assert_allclose(
        replace(scan, weights=3 * image).predict(image), scan.predict(3 * image)
    )


@pytest.mark.parametrize("kind", ["plain", "coils"])
def test_held_out_samples_are_never_read(kind):
    scan = small_scan(kind)
    held = (scan.units() % 3 == 1) & ~scan.calibration_region()
    rest = scan.without(held)
    assert held.any() and (rest.measured == ~held).all() and (rest.units()[held] == -1).all()
    spoiled = replace(rest, data=np.where(held, np.nan, scan.data))
    np.testing.assert_array_equal(spoiled.data, rest.data)
    assert not rest.measure(scan.truth)[held].any()
    np.testing.assert_allclose(rest.predict(scan.truth), scan.predict(scan.truth))
    np.testing.assert_allclose(rest.gram().gain, rest.operator().gain(), rtol=1e-4, atol=1e-12)


@given(st.integers(16, 128), st.integers(1, 6))
def test_spirals_cover_the_disc_without_a_gap(size, shots):
    path = spiral_trajectory(size, shots=shots) * size
    assert np.linalg.norm(path, axis=-1).max() == pytest.approx(size / 2)
    assert np.linalg.norm(np.diff(path, axis=1), axis=-1).max() < 1
    places = np.random.default_rng(0).uniform(-0.3, 0.3, (50, 1, 2)) * size
    assert np.linalg.norm(places - path.reshape(-1, 2), axis=-1).min(axis=1).max() < 0.75


def test_simulated_fmri_is_the_papers_operator_plus_the_stated_noise():
    scan = simulate_fmri(16, shots=2, noise=0.1)
    np.testing.assert_array_equal(scan.sample_weights, scan.times)
    clean = explicit_matrix(scan) @ scan.truth.ravel()
    assert relative_error(scan.data.ravel(), clean) == pytest.approx(0.1 * np.sqrt(2), rel=0.15)


@pytest.mark.parametrize(
    ("field", "spoil", "cause"),
    [
        ("trajectory", lambda k: 2 * np.pi * k, "radians per pixel"),
        ("trajectory", lambda k: k * SHAPE, "cycles per field of view"),
        ("trajectory", lambda k: k / 0.003, "1/m"),
        ("trajectory", lambda k: 2 * k, "halve"),
        ("trajectory", lambda k: 1.2 * k, "outside the band"),
        ("trajectory", lambda k: k / 64, "never leaves the centre"),
        ("trajectory", lambda k: k @ [1j, 1], "must be real"),
        ("trajectory", lambda k: k[0].T, "must have shape"),
        ("trajectory", lambda k: k * np.nan, "NaN"),
        ("data", lambda y: y[:, 1:], "samples have shape"),
        ("data", lambda y: 0 * y, "no signal"),
        ("shape", lambda _: 8, "rows, columns"),
        ("shape", lambda _: (8, 6.5), "whole number"),
        ("times", lambda t: 1000 * t, "seconds"),
        ("times", lambda t: t[:, 1:], "times has shape"),
        ("times", lambda _: None, "needs times"),
        ("rate_map", lambda z: z.T, "rate_map has shape"),
        ("rate_map", lambda z: z.imag, "field map in Hz"),
        ("rate_map", lambda z: 1000 * z, "1/s"),
        ("rate_map", lambda z: 1000j * z.imag, "too many"),
        ("weights", lambda f: f.T, "weights has shape"),
        ("weights", lambda f: 0 * f, "all zero"),
        ("sample_weights", lambda w: w.T, "sample_weights has shape"),
    ],
)
def test_bad_input_names_its_cause(field, spoil, cause):
    scan = small_scan("fmri")
    with pytest.raises(ss.InputError, match=cause):
        replace(scan, **{field: spoil(getattr(scan, field))})
