"""ISMRMRD and twix: readouts with counters and flags."""

import shutil
import subprocess

import h5py
import numpy as np
import pytest
from helpers import complex_normal
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import lines_of, oversampled, twix_measurement, write_ismrmrd, write_twix

import sparsescan as ss
from sparsescan.io.reading import count_images
from sparsescan.linalg.fourier import offsets, to_image, to_kspace

SHAPE = (32, 24)
COILS = ss.scans.simulate_head(32, coils=3).data[:, :, 4:28].astype(np.complex64)
ROWS = ss.scans.variable_density_rows(32, 0.5)
MIXING = np.array([[1, 0, 0], [0.5j, 1, 0], [0.2, -0.4, 2]])


@pytest.fixture
def read(tmp_path):
    def read(readouts, shape=SHAPE, header=None, **options):
        (tmp_path / "raw.h5").unlink(missing_ok=True)
        write_ismrmrd(tmp_path / "raw.h5", readouts, shape, **header or {})
        return ss.read(tmp_path / "raw.h5", **options)

    return read


def noise_readouts(**fields):
    """Noise of covariance MIXING MIXINGᴴ, behind a filter that removes the ends of the band."""
    white = complex_normal(np.random.default_rng(0), (20, 3, 256))
    passed = np.abs(np.fft.fftfreq(256)) < 0.35
    return [{"data": data} | fields for data in np.fft.ifft(np.fft.fft(MIXING @ white) * passed)]


def assert_covariance(scan, factor):
    assert_allclose(scan.noise_covariance / factor, MIXING @ MIXING.conj().T, atol=0.15)


def test_lines_in_any_order_among_other_readouts(read):
    others = [
        {"data": np.ones((1, 7)), "flags": [flag]}
        for flag in ("NAVIGATION_DATA", "PHASECORR_DATA", "DUMMYSCAN_DATA")
    ]
    scan = read([*others, *lines_of(COILS, np.flatnonzero(ROWS)[::-1])])
    assert_array_equal(scan.data, COILS * ROWS[:, None])
    assert_array_equal(scan.mask, ROWS)
    assert scan.noise_covariance is None


@pytest.mark.parametrize("columns", [23, 24])
def test_readout_oversampling_is_removed(read, columns):
    kspace = COILS[..., 24 - columns :]
    scan = read(lines_of(oversampled(kspace)), (32, columns), {"oversampling": 2})
    assert_allclose(scan.data, kspace, atol=1e-6)


def test_noise_is_scaled_for_bandwidth_and_averages(read):
    wide = oversampled(COILS)
    readouts = noise_readouts(flags=["NOISE_MEASUREMENT"], sample_time_us=5)
    for average, factor in enumerate([0.5, 1.5]):
        readouts += lines_of(factor * wide, average=average, sample_time_us=20)
    scan = read(readouts, header={"oversampling": 2})
    assert_allclose(scan.data, COILS, atol=1e-6)
    assert_covariance(scan, 5 / 20 / 2)


def test_calibration_lines_fill_gaps_unless_they_are_a_separate_scan(read):
    readouts = lines_of(COILS, range(0, 32, 2))
    readouts += lines_of(3 * COILS, range(10, 22), flags=["PARALLEL_CALIBRATION"])
    factors = np.where(np.arange(32) % 2, 3 * np.isin(np.arange(32), range(10, 22)), 1)
    with pytest.warns(ss.ReliabilityWarning, match="another contrast"):
        assert_allclose(read(readouts).data, COILS * factors[:, None], rtol=1e-6)
    more = "<parallelImaging><calibrationMode>separate</calibrationMode></parallelImaging>"
    for number, line in enumerate(readouts[16:]):
        line["kspace_encode_step_1"] = number  # a separate scan counts its own lines
    scan = read(readouts, header={"more": more})
    assert_array_equal(scan.mask, factors == 1)
    images = to_image(COILS)
    explained = np.abs(np.sum(scan.sensitivities.conj() * images, axis=0))
    assert np.linalg.norm(explained) > 0.97 * np.linalg.norm(images)


def test_slices_and_frames(read, tmp_path):
    readouts = [
        line
        for place in range(3)
        for echo in range(2)
        for line in lines_of(COILS * 2 ** (2 * place + echo), slice=place, contrast=echo)
    ]
    assert_array_equal(read(readouts, slice=2, frame=1).data, 32 * COILS)
    default = ss.read(tmp_path / "raw.h5")
    assert_array_equal(default.data, 4 * COILS)
    assert "slice 1 of 3" in " ".join(default.notes)
    assert count_images(tmp_path / "raw.h5") == (3, 2)


def test_partial_fourier_along_both_axes_with_discarded_samples(read):
    padded = np.pad(COILS[:, 6:, 4:], [(0, 0), (0, 0), (2, 1)], constant_values=99)
    lines = lines_of(padded, center_sample=10, discard_pre=2, discard_post=1)
    scan = read(lines, header={"centre": 10})
    mask = np.outer(np.arange(32) >= 6, np.arange(24) >= 4)
    assert_array_equal(scan.mask, mask)
    assert_array_equal(scan.data, COILS * mask)


def test_reversed_readouts_are_flipped(read):
    backwards = lines_of(COILS[..., ::-1], range(1, 32, 2), flags=["REVERSE"])
    assert_array_equal(read(lines_of(COILS, range(0, 32, 2)) + backwards).data, COILS)


@pytest.mark.parametrize("gaps", [False, True])
def test_a_volume_is_cut_along_an_axis_without_gaps(read, gaps):
    volume = complex_normal(np.random.default_rng(0), (2, 4, 6, 8))
    volume[:, 1, 2] *= not gaps
    readouts = [
        line
        for layer in range(4)
        for line in lines_of(volume[:, layer], kspace_encode_step_2=layer)
        if line["data"].any()
    ]
    axis = 3 if gaps else 1
    slices = np.fft.ifft(np.fft.ifftshift(volume, axis), axis=axis, norm="ortho")
    scan = read(readouts, (4, 6, 8), slice=1)
    assert_allclose(scan.data, np.fft.fftshift(slices, axis).take(1, axis), atol=1e-6)
    assert scan.plane_mask.all() != gaps


def test_a_mask_and_maps_apply_to_raw_data(read):
    scan = read(lines_of(COILS), mask=ROWS, sensitivities=to_image(COILS))
    assert_array_equal(scan.data, COILS * ROWS[:, None])
    assert_array_equal(scan.sensitivities, to_image(COILS))


@pytest.mark.parametrize(
    ("readouts", "options", "cause"),
    [
        (noise_readouts(flags=["NOISE_MEASUREMENT"]), {}, "no imaging readouts"),
        (lines_of(COILS, [0, 0, 0]), {}, "same line number"),
        (lines_of(COILS, [0]) + lines_of(COILS[:2], [1]), {}, "number of coils"),
        (lines_of(COILS), {"axes": "ky,kx"}, "takes no"),
        (lines_of(COILS), {"header": {"path_name": "spiral"}}, "holds no trajectory"),
        (lines_of(COILS), {"shape": (60_000, 60_000)}, r"too large.*57\.6 GB"),
    ],
)
def test_raw_data_that_cannot_be_used(read, readouts, options, cause):
    with pytest.raises(ValueError, match=rf"raw\.h5: .*{cause}"):
        read(readouts, **options)


@pytest.mark.parametrize("unit", [1, 16, 2 * np.pi, 1 / 5e-3, 2 * np.pi / 5e-3])
def test_a_trajectory_in_any_usual_unit(read, unit):
    pytest.importorskip("jax_finufft")
    kspace = ss.scans.simulate_head(16).data
    ky, kx = np.meshgrid(offsets(16) / 16, offsets(16) / 16, indexing="ij")
    readouts = [
        {"data": kspace[None, row], "traj": unit * np.c_[kx[row], ky[row]], "sample_time_us": 4}
        for row in range(16)
    ]
    scan = read(readouts, (16, 16), {"path_name": "other"})
    assert_allclose(scan.trajectory, np.stack([ky, kx], axis=-1), atol=1e-6)
    assert_allclose(scan.times[3], 4e-6 * np.arange(16), rtol=1e-6)
    assert_allclose(scan.measure(to_image(kspace)), scan.data, atol=1e-3)


def test_coils_on_readouts_of_unequal_length(read):
    pytest.importorskip("jax_finufft")
    path = np.linspace(0, 0.52, 9)[:, None] * [1, 0.5]
    readouts = [{"data": COILS[:, 0, :length], "traj": path[:length]} for length in (9, 1, 5)]
    with pytest.raises(ValueError, match="pass sensitivities"):
        read(readouts, (16, 16), {"path_name": "radial"}).calibrated()
    scan = read(readouts, (16, 16), {"path_name": "radial"}, sensitivities=np.ones((16, 16, 3)))
    assert_array_equal(scan.mask, np.arange(14) != 8)
    assert_array_equal(scan.data[:, 9:], COILS[:, 0, :5])


@pytest.mark.skipif(
    not shutil.which("ismrmrd_generate_cartesian_shepp_logan"), reason="needs ismrmrd-tools"
)
def test_a_file_written_by_ismrmrd_tools(tmp_path):
    command = "ismrmrd_generate_cartesian_shepp_logan -m 64 -c 4 -a 2 -w 16 -n 0.01 -C -o made.h5"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    scan = ss.read(tmp_path / "made.h5", frame=1)
    with h5py.File(tmp_path / "made.h5") as file:
        maps, image = (file["dataset"][name][0].view(np.complex64) for name in ("csm", "phantom"))
    residual = (scan.data - to_kspace(maps * image))[scan.measured]
    assert scan.mask.sum() == 40
    assert residual.real.std() == pytest.approx(0.01, rel=0.05)
    assert scan.noise_variance == pytest.approx(1e-4, rel=0.2)


@pytest.mark.parametrize("old", [False, True])
def test_twix_gives_the_same_scan(tmp_path, old):
    wide = oversampled(COILS)
    readouts = lines_of(wide, range(0, 32, 2)) + lines_of(wide, [15, 17], flags=["PATREFSCAN"])
    readouts += lines_of(9 * wide, [1], flags=["PHASCOR"]) + lines_of(2 * wide, Eco=1)
    measurement, path = twix_measurement(readouts, SHAPE, old=old), tmp_path / "meas é.DAT"
    path.write_bytes(measurement) if old else write_twix(path, measurement)
    mask = (np.arange(32) % 2 == 0) | np.isin(np.arange(32), [15, 17])
    assert_allclose(ss.read(path).data, COILS * mask[:, None], atol=1e-6)
    assert_allclose(ss.read(path, frame=1).data, 2 * COILS, atol=1e-6)


def test_twix_noise_from_the_adjustment_or_the_scan_itself(tmp_path):
    noise, lines = noise_readouts(flags=["NOISEADJSCAN"]), lines_of(oversampled(COILS))
    adjustment = twix_measurement(noise + lines_of(COILS), SHAPE, dwell_ns=5000)
    write_twix(tmp_path / "two.dat", adjustment, twix_measurement(lines, SHAPE, dwell_ns=10_000))
    assert_covariance(ss.read(tmp_path / "two.dat"), 1 / 2)
    write_twix(tmp_path / "one.dat", twix_measurement(noise + lines, SHAPE, dwell_ns=10_000))
    assert_covariance(ss.read(tmp_path / "one.dat"), 30 / 10)


def test_twix_that_is_not_cartesian_is_refused(tmp_path):
    radial = twix_measurement(lines_of(COILS), SHAPE, settings="sKSpace.ucTrajectory = 0x2")
    write_twix(tmp_path / "radial.dat", radial)
    with pytest.raises(ValueError, match="not Cartesian"):
        ss.read(tmp_path / "radial.dat")


def test_real_twix_agrees_with_twixtools(data_folder):
    twixtools = pytest.importorskip("twixtools")
    path = data_folder / "formats/twix_ve11_phantom_gre_2coil.dat"
    mapped = twixtools.map_twix(str(path), verbose=False)[-1]["image"]
    mapped.flags["remove_os"] = True
    expected = np.moveaxis(mapped[:].squeeze(), 1, 0)
    # twixtools' transforms are not orthonormal, which costs a factor of √2.
    assert_allclose(ss.read(path).data, expected * np.sqrt(2), atol=1e-5 * np.abs(expected).max())


def test_ismrmrd_from_simulators(data_folder):
    cartesian = ss.read(data_folder / "formats/ismrmrd_cartesian_sim_mrireco.h5")
    assert (cartesian.data.shape, cartesian.share) == ((256, 256), 1)
    pytest.importorskip("jax_finufft")
    spiral = ss.read(data_folder / "formats/ismrmrd_spiral_sim_jemris.h5")
    assert (spiral.data.shape, spiral.shape, spiral.times) == ((15, 4940), (220, 220), None)
    assert np.abs(spiral.trajectory).max() == pytest.approx(0.5, abs=0.005)
