"""All of a file's frames or slices at once, and the planes of a 3-D scan."""

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import (
    lines_of,
    oversampled,
    sampled,
    spokes,
    twix_measurement,
    write_cfl,
    write_h5,
    write_ismrmrd,
    write_mat,
    write_mat73,
    write_mha,
    write_npy,
    write_npz,
    write_twix,
    write_uff,
)

import sparsescan as ss
from sparsescan import cli
from sparsescan.io.raw import grid, reference
from sparsescan.io.reading import mask_as_stored, survey
from sparsescan.linalg.fourier import to_image

HEAD = ss.scans.simulate_head(24, coils=3).data[..., 2:22]
CINE = np.array([gain * HEAD for gain in (1, 0.5j, -2, 3)])  # (frame, coil, ky, kx)
ROWS = np.array([ss.scans.variable_density_rows(24, 0.6, centre=4, seed=n) for n in range(4)])
RF = np.array([ss.scans.simulate_vessel(48, 20, scatterers=300, seed=n).data for n in range(3)])
KEPT = np.random.default_rng(0).random((8, 24)) < 0.6  # (kz, ky)
KEPT[3:6, 10:15] = True


def centred(transform, values, axis):
    return np.fft.fftshift(transform(np.fft.ifftshift(values, axis), axis=axis, norm="ortho"), axis)


VOLUME = centred(np.fft.fft, HEAD[:, None] * np.array([0, 1, 3, 4, 5, 4, 1, 0.5])[:, None, None], 1)
PLANES = np.moveaxis(centred(np.fft.ifft, VOLUME, 3), 3, 0)  # (x, coil, kz, ky)


def assert_holds(series, expected):
    assert isinstance(series, ss.Series)
    assert_allclose(series.data, expected, atol=1e-5 * np.abs(expected).max())


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("a.npy", write_npy),
        ("a.npz", write_npz),
        ("a.mat", write_mat),
        ("a.mat", write_mat73),
        ("a.h5", write_h5),
    ],
)
def test_each_frame_of_an_array_keeps_its_own_gaps(tmp_path, name, write):
    data = CINE * ROWS[:, None, :, None]
    write(tmp_path / name, np.fft.ifftshift(data, (2, 3)).transpose(2, 3, 1, 0))
    series = ss.read(tmp_path / name, axes="ky,kx,coil,frame", frame="all")
    assert_holds(series, data)
    assert_array_equal([frame.mask for frame in series.frames], ROWS)
    assert sum("as unmeasured" in note for note in series.notes) == 1


def test_frames_of_bart_and_of_ultrasound_formats(tmp_path):
    write_cfl(tmp_path / "a.cfl", CINE.transpose(2, 3, 1, 0).reshape(24, 20, 1, 3, *[1] * 6, 4))
    assert_holds(ss.read(tmp_path / "a.cfl", frame="all"), CINE)
    for name, write in (("a.npy", write_npy), ("a.mha", write_mha), ("a.uff", write_uff)):
        write(tmp_path / name, np.moveaxis(RF, 0, -1))
        assert_holds(ss.read(tmp_path / name, frame="all"), RF)


def test_frames_of_projections(saved):
    matrix = ss.scans.projection_matrix(48, 0.5)
    for stored in (matrix @ RF, np.moveaxis(matrix @ RF, 0, -1)):
        assert_holds(ss.read(saved(stored), matrix=matrix, frame="all"), matrix @ RF)


@pytest.mark.parametrize("role", ["frame", "slice"])
def test_asking_for_all_makes_a_third_axis_that_and_says_so(saved, role):
    series = ss.read(saved(CINE[:, 0]), **{role: "all"})
    assert_holds(series, CINE[:, 0])
    assert any(f"because all {role}s were asked for" in note for note in series.notes)


def test_one_frame_is_no_series_and_two_axes_are_refused(saved):
    scan = ss.read(saved(HEAD[0]), frame="all")
    assert isinstance(scan, ss.KSpace) and "There is only one frame." in scan.notes
    with pytest.raises(ss.InputError, match=r"3 slices of 4 frames; pick one"):
        ss.read(saved(CINE), axes="frame,slice,ky,kx", frame="all", slice="all")
    with pytest.raises(ss.InputError, match="frame must be a number or 'all'"):
        ss.read(saved(CINE), frame="every")


def test_a_bad_frame_is_named(saved):
    data = CINE.copy()
    data[2, 0, 5, 5] = np.inf
    with pytest.raises(ss.InputError, match=r"frame 2: 1 measured values are NaN or inf"):
        ss.read(saved(data), axes="frame,coil,ky,kx", frame="all")


@pytest.mark.parametrize("mask", [ROWS.T, np.broadcast_to(ROWS.T, (20, 24, 4))])
def test_a_mask_for_each_frame_is_laid_out_as_the_data_are(saved, mask):
    path = saved(CINE.transpose(3, 2, 1, 0))
    options = {"axes": "kx,ky,coil,frame", "frame": "all"}
    series = ss.read(path, mask=mask, sensitivities=np.abs(HEAD).T, **options)
    assert_array_equal([frame.mask for frame in series.frames], ROWS)
    assert_array_equal(series[3].sensitivities, np.abs(HEAD))


def test_a_scan_s_mask_goes_back_to_the_file_s_layout(saved):
    path = saved(np.fft.ifftshift(CINE, 2).transpose(3, 2, 1, 0))
    options = {"axes": "kx,ky,coil,frame", "frame": "all"}
    mask = np.ones((4, 24, 20), bool)
    mask[1, 3, 7] = False
    series = ss.read(path, mask=mask_as_stored(mask, path, **options), **options)
    assert_array_equal(series.measured[:, 0], mask)


def test_a_compressed_array_is_unpacked_as_often_for_many_frames_as_for_few(tmp_path, monkeypatch):
    read_array, counts = np.lib.format.read_array, []

    def counted(*arguments, **options):
        counts[-1] += 1
        return read_array(*arguments, **options)

    monkeypatch.setattr(np.lib.format, "read_array", counted)
    for repeats in (1, 5):
        write_npz(tmp_path / "a.npz", np.tile(CINE, (repeats, 1, 1, 1)))
        counts.append(0)
        assert len(ss.read(tmp_path / "a.npz", axes="frame,coil,ky,kx", frame="all")) == 4 * repeats
    assert counts[0] == counts[1] > 0


def test_raw_repetitions_and_echoes(tmp_path):
    places = [(n // 2, n % 2, oversampled(CINE[n]), np.flatnonzero(ROWS[n])) for n in range(4)]
    expected = CINE * ROWS[:, None, :, None]
    lines = [lines_of(k, rows, repetition=r, contrast=e) for r, e, k, rows in places]
    write_ismrmrd(tmp_path / "a.h5", np.concatenate(lines), (24, 20), oversampling=2)
    assert_holds(ss.read(tmp_path / "a.h5", frame="all"), expected)
    lines = [lines_of(k, rows, Rep=r, Eco=e) for r, e, k, rows in places]
    write_twix(tmp_path / "a.dat", twix_measurement(np.concatenate(lines), (24, 20)))
    assert_holds(ss.read(tmp_path / "a.dat", frame="all"), expected)


def test_frames_on_a_trajectory_take_a_mask_of_their_samples(tmp_path):
    pytest.importorskip("jax_finufft")
    paths = spokes(16, 20).reshape(8, 2, 20, 2).swapaxes(0, 1)
    data = np.array([sampled(to_image(HEAD[:1, 2:22]), path) for path in paths])
    readouts = [
        {"data": data[frame, :, shot], "traj": paths[frame, shot, :, ::-1], "repetition": frame}
        for frame, shot in np.ndindex(2, 8)
    ]
    write_ismrmrd(tmp_path / "a.h5", readouts, (20, 20), path_name="radial")
    mask = np.random.default_rng(0).random((2, 8, 20)) < 0.9
    series = ss.read(tmp_path / "a.h5", frame="all", mask=mask)
    assert_holds(series, data[:, 0] * mask)
    assert_allclose([frame.trajectory for frame in series.frames], paths, atol=1e-6)


def test_interleaved_frames_borrow_their_maps_once(tmp_path, monkeypatch):
    found, maps_from_reference = [], reference.maps_from_reference

    def counted(*arguments):
        found.append(maps_from_reference(*arguments))
        return found[-1]

    monkeypatch.setattr(reference, "maps_from_reference", counted)
    lines = [lines_of(HEAD, range(n % 2, 24, 2), repetition=n) for n in range(4)]
    write_ismrmrd(tmp_path / "a.h5", np.concatenate(lines), (24, 20))
    series = ss.read(tmp_path / "a.h5", frame="all")
    (maps,) = found
    assert_array_equal([frame.sensitivities for frame in series.frames], [maps] * 4)


def test_slices_are_put_in_the_order_of_their_positions(tmp_path):
    heights = (0, 12, 6, 18)
    lines = [lines_of(CINE[n], slice=n, position=(1, 0, z)) for n, z in enumerate(heights)]
    write_ismrmrd(tmp_path / "a.h5", np.concatenate(lines), (24, 20))
    assert_holds(ss.read(tmp_path / "a.h5", slice="all"), CINE[[0, 2, 1, 3]])
    assert survey(tmp_path / "a.h5", slice="all").voxel_size == pytest.approx((5, 5, 6))


@pytest.mark.parametrize("kept", [KEPT, np.ones_like(KEPT)])
def test_a_raw_volume_is_read_once_into_planes_along_the_readout(tmp_path, monkeypatch, kept):
    wide = oversampled(VOLUME)
    readouts = [
        {"data": wide[:, z, y], "kspace_encode_step_1": y, "kspace_encode_step_2": z}
        for z, y in np.argwhere(kept)
    ]
    write_ismrmrd(tmp_path / "a.h5", readouts, (8, 24, 20), oversampling=2)
    average, calls = grid.average, []
    monkeypatch.setattr(grid, "average", lambda *given: calls.append(1) or average(*given))
    series = ss.read(tmp_path / "a.h5", frame="all")
    assert_holds(series, PLANES * kept)
    assert_array_equal(series.measured[7, 0], kept)
    assert len(calls) == kept.sum()
    assert survey(tmp_path / "a.h5", frame="all").voxel_size == pytest.approx((5 / 8, 5, 5))


def test_an_array_s_volume_becomes_planes_along_the_readout(saved, tmp_path):
    series = ss.read(saved(VOLUME * KEPT[..., None]), axes="coil,kz,ky,kx", frame="all")
    assert_holds(series, PLANES * KEPT)
    assert_array_equal(series.measured[7, 0], KEPT)
    path = saved(VOLUME.T)
    for mask in (KEPT.T, np.broadcast_to(KEPT.T, (20, 24, 8))):
        assert_holds(ss.read(path, axes="kx,ky,kz,coil", frame="all", mask=mask), PLANES * KEPT)
    write_cfl(tmp_path / "a.cfl", VOLUME.T)  # BART's readout is its first axis
    assert_holds(ss.read(tmp_path / "a.cfl", frame="all"), PLANES)
    slices = ss.read(path, axes="kx,ky,kz,coil", slice="all")
    assert_holds(slices, centred(np.fft.ifft, VOLUME, 1).swapaxes(0, 1))


def test_info_describes_a_series(tmp_path, capsys):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["kspace"] = CINE
    assert cli.main(["info", str(tmp_path / "a.h5"), "--slice", "all"]) == 0
    said = capsys.readouterr().out
    assert "Series of KSpace" in said and "4×24×20" in said and "Coils:    3" in said


def test_the_real_echoes_and_liver_frames(data_folder):
    path = data_folder / "mri/phantom_gre_3echo_1coil_256.npz"
    assert_holds(ss.read(path, frame="all"), np.load(path)["kspace"])
    path = data_folder / "ultrasound/itk_MouseLiverRF.mha"
    assert_holds(ss.read(path, frame="all"), [ss.read(path, frame=n).data for n in range(4)])
