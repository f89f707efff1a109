"""Arrays in parts, arrays that are not what they seem, and ultrasound formats' own orders."""

import re
import struct

import h5py
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose, assert_array_equal
from scan_files import sampled, write_h5, write_mat, write_mat73, write_npz

import sparsescan as ss
from sparsescan.io.reading import count_images
from sparsescan.linalg.fourier import to_image, to_kspace
from sparsescan.scans.trajectories import checked_trajectory

pytestmark = pytest.mark.filterwarnings("error::sparsescan.errors.ReliabilityWarning")
COILS = ss.scans.simulate_head(32, coils=3).data[:, :, 2:30]
KSPACE = COILS[0]
RF = ss.scans.simulate_vessel(96, 40, scatterers=2000).data
ANALYTIC = scipy.signal.hilbert(RF, axis=0)
CARRIER = np.angle(np.vdot(ANALYTIC[:-1], ANALYTIC[1:]))
IQ = ANALYTIC * np.exp(-1j * CARRIER * np.arange(96))[:, None]
TURNS = np.exp(2j * np.pi * np.random.default_rng(0).random(320))


def parts(values, axis):
    return np.stack([values.real, values.imag], axis)


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize(
    "values",
    [
        KSPACE,
        COILS,
        COILS[:2],
        KSPACE * (np.arange(32) % 2 == 0)[:, None],
        np.tile(IQ, 8) * TURNS,
        ANALYTIC,
    ],
    ids=["one coil", "coils", "two coils", "undersampled", "baseband", "analytic"],
)
def test_parts_on_an_axis_of_two(saved, values, axis):
    scan = ss.read(saved(parts(values, axis)))
    assert type(scan) is (ss.RFSamples if len(values) == 96 else ss.KSpace)
    assert_array_equal(scan.data, values)


@pytest.mark.parametrize("second", [RF[::-1], 0.9 * RF], ids=["unlike", "alike"])
@pytest.mark.parametrize("share", [1, 0.3])
def test_two_frames_of_rf_are_not_parts(saved, second, share):
    mask = ss.scans.uniform_samples(RF.shape, share)
    assert_array_equal(ss.read(saved(np.stack([RF, second]) * mask), frame=1).data, second * mask)


def test_parts_in_named_axes_maps_and_fastmri(saved, tmp_path):
    stack = np.stack([COILS, 2 * COILS])
    maps = parts(to_image(COILS), -1)
    scan = ss.read(saved(parts(stack, -1)), axes="slice,coil,ky,kx", sensitivities=maps)
    assert_array_equal(scan.data, stack[1])
    assert_array_equal(scan.sensitivities, to_image(COILS))
    assert_array_equal(ss.read(saved(parts(stack, 2)), axes="slice,coil,part,ky,kx").data, stack[1])
    with pytest.raises(ValueError, match="'part' must have length 2"):
        ss.read(saved(parts(stack, 2)), axes="slice,part,coil,ky,kx")
    write_h5(tmp_path / "knee.h5", parts(stack, -1), "kspace")
    assert_array_equal(ss.read(tmp_path / "knee.h5").data, stack[1])
    assert count_images(tmp_path / "knee.h5") == (2, 1)


@pytest.mark.parametrize(
    "names",
    [("I", "Q"), ("IData", "QData"), ("rf_i", "rf_q"), ("real", "imag"), ("kRe", "kIm")],
)
@pytest.mark.parametrize(("ending", "write"), [("npz", write_npz), ("mat", write_mat73)])
def test_parts_in_two_variables(tmp_path, names, ending, write):
    values, path = COILS if names[0] in ("real", "kRe") else IQ, tmp_path / f"a.{ending}"
    write(path, fs=20e6, **dict(zip(names, parts(values, 0), strict=True)))
    assert_array_equal(ss.read(path).data, values)
    if values is IQ:
        assert_array_equal(ss.read(path, variable=names[1]).data, IQ.imag)


@pytest.mark.parametrize("axes", [(1,), (2,), (1, 2)])
@pytest.mark.parametrize("share", [1, 0.6])
def test_a_missing_fftshift_is_named(saved, axes, share):
    mask = ss.scans.variable_density_rows(64, share)[:, None]
    head = to_image(ss.scans.simulate_head(64, coils=2).data)
    names = " and ".join("ky" if axis == 1 else "kx" for axis in axes)
    with pytest.warns(ss.ReliabilityWarning, match=f"fftshift is missing along {names}\\."):
        ss.read(saved(to_kspace(np.fft.fftshift(head, axes)) * mask))


def test_an_object_that_wraps_or_is_in_two_pieces_is_no_missing_shift(saved):
    kspace = ss.scans.simulate_head(64).data
    small = to_image(ss.scans.simulate_head(32).data)
    for values in (kspace[::2], to_kspace(np.pad(np.hstack([small, small]), 8))):
        assert_array_equal(ss.read(saved(values)).data, values)


@pytest.mark.parametrize("order", [(2, 1), (1, 2), (2, 1, 0), (0, 1, 2)])
def test_spiral_samples_without_their_trajectory_are_refused(saved, order):
    images = to_image(ss.scans.simulate_head(64, coils=8).data)
    samples = sampled(images, ss.scans.spiral_trajectory(64, shots=6))
    values = (
        samples.transpose(order) if len(order) == 3 else samples[0].transpose(np.subtract(order, 1))
    )
    with pytest.raises(ValueError, match=r"spiral.*trajectory"):
        ss.read(saved(values))


def test_iq_with_a_ringing_probe_is_no_spiral(saved):
    ringing = IQ + 100 * np.abs(IQ).max() * (np.arange(96) < 2)[:, None]
    assert type(ss.read(saved(ringing * np.exp(-np.arange(96) / 200)[:, None]))) is ss.RFSamples


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (np.roll(KSPACE, 8, axis=0), np.roll(KSPACE, 8, axis=0)),
        (np.stack([COILS, COILS]).transpose(2, 3, 1, 0), COILS),
        (np.stack([[COILS] * 2] * 2), COILS),
        (np.stack([KSPACE, KSPACE * (np.arange(32) % 2)[:, None]], axis=-1), KSPACE),
        (np.stack([[RF] * 3] * 4), RF),
    ],
)
def test_the_option_that_a_refusal_advises_reads_the_file(saved, values, expected):
    with pytest.raises(ValueError, match=r"--") as refusal:
        ss.read(path := saved(values))
    advice = re.findall(r"\((\w+)='?([\w,]+)'?\)", str(refusal.value).split(", or ")[0])
    options = {name: value == "True" or value for name, value in advice}
    assert_array_equal(ss.read(path, **options).data, expected)


def test_a_trajectory_may_pass_the_edge_by_rounding():
    path = np.array([[0, 0], [0.5004, -0.501]])
    assert_array_equal(checked_trajectory(path, (64, 64)), path)
    with pytest.raises(ValueError, match="outside the band"):
        checked_trajectory(1.05 * path, (64, 64))


@pytest.mark.parametrize("first", [False, True])
def test_a_matlab_object_beside_the_scan(tmp_path, first):
    def element(kind, content):
        return struct.pack("<II", kind, len(content)) + content + bytes(-len(content) % 8)

    def flags(kind):
        return element(6, struct.pack("<II", kind, 0))

    handle = (
        flags(13) + element(5, struct.pack("<ii", 1, 1)) + element(1, b"") + element(6, bytes(4))
    )
    names = b"".join(element(1, text) for text in (b"when", b"MCOS", b"datetime"))
    when = element(14, flags(17) + names + element(14, handle))
    write_mat(path := tmp_path / "a.mat", KSPACE)
    content = path.read_bytes()
    place = 128 if first else len(content)
    path.write_bytes(content[:place] + when + content[place:])
    assert_array_equal(ss.read(path).data, KSPACE)


def test_channel_data_are_named_by_their_curves_or_their_name(saved, tmp_path):
    elements, time = 0.3 * (np.arange(48) - 23.5), np.arange(700)[:, None] / 20
    delays = [time - (z + np.hypot(z, elements - x)) / 1.54 for x, z in ((0, 6), (-3, 13), (2, 20))]
    echoes = sum(np.exp(-((delay / 0.25) ** 2)) * np.cos(10 * np.pi * delay) for delay in delays)
    with pytest.warns(ss.ReliabilityWarning, match="curves.*not beamformed"):
        ss.read(saved(echoes + np.random.default_rng(0).normal(0, 0.01, echoes.shape)))
    write_mat(tmp_path / "a.mat", RcvData=RF)
    with pytest.warns(ss.ReliabilityWarning, match="RcvData.*not beamformed"):
        ss.read(tmp_path / "a.mat")
    assert ss.read(saved(ss.scans.simulate_vessel(512, 48).data)).share == 1


def write_plus(path, values, orientation, kind):
    """The first axis of `values` is x."""
    header = (
        f"NDims = 3\nDimSize = {len(values)} {values.shape[1]} 1\nElementType = MET_DOUBLE\n"
        f"UltrasoundImageOrientation = {orientation}\nUltrasoundImageType = {kind}\n"
        "ElementDataFile = LOCAL\n"
    )
    path.write_bytes(header.encode() + values.tobytes(order="F"))
    return path


@pytest.mark.parametrize(
    "orientation", ["MF", "MN", "UF", "UN", "FM", "NM", "FU", "NU", "MFA", "UND"]
)
@pytest.mark.parametrize("kind", ["RF_REAL", "RF_IQ_LINE", "RF_I_LINE_Q_LINE"])
def test_plus_orientations_and_types(tmp_path, orientation, kind):
    expected = RF if kind == "RF_REAL" else IQ
    values = expected[:: -1 if "N" in orientation else 1, :: -1 if "U" in orientation else 1]
    if kind == "RF_IQ_LINE":
        values = parts(values, 1).reshape(192, 40)
    elif kind == "RF_I_LINE_Q_LINE":
        values = parts(values, 2).reshape(96, 80)
    values = values if orientation[0] in "FN" else values.T
    assert_array_equal(
        ss.read(write_plus(tmp_path / "a.mha", values, orientation, kind)).data, expected
    )


@pytest.mark.parametrize(
    ("orientation", "kind", "cause"),
    [
        ("MF", "BRIGHTNESS", "B-mode"),
        ("MU", "RF_REAL", "does not define"),
        ("FM", "RF_IQ_LINE", "odd"),
    ],
)
def test_plus_files_that_are_not_rf(tmp_path, orientation, kind, cause):
    with pytest.raises(ValueError, match=cause):
        ss.read(write_plus(tmp_path / "a.mha", RF[1:], orientation, kind))


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("sector", [False, True])
def test_uff_pixels_are_placed_by_their_positions(tmp_path, order, sector):
    image, depths = RF[:40], 0.01 + 1e-4 * np.arange(40)
    across = np.linspace(-0.3, 0.3, 40) if sector else depths - 0.012
    down, along = np.meshgrid(depths, across, indexing="ij")
    x, z = (down * np.sin(along), down * np.cos(along)) if sector else (along, down)
    names = ("depth_axis", "azimuth_axis") if sector else ("z_axis", "x_axis")
    with h5py.File(tmp_path / "a.uff", "w") as file:
        group = file.create_group("b_data")
        group.attrs["class"] = "uff.beamformed_data"
        group["data"] = image.ravel(order)[None]
        arrays = dict(zip(names, (depths, across), strict=True), x=x.ravel(order), z=z.ravel(order))
        group.create_group("scan").update(arrays)
    assert_allclose(ss.read(tmp_path / "a.uff").data, image)
