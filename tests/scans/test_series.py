"""A series as a scan: its frames, its masks and its coil maps."""

from dataclasses import replace

import numpy as np
import pytest

import sparsescan as ss
from sparsescan.linalg.fourier import to_image, to_kspace


@pytest.fixture(scope="module")
def coils():
    return ss.scans.simulate_dynamic_head(48, 4, coils=4, noise=0.003)


def unexplained(maps, frame):
    images = to_image(frame.data)
    return ss.metrics.nrmse(maps * np.sum(maps.conj() * images, axis=0), images)


def test_undersampling_draws_a_mask_for_each_frame_and_keeps_the_truth(coils):
    series = coils.undersample(0.5, seed=3)
    assert len({frame.mask.tobytes() for frame in series}) == len(series) == 4
    np.testing.assert_array_equal(series.truth, coils.direct_image())
    np.testing.assert_array_equal(series.data, coils.undersample(0.5, seed=3).data)
    np.testing.assert_array_equal(series[1:3].truth, series.truth[1:3])
    assert repr(series) == "<Series of 4 KSpace 48×48, 50% measured, 4 coils>"


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        (lambda head: [head], "at least two frames"),
        (lambda head: head, "at least two frames"),
        (lambda head: np.ones((3, 8, 8)), "frame 0 is a ndarray"),
        (lambda head: [head, ss.Series([head, head])], "frame 1 is a Series"),
        (lambda head: [head, ss.scans.simulate_head(16)], r"frame 1 is .* shape \(16, 16\)"),
        (lambda head: [head, ss.RFSamples(head.truth)], "frame 1 is a RFSamples"),
    ],
)
def test_frames_that_do_not_belong_together_are_refused(head, frames, cause):
    with pytest.raises(ss.InputError, match=cause):
        ss.Series(frames(head))


def test_an_error_names_its_frame(head):
    without_centre = replace(head, mask=head.mask & (np.arange(32) != 15))
    with pytest.raises(ss.InputError, match=r"frame 1: .* centre"):
        ss.fit(ss.Series([head, without_centre]))


def test_interleaved_frames_give_maps_that_no_frame_has_alone(coils):
    masks = np.arange(48) % 2 == np.arange(4)[:, None] % 2
    series = ss.Series(replace(frame, mask=mask) for frame, mask in zip(coils, masks, strict=True))
    with pytest.raises(ss.InputError):
        series[0].calibrated()
    maps = series.calibrated()[3].sensitivities
    assert unexplained(maps, coils[3]) < 1.2 * unexplained(
        coils[3].calibrated().sensitivities, coils[3]
    )


def test_echoes_of_opposite_phase_share_their_maps(coils):
    series = ss.Series([coils[0], replace(coils[1], data=-coils[1].data)]).calibrated()
    np.testing.assert_array_equal(series[0].sensitivities, series[1].sensitivities)


def test_slices_that_see_other_coils_keep_their_own_maps(coils):
    other = replace(coils[1], data=to_kspace(to_image(coils[1].data)[[1, 0, 2, 3]]))
    series = ss.Series([coils[0], other]).calibrated()
    np.testing.assert_array_equal(series[1].sensitivities, other.calibrated().sensitivities)
    assert any("its own maps" in note for note in series.notes)


def test_a_few_spokes_a_frame_give_maps_together(coils):
    frames = []
    for index, full in enumerate(coils):
        angles = (8 * index + np.arange(8)) * np.pi * (5**0.5 - 1) / 2
        directions = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None]
        path = directions * (np.arange(96)[:, None] - 47.5) / 96
        one = ss.NonCartesianKSpace(np.ones((8, 96)), path, (48, 48))
        frames.append(replace(one, data=np.array([one.predict(x) for x in to_image(full.data)])))
    series = ss.Series(frames)
    assert series.default_model == "lorentzian-patches"
    shared = unexplained(series.calibrated()[0].sensitivities, coils[0])
    assert shared < unexplained(frames[0].calibrated().sensitivities, coils[0])


def test_the_simulated_lesion_lights_up_where_and_when_it_is_said_to():
    images = np.abs(ss.scans.simulate_dynamic_head(128, 9, noise=0).direct_image())
    course = images[:, 48, 64] - images[0, 48, 64]
    assert np.argmax(course) == 4
    assert np.abs(course[:3]).max() < 0.05 < course[3]


def test_each_frame_keeps_its_own_noise_level(head):
    series = ss.Series([replace(head, noise_covariance=variance) for variance in (1.0, 3.0)])
    noise = series.draw_noise(np.random.default_rng(0), 2.0)
    np.testing.assert_allclose(np.mean(np.abs(noise) ** 2, axis=(1, 2)), [2, 6], rtol=4 / 32)
    problem = series.problem()
    np.testing.assert_allclose(problem.noise_variance * problem.scale**2, 2)
    np.testing.assert_allclose(problem.data * problem.scale, series.white_data())
    np.testing.assert_allclose(series.white_data()[1], head.data * np.sqrt(2 / 3), atol=1e-12)
