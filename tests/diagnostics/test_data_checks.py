"""Damage that the data alone show: its cause, its place and its repair; and no false alarms."""

from dataclasses import replace

import numpy as np
import pytest
import skimage
from helpers import complex_normal

import sparsescan as ss
from sparsescan.diagnostics.data.checks import check_data, repaired_mask
from sparsescan.diagnostics.inspection import data_problems
from sparsescan.linalg.fourier import offsets, to_image, to_kspace

SIZE, NOISE = 64, 0.015
ROWS = ss.scans.variable_density_rows(SIZE, 0.5, centre=8)


def faults(scan, stated=None):
    return {one.cause: one.message for one in check_data(scan, stated) if one.harmful}


def head(coils=1, seed=0):
    return ss.scans.simulate_head(SIZE, coils=coils, noise=NOISE, seed=seed).data.copy()


def radial(seed=0):
    angles = np.arange(40) * np.pi * (5**0.5 - 1) / 2
    path = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None] * offsets(SIZE)[:, None] / SIZE
    down, along = (np.exp(-2j * np.pi * np.outer(k, offsets(SIZE))) for k in path.reshape(-1, 2).T)
    data = ((down @ to_image(head())) * along).sum(-1).reshape(40, SIZE) / SIZE
    data += NOISE * complex_normal(np.random.default_rng(seed), data.shape)
    return ss.NonCartesianKSpace(data, path, (SIZE, SIZE))


def vessel(seed=0):
    return ss.scans.simulate_vessel(256, 48, scatterers=3000, seed=seed)


def projections(rf):
    matrix = ss.scans.projection_matrix(len(rf), 0.4)
    return ss.RFProjections(matrix @ rf, matrix)


SCANS = {
    "one coil": lambda: ss.KSpace(head(), ROWS),
    "coils": lambda: ss.KSpace(head(6), ROWS),
    "radial": radial,
    "rf": lambda: ss.RFSamples(vessel().data, ss.scans.uniform_samples((256, 48), 0.5)),
    "projections": lambda: projections(vessel().data),
}


def changed(scan, change):
    data = scan.data.copy()
    change(data)
    return replace(scan, data=data)


@pytest.mark.parametrize("seed", range(10))
def test_clean_simulations_raise_no_alarm(seed):
    full = ss.KSpace(head(seed=seed), noise_covariance=NOISE**2)
    points = ss.scans.variable_density_points((SIZE, SIZE), 0.3, seed=seed)
    scans = [
        full.undersample(0.4, seed=seed),
        ss.KSpace(head(4, seed), points),
        radial(seed),
        vessel(seed).undersample(0.3, seed=seed),
        projections(vessel(seed).data),
    ]
    assert [faults(scan) for scan in scans] == [{}] * len(scans)
    assert faults(scans[0], NOISE**2) == {}


@pytest.mark.parametrize(
    "name",
    [
        "mri/brain_sag_se_t1_1coil_256.mat",
        "mri/phantom_gre_3echo_1coil_256.npz",
        "mri/phantom_grid_gre_7T_1coil_256.npz",
        "mri/brain_ax_gre_16coil_128.npz",
        "ultrasound/itk_beef_5mhz.npy",
        "ultrasound/clarius_carotid_remodulated.npy",
    ],
)
def test_clean_real_scans_raise_no_alarm(data_folder, name):
    scan = ss.read(data_folder / name)
    assert faults(scan) == faults(scan.undersample(0.4)) == {}


@pytest.mark.parametrize("shape", [(8, 8), (24, 24), (64, 3), (4, 40, 40)])
def test_white_noise_is_no_fault(shape):
    data = complex_normal(np.random.default_rng(0), shape)
    assert faults(ss.KSpace(data), 1.0) == faults(ss.KSpace(np.ones(shape))) == {}


@pytest.mark.parametrize("kind", SCANS)
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_a_spike_is_placed_and_masked_in_any_units(kind, unit):
    scan = SCANS[kind]()
    plane = scan.measured.reshape(-1, *scan.data.shape[-2:])[0]
    place = tuple(np.argwhere(plane)[plane.sum() // 7].tolist())
    data = unit * scan.data
    data[..., *place] += 5 * np.abs(data).max()
    spiked = replace(scan, data=data)
    (found,) = [one for one in check_data(spiked) if one.harmful]
    assert found.cause == "spike" and str(place) in found.message
    mask = repaired_mask(spiked, [found])
    if kind == "projections":
        assert mask is None
    else:
        assert np.argwhere(mask != plane).tolist() == [list(place)]
        assert faults(replace(spiked, mask=mask)) == {}


@pytest.mark.parametrize("kind", ["coils", "radial", "rf"])
def test_a_series_names_the_frame_and_masks_only_that_one(kind):
    clean = SCANS[kind]()
    data, plane = clean.data.copy(), clean.measured.reshape(-1, *clean.data.shape[-2:])[0]
    place = tuple(np.argwhere(plane)[plane.sum() // 4])
    data[..., *place] += 5 * np.abs(data).max()
    series = ss.Series([clean, replace(clean, data=data), clean])
    findings = check_data(series)
    (problem,) = data_problems(series, findings)
    assert problem.startswith("Frame 1: A spike") and "repaired_mask" in problem
    assert np.argwhere(repaired_mask(series, findings) != plane).tolist() == [[1, *place]]


def test_a_fault_of_many_frames_is_told_once():
    series = ss.Series([ss.KSpace(np.roll(head(), 20, axis=1))] * 5)
    (finding,) = check_data(series)
    assert finding.message.startswith("Frame 0: ") and "frames 1, 2, 3 and 4" in finding.message


def test_a_faint_spike_is_only_a_note():
    data = head()
    data[2, 3] += 0.35
    (found,) = check_data(ss.KSpace(data))
    assert found.cause == "spike" and not found.harmful


@pytest.mark.parametrize("gain", [0, 0.05, 20])
@pytest.mark.parametrize(
    ("kind", "line", "name"),
    [
        ("one coil", np.s_[36], "Row 36 "),
        ("coils", np.s_[:, 36], "Row 36 "),
        ("radial", np.s_[7], "Shot 7 "),
        ("rf", np.s_[:, 9], "Line 9 "),
        ("projections", np.s_[:, 9], "Line 9 "),
    ],
)
def test_a_bad_line_is_named(kind, line, name, gain):
    scan = changed(SCANS[kind](), lambda data: np.multiply(data[line], gain, out=data[line]))
    found = faults(scan)
    assert list(found) == ["line"] and name in found["line"]
    if kind == "one coil":
        expected = ROWS & (np.arange(SIZE) != 36)
        np.testing.assert_array_equal(repaired_mask(scan, check_data(scan)), expected)


@pytest.mark.parametrize("fault", ["zero", "noise alone", "noise is far above", "out of step"])
def test_a_bad_channel_is_named(fault):
    data, rng = head(6), np.random.default_rng(0)
    noise = NOISE * complex_normal(rng, (SIZE, SIZE))
    data[4] = {
        "zero": 0,
        "noise alone": noise,
        "noise is far above": data[4] + 30 * noise,
        "out of step": data[4] * np.exp(2j * np.pi * rng.random((SIZE, 1))),
    }[fault]
    found = faults(ss.KSpace(data, ROWS))
    assert list(found) == ["channel"]
    assert fault in found["channel"] and "np.delete(data, [4], axis=0)" in found["channel"]


@pytest.mark.parametrize("kind", SCANS)
def test_clipping_is_found(kind):
    scan = SCANS[kind]()
    parts = scan.data.copy().view(float)
    limit = np.abs(parts).max() / 4
    assert "clipping" in faults(replace(scan, data=parts.clip(-limit, limit).view(scan.data.dtype)))


@pytest.mark.parametrize("steps", [3, 10, 30])
def test_rounding_is_not_clipping(steps):
    rf = vessel().data
    assert not check_data(ss.RFSamples(np.round(steps * rf / rf.std() + 0.3)))


def test_a_tone_is_placed():
    phases = np.random.default_rng(0).random((SIZE, 1))
    tone = 0.1 * np.exp(2j * np.pi * (phases - 20 / SIZE * np.arange(SIZE)))
    assert np.abs(to_image(tone)).sum(axis=0).argmax() == 52
    assert "column 52 " in faults(ss.KSpace(head() + tone, ROWS))["interference"]
    by_columns = np.broadcast_to(ROWS, (SIZE, SIZE))
    assert "row 52 " in faults(ss.KSpace((head() + tone).T, by_columns))["interference"]
    spokes = radial()
    assert "-0.312" in faults(replace(spokes, data=spokes.data + tone[:40]))["interference"]
    rf = vessel().data
    rf = rf + rf.std() * np.sin(2 * np.pi * (0.375 * np.arange(256)[:, None] + phases[:48, 0]))
    for scan in (ss.RFSamples(rf).undersample(0.5), projections(rf)):
        assert "0.375" in faults(scan)["interference"]


def test_a_bright_dot_is_not_a_tone():
    dot = 0.3 * np.exp(2j * np.pi * np.add.outer(5 * offsets(SIZE), 9 * offsets(SIZE)) / SIZE)
    assert faults(ss.KSpace(head() + dot, ROWS)) == {}


@pytest.mark.parametrize("kind", ["one coil", "coils", "radial"])
def test_phase_errors_are_found_and_sized(kind):
    scan = SCANS[kind]()
    errors = np.random.default_rng(0).normal(0, 0.8, (scan.data.shape[-2], 1))
    found = faults(replace(scan, data=scan.data * np.exp(1j * errors)))
    assert list(found) == ["motion"]
    size = float(found["motion"].split("about ")[1].split()[0])
    assert size == pytest.approx(0.8, abs=0.25)


def test_shifts_along_the_lines_are_motion_and_a_shift_of_the_whole_image_is_not():
    shifts = np.random.default_rng(0).normal(0, 1.5, (SIZE, 1))
    shaken = head() * np.exp(2j * np.pi * shifts * offsets(SIZE) / SIZE)
    assert "motion" in faults(ss.KSpace(shaken, ROWS))
    moved = head() * np.exp(2j * np.pi * 2.5 * np.add.outer(offsets(SIZE), offsets(SIZE)) / SIZE)
    assert faults(ss.KSpace(moved, ROWS)) == {}


@pytest.mark.parametrize("coils", [1, 4])
def test_one_move_just_past_the_centre_is_motion(coils):
    ky = offsets(128)[:, None]
    still = ss.scans.simulate_head(128, coils=coils, noise=NOISE).data
    rows = ss.scans.variable_density_rows(128, 0.43, centre=16)
    assert faults(ss.KSpace(still, rows)) == {}
    assert "motion" in faults(ss.KSpace(still * np.exp(2j * np.pi * 0.04 * ky * (ky > 2)), rows))


@pytest.mark.parametrize("seed", range(5))
def test_a_drawn_phantom_under_a_mask_of_points_has_not_moved(seed):
    """Its block of whole lines is tiny, and chance can sharpen it much."""
    phantom = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (SIZE, SIZE), order=0)
    data = to_kspace(phantom) + 0.005 * complex_normal(np.random.default_rng(seed), phantom.shape)
    mask = ss.scans.variable_density_points(data.shape, 0.35, seed=seed)
    assert faults(ss.KSpace(data, mask)) == {}


def test_a_wrong_centre_comes_with_its_shift():
    corner = ss.KSpace(np.fft.ifftshift(head()), np.fft.ifftshift(ROWS))
    assert "np.fft.fftshift(data, axes=(-2, -1))" in faults(corner)["centre"]
    peak = np.abs(head()).argmax() % SIZE
    assert f", {SIZE // 2 - peak - 14})" in faults(ss.KSpace(np.roll(head(), 14, 1)))["centre"]
    halved = head() * (-1) ** np.arange(SIZE)
    assert "Negate every second column" in faults(ss.KSpace(halved, ROWS))["centre"]
    spokes = radial()
    assert "centre" in faults(replace(spokes, data=np.roll(spokes.data, 12, 1)))


@pytest.mark.parametrize("coils", [1, 6])
def test_fold_over_is_found(coils):
    folded = ss.scans.simulate_head(128, coils=coils).data[..., ::2, :]
    assert "first and last rows" in faults(ss.KSpace(folded, ROWS))["fold-over"]


@pytest.mark.parametrize("kind", ["one coil", "coils", "radial"])
def test_a_wrong_noise_level_is_found(kind):
    scan = SCANS[kind]()
    assert faults(scan, NOISE**2) == {}
    assert "too high" in faults(scan, (10 * NOISE) ** 2)["noise level"]
    if kind != "radial":  # whose image has the first scan's noise in it as signal
        assert "too low" in faults(scan, (NOISE / 10) ** 2)["noise level"]


def test_a_noise_free_simulation_may_state_any_small_noise():
    assert faults(ss.scans.simulate_head(SIZE, noise=0), 1e-10) == {}
