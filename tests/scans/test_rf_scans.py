import warnings

import numpy as np
import pytest
import scipy.signal
from helpers import assert_adjoint
from hypothesis import given
from hypothesis import strategies as st

import sparsescan as ss
from sparsescan.diagnostics.report.layers import error_of

VESSEL = ss.scans.simulate_vessel(128, 32, scatterers=1500).data
MATRIX = ss.scans.projection_matrix(128, 0.5)


def test_the_simulated_vessel_is_dark_and_the_echoes_are_at_the_centre_frequency():
    rf = ss.scans.simulate_vessel().data
    assert rf.shape[1] == 256
    power = np.mean(np.abs(np.fft.rfft(rf, axis=0)) ** 2, axis=1)
    assert np.average(np.fft.rfftfreq(len(rf), 1 / 20e6), weights=power) == pytest.approx(
        3e6, rel=0.03
    )
    picture = ss.scans.b_mode(rf)
    assert picture.max() == 0
    assert picture[240:272, 110:146].mean() < picture[:100].mean() - 20


def test_the_envelope_of_a_modulated_carrier():
    depth = np.arange(256)[:, None]
    shape = 2 + np.cos(2 * np.pi * depth / 256)
    np.testing.assert_allclose(ss.scans.envelope(shape * np.cos(np.pi * depth / 4)), shape)


@given(st.integers(20, 90), st.integers(20, 90), st.floats(0.1, 0.8))
def test_patterns_keep_their_share(depth, lines, share):
    assert ss.scans.uniform_samples((depth, lines), share).sum() == round(share * depth * lines)
    mask = ss.scans.skipped_lines((depth, lines), share)
    assert mask.mean() == pytest.approx(share, abs=0.5 / depth)
    assert mask.any(axis=0).sum() == round(np.sqrt(share) * lines)


@pytest.mark.parametrize("kind", ["gaussian", "bernoulli"])
def test_projection_matrices_have_orthonormal_rows(kind):
    matrix = ss.scans.projection_matrix(50, 0.4, kind=kind)
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(20), atol=1e-12)


def test_operators_have_their_adjoints(double_precision):
    rng = np.random.default_rng(0)
    for scan in (ss.RFSamples(VESSEL).undersample(0.3), ss.RFProjections(MATRIX @ VESSEL, MATRIX)):
        image = rng.normal(size=VESSEL.shape)
        assert_adjoint(scan.operator(), image, rng.normal(size=scan.data.shape))
        np.testing.assert_allclose(scan.operator().forward(image), scan.measure(image), atol=1e-12)
        np.testing.assert_allclose(scan.measure(scan.complete(image)), scan.data, atol=1e-10)


@pytest.mark.parametrize(
    "image", [ss.scans.envelope(VESSEL), ss.scans.b_mode(VESSEL), ss.scans.b_mode(VESSEL) + 50]
)
def test_an_envelope_image_is_noticed(image):
    with pytest.warns(ss.ReliabilityWarning, match="envelope"):
        assert ss.RFSamples(image, ss.scans.skipped_lines(image.shape, 0.4)).problems()
    with pytest.warns(ss.ReliabilityWarning, match="envelope"):
        assert ss.RFProjections(MATRIX @ image, MATRIX).problems()


def test_a_forgotten_mask_is_noticed():
    mask = ss.scans.uniform_samples(VESSEL.shape, 0.5)
    with pytest.warns(ss.ReliabilityWarning, match="50% of the values .* pass a mask"):
        ss.RFSamples(VESSEL * mask)
    with pytest.warns(ss.ReliabilityWarning, match="pass a mask"):
        ss.KSpace(ss.scans.simulate_head(32).undersample(0.5).data)
    with pytest.raises(ValueError, match="NaN"):
        ss.RFSamples(np.ma.array(VESSEL, mask=~mask))


@pytest.mark.parametrize(("share", "end"), [(0.1, 128), (0.5, 128), (0.25, 96), (0.5, 50)])
def test_an_offset_under_projections_is_found_and_ends_at_the_padding(share, end):
    matrix, depths = ss.scans.projection_matrix(128, share), np.arange(128)[:, None] < end
    offset = 10 * VESSEL.std() * depths
    scan = ss.RFProjections(matrix @ (VESSEL * depths + offset), matrix)
    assert np.abs(scan.echoes().offset - offset).max() < 0.2 * VESSEL.std()
    assert not scan.problems()


@given(st.integers(0, 20), st.floats(0.02, 1))
def test_echoes_alone_have_no_offset_and_no_problem(seed, share):
    matrix = ss.scans.projection_matrix(128, share, seed=seed)
    for scan in (
        ss.RFProjections(matrix @ VESSEL[:, seed:], matrix),
        ss.RFSamples(VESSEL).undersample(share, seed=seed),
    ):
        assert not scan.echoes().offset.any()
        assert not scan.problems()


def test_iq_is_scored_with_its_phase():
    iq = scipy.signal.hilbert(VESSEL, axis=0)
    assert error_of(ss.RFSamples(iq), iq, -iq) == pytest.approx(2)


def test_unsigned_rf_is_not_taken_for_an_envelope_and_its_offset_is_found():
    counts = np.round(2048 + 100 * VESSEL).astype(np.uint16)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        scan = ss.RFSamples(counts, ss.scans.skipped_lines(counts.shape, 0.4))
    assert scan.echoes().offset[0, 0] == pytest.approx(2048, abs=15)


def test_dead_lines_and_zero_padding_are_found():
    rf = VESSEL.copy()
    rf[:, 7] = rf[100:] = 0
    np.testing.assert_array_equal(ss.RFSamples(rf).echoes().live, rf != 0)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: ss.RFSamples(VESSEL, np.ones((32, 128))), "mask has shape"),
        (lambda: ss.RFSamples(VESSEL, np.zeros((128, 32))), "nothing was measured"),
        (lambda: ss.RFSamples(VESSEL[0]), "depth, line"),
        (lambda: ss.RFProjections(MATRIX @ VESSEL, MATRIX.T), "transposed"),
        (lambda: ss.RFProjections(VESSEL[:2], MATRIX[[0, 0]]), "rank-deficient"),
        (lambda: ss.RFProjections(1j * MATRIX @ VESSEL, MATRIX), "must be real"),
        (lambda: ss.RFProjections((MATRIX @ VESSEL).T, MATRIX), "data look transposed"),
        (lambda: ss.RFProjections(VESSEL, MATRIX.T), "more projections than depths"),
        (lambda: ss.scans.uniform_samples(64, 0.5), "pair of sizes"),
    ],
)
def test_bad_scans_name_their_cause(make, cause):
    with pytest.raises(ValueError, match=cause):
        make()
