"""Raw files whose counters, flags and centres need more than their header's word."""

import numpy as np
import pytest
from helpers import complex_normal
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import (
    encoding,
    lines_of,
    oversampled,
    sampled,
    spokes,
    twix_measurement,
    write_ismrmrd,
    write_twix,
)

import sparsescan as ss
from sparsescan.io.reading import count_images
from sparsescan.linalg.fourier import to_image, to_kspace

pytestmark = pytest.mark.filterwarnings("error::sparsescan.errors.ReliabilityWarning")
SHAPE = (32, 32)
COILS = ss.scans.simulate_head(32, coils=4).data.astype(np.complex64)
WIDE = oversampled(COILS)
PULSEQ = 'tSequenceFileName = "%CustomerSeq%\\pulseq"'


@pytest.fixture
def twix(tmp_path):
    def write(readouts, shape=SHAPE, **settings):
        write_twix(tmp_path / "raw.dat", twix_measurement(readouts, shape, **settings))
        return tmp_path / "raw.dat"

    return write


@pytest.fixture
def mrd(tmp_path):
    def write(readouts, shape=SHAPE, **settings):
        write_ismrmrd(tmp_path / "raw.h5", readouts, shape, **settings)
        return tmp_path / "raw.h5"

    return write


def mode(name):
    return f"<parallelImaging><calibrationMode>{name}</calibrationMode></parallelImaging>"


def explained(maps, kspace=COILS):
    """The share of the coil images that these maps can stand for."""
    images = to_image(kspace)
    return np.linalg.norm(np.sum(maps.conj() * images, axis=0)) / np.linalg.norm(images)


@pytest.mark.parametrize("counter", ["Rep", "Phs", "Set", "Eco", "Ida", "Idb", "Idc", "Idd", "Ide"])
def test_every_loop_counter_makes_frames(twix, counter):
    path = twix(lines_of(WIDE) + lines_of(0.5j * WIDE, **{counter: 1}))
    assert_allclose(ss.read(path, frame=1).data, 0.5j * COILS, atol=1e-6)
    assert count_images(path) == (1, 2)


def test_a_free_counter_that_does_not_repeat_lines_is_no_frame(twix, mrd):
    lines = [line | {"Ida": row // 8, "Seg": row % 2} for row, line in enumerate(lines_of(WIDE))]
    assert_allclose(ss.read(twix(lines)).data, COILS, atol=1e-6)
    lines = lines_of(COILS) + lines_of(2 * COILS, user=[0, 1, 0, 0, 0, 16, 0, 0])
    assert_array_equal(ss.read(mrd(lines), frame=1).data, 2 * COILS)


@pytest.mark.parametrize(
    "flag",
    """RTFEEDBACK HPFEEDBACK PHASCOR PHASESTABSCAN REFPHASESTABSCAN noname60 RETRO_DUMMYSCAN MDH_VOP
    SLICE_ACCEL_REFSCAN SLICE_ACCEL_PHASCOR TAGFLAG1 CT_NORMALIZE B1_CONTROLLOOP RETRO_LASTHEARTBEAT
    """.split(),  # noqa: SIM905
)
def test_flagged_lines_are_not_image_data(twix, flag):
    path = twix(lines_of(9 * WIDE, [15, 16], flags=[flag]) + lines_of(WIDE))
    assert_allclose(ss.read(path).data, COILS, atol=1e-6)


def test_cut_off_samples_are_unmeasured_in_both_directions(twix):
    recorded = np.where(np.arange(32)[:, None] % 2, WIDE[..., ::-1], WIDE)
    recorded[..., :6] = recorded[..., -4:] = 1e3
    lines = lines_of(recorded, range(0, 32, 2), CutOff=(6, 4))
    scan = ss.read(
        twix(lines + lines_of(recorded, range(1, 32, 2), CutOff=(6, 4), flags=["REFLECT"]))
    )
    assert np.flatnonzero(scan.mask[0])[[0, -1]].tolist() == [3, 29]
    assert np.flatnonzero(scan.mask[1])[[0, -1]].tolist() == [2, 28]
    assert np.linalg.norm((scan.data - COILS) * scan.mask) < 0.02 * np.linalg.norm(COILS)


def test_each_echo_and_the_noise_scan_have_their_own_dwell_time(tmp_path):
    noise = [
        {"data": d, "flags": ["NOISEADJSCAN"]}
        for d in complex_normal(np.random.default_rng(0), (20, 4, 256))
    ]
    adjustment = twix_measurement(
        noise, SHAPE, dwell_ns=999, settings='tProtocolName = "AdjCoilSens"'
    )
    lines, second = lines_of(WIDE) + lines_of(WIDE, Eco=1), "sRXSPEC.alDwellTime[1] = 2500"
    path = tmp_path / "raw.dat"
    write_twix(path, adjustment, twix_measurement(lines, SHAPE, dwell_ns=10_000, settings=second))
    variances = [ss.read(path, frame=echo).noise_variance for echo in (0, 1)]
    assert_allclose(variances, [5 / 10, 5 / 2.5], rtol=0.05)


@pytest.mark.parametrize("placeholder", [16, 64, 256])
@pytest.mark.parametrize("first", [0, 8])
def test_a_placeholder_header_yields_to_the_data(twix, placeholder, first):
    lines = lines_of(WIDE[:, first:], CenterLin=0)
    scan = ss.read(twix(lines, (placeholder, placeholder), settings=PULSEQ))
    assert_allclose(scan.data, COILS * (np.arange(32) >= first)[:, None], atol=1e-6)


LARGE = oversampled(ss.scans.simulate_head(64, coils=2).data)
OTHER_SLICE = oversampled(
    to_kspace(to_image(ss.scans.simulate_head(64, coils=2).data) * np.hanning(64)[:, None] ** 2)
)
UNLABELLED = {
    "crosses the centre": sampled(to_image(COILS), spokes(48, 64)),
    "cycles of 3": np.stack([LARGE * 0.7**echo for echo in range(3)], 2).reshape(2, -1, 128),
    "cycles of 2": np.stack([LARGE, OTHER_SLICE], 2).reshape(2, -1, 128),
    "centre 2 times": np.concatenate([LARGE, OTHER_SLICE], axis=1),
    "runs backwards": np.where(np.arange(64)[:, None] % 2, LARGE[..., ::-1], LARGE),
    "centric order|runs backwards|cycles": LARGE[:, np.argsort(np.abs(np.arange(64) - 32))],
}


@pytest.mark.parametrize("cause", UNLABELLED)
def test_unlabelled_readouts_that_are_not_one_image_are_refused(twix, cause):
    path = twix(lines_of(UNLABELLED[cause], CenterLin=0), (64, 64), settings=PULSEQ)
    with pytest.raises(ValueError, match=f"({cause}).*--sequence.*--centred"):
        ss.read(path)
    assert ss.read(path, centred=True).image_shape[0] == UNLABELLED[cause].shape[1]


def test_records_under_the_same_counters_are_frames_unless_they_agree(mrd):
    noisy = COILS + 0.01 * complex_normal(np.random.default_rng(0), (2, *COILS.shape))
    assert_allclose(
        ss.read(mrd(lines_of(noisy[0]) + lines_of(noisy[1]))).data, noisy.mean(0), atol=1e-5
    )
    with pytest.warns(ss.ReliabilityWarning, match="unlabelled echoes"):
        scan = ss.read(mrd(lines_of(noisy[0]) + lines_of(0.6j * noisy[1])), frame=1)
    assert_allclose(scan.data, 0.6j * noisy[1], atol=1e-5)


def test_a_centre_line_that_the_data_contradict(mrd):
    path = mrd(lines_of(COILS[:, 8:]), centre=16)
    with pytest.warns(ss.ReliabilityWarning, match="took 8 as its centre"):
        assert_array_equal(ss.read(path).data, COILS * (np.arange(32) >= 8)[:, None])
    assert_array_equal(ss.read(path, centred=True).data[:, :24], COILS[:, 8:])
    with pytest.warns(ss.ReliabilityWarning, match="peaks at line 26.*no room"):
        assert ss.read(mrd(lines_of(np.roll(COILS, 10, axis=1)))).share == 1


def test_a_centre_sample_that_the_data_contradict(mrd):
    with pytest.warns(ss.ReliabilityWarning, match="took 6 as its centre"):
        scan = ss.read(mrd(lines_of(COILS[..., 10:], center_sample=16)))
    assert_array_equal(scan.data, COILS * (np.arange(32) >= 10))


@pytest.mark.parametrize(
    ("first", "centre"),
    [(0, 5 + 15), (0, 5 + 16), (0, 1 + 16), (8, 5 + 15), (8, 1 + 8)],
    ids=["exact", "as forwards", "flipped", "asymmetric", "asymmetric and flipped"],
)
def test_reversed_readouts_with_discards(mrd, first, centre):
    padded = np.pad(COILS[..., first:][..., ::-1], [(0, 0), (0, 0), (5, 1)], constant_values=99)
    lines = lines_of(padded, flags=["REVERSE"], discard_pre=5, discard_post=1, center_sample=centre)
    assert_array_equal(ss.read(mrd(lines)).data, COILS * (np.arange(32) >= first))


@pytest.mark.parametrize("flags", [["PARALLEL_CALIBRATION"], []])
@pytest.mark.parametrize("wider", [1, 2])
def test_a_reference_scan_in_a_second_encoding_space(mrd, flags, wider):
    images = np.pad(to_image(COILS), [(0, 0)] + [(16 * (wider - 1),) * 2] * 2)
    middle = slice(8 * wider, 24 * wider)
    reference = lines_of(
        0.3j * to_kspace(images)[:, middle, middle], flags=flags, encoding_space_ref=1
    )
    second = encoding((16 * wider, 16 * wider), pixel=10)
    more = "" if flags else mode("separate")
    lines = reference + lines_of(WIDE, range(0, 32, 2))
    scan = ss.read(mrd(lines, oversampling=2, more=more, after=second))
    assert_allclose(scan.data, COILS * (np.arange(32) % 2 == 0)[:, None], atol=1e-6)
    assert explained(scan.sensitivities) > 0.99


@pytest.mark.parametrize("step", [1, 2], ids=["whole kz", "gaps in kz"])
def test_a_volume_s_reference_scan_gives_each_slice_its_maps(mrd, step):
    turns = np.exp(2j * np.pi * np.outer(np.arange(4), np.arange(16) / 64))[..., None, None]
    images = to_image(COILS)[:, None] * turns * np.hanning(18)[1:-1, None, None]
    volume = np.fft.fftshift(np.fft.fft(np.fft.ifftshift(to_kspace(images), 1), axis=1), 1)
    lines = []
    for layer in range(16):
        place = {"kspace_encode_step_2": layer}
        lines += lines_of(volume[:, layer], range(0, 32, 2) if layer % step == 0 else (), **place)
        lines += lines_of(volume[:, layer], range(10, 22), flags=["PARALLEL_CALIBRATION"], **place)
    scan = ss.read(mrd(lines, (16, 32, 32), more=mode("separate")), slice=12)
    plane = images[:, 12] if step == 1 else images[..., 12]
    assert explained(scan.sensitivities, to_kspace(plane)) > 0.98


def test_a_reference_scan_that_cannot_be_used_is_named(mrd):
    lines = lines_of(COILS, [16, 17], flags=["PARALLEL_CALIBRATION"]) + lines_of(COILS)
    with pytest.warns(ss.ReliabilityWarning, match="Could not use the separate reference"):
        assert ss.read(mrd(lines, more=mode("separate"))).sensitivities is None


def test_pulseq_calibration_lines_of_another_contrast_are_not_measurements(twix):
    lines = lines_of(0.3j * WIDE, range(8, 24), flags=["PATREFSCAN"]) + lines_of(
        WIDE, range(0, 32, 2)
    )
    scan = ss.read(twix(lines, settings=PULSEQ))
    assert scan.share == 0.5
    assert explained(scan.sensitivities) > 0.99


@pytest.mark.parametrize("step", [2, 3])
def test_lines_interleaved_over_frames_give_maps(mrd, step):
    lines = [
        line
        for n in range(2 * step)
        for line in lines_of(
            (1 + 0.3 * (n // step)) * COILS, range(n % step, 32, step), repetition=n
        )
    ]
    scan = ss.read(mrd(lines, more=mode("interleaved")), frame=1)
    assert_allclose(scan.data, COILS * (np.arange(32) % step == 1)[:, None], atol=1e-6)
    assert explained(scan.sensitivities) > 0.99


@pytest.mark.parametrize("source", ["frames", "reference"])
def test_the_noise_comes_with_the_maps(mrd, source):
    images = np.zeros((4, 96, 64), complex)
    images[:, 32:64, 16:48] = to_image(ss.scans.simulate_head(32, coils=4, noise=0).data)
    noise = 0.004 * complex_normal(np.random.default_rng(0), (2, *images.shape))
    first, second = to_kspace(images) + noise * np.reshape(
        [1, 1 + (source != "frames")], (2, 1, 1, 1)
    )
    lines = lines_of(first, range(0, 96, 2), sample_time_us=8)
    if source == "frames":
        lines += lines_of(second, range(1, 96, 2), repetition=1, sample_time_us=8)
    else:
        lines += lines_of(second, range(32, 64), flags=["PARALLEL_CALIBRATION"], sample_time_us=2)
    scan = ss.read(mrd(lines, (96, 64), more=mode("separate")))
    assert scan.noise_variance == pytest.approx(0.004**2, rel=0.2)
    assert ss.KSpace(scan.data, scan.mask).noise_variance > 2 * 0.004**2


def test_calibration_lines_of_the_first_echo_serve_the_second(mrd):
    lines = lines_of(COILS, range(0, 32, 2)) + lines_of(-COILS, range(0, 32, 2), contrast=1)
    lines += lines_of(COILS, range(9, 24, 2), flags=["PARALLEL_CALIBRATION"])
    scan = ss.read(mrd(lines), frame=1)
    assert scan.share == 0.5
    assert explained(scan.sensitivities) > 0.99


def test_multiband_is_refused_by_name(twix, mrd):
    single = lines_of(WIDE, Sli=1, flags=["SLICE_ACCEL_REFSCAN"]) + lines_of(
        WIDE, flags=["SLICE_ACCEL_REFSCAN"]
    )
    factor = "<multiband><multiband_factor>2</multiband_factor></multiband>"
    for write in (
        lambda: twix(lines_of(WIDE), settings="sSliceAcceleration.lMultiBandFactor = 3"),
        lambda: twix(single + lines_of(WIDE)),
        lambda: mrd(lines_of(COILS), more=f"<parallelImaging>{factor}</parallelImaging>"),
    ):
        with pytest.raises(ValueError, match="multiband"):
            ss.read(write())


def test_raw_files_are_checked_for_a_missing_shift(mrd):
    with pytest.warns(ss.ReliabilityWarning, match="fftshift is missing along kx"):
        ss.read(mrd(lines_of(COILS * (-1) ** np.arange(32))))


def test_a_real_pulseq_head_is_centred(data_folder):
    pytest.importorskip("twixtools")
    expected = np.load(data_folder / "mri/brain_ax_gre_2coil_128.npz")["kspace"]
    assert_array_equal(
        ss.read(data_folder / "formats/twix_xa61_pulseq_head_2coil.dat").data, expected
    )
