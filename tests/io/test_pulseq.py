"""Raw data with the sequence that took them. pypulseq writes it, and gives the true path."""

import numpy as np
import pytest
from helpers import complex_normal
from numpy.testing import assert_allclose
from scan_files import sampled, twix_measurement, write_ismrmrd, write_twix

import sparsescan as ss
from sparsescan.cli import main
from sparsescan.io.reading import count_images
from sparsescan.linalg.fourier import to_image

pp = pytest.importorskip("pypulseq")
pytestmark = pytest.mark.filterwarnings("error::sparsescan.errors.ReliabilityWarning")
SIZE, FOV = 16, 0.256
KSPACE = ss.scans.simulate_head(SIZE).data
PULSEQ = 'tSequenceFileName = "%CustomerSeq%\\pulseq"'


def begin():
    sequence = pp.Sequence()
    sequence.set_definition("FOV", [FOV, FOV, 0.005])
    return sequence


def excite(sequence, *areas, offset=0):
    """Then move to these places, in cells along x, y and z."""
    pulse = pp.make_block_pulse(0.2, duration=1e-4, freq_offset=offset, use="excitation")
    sequence.add_block(pulse)
    move(sequence, *areas)


def move(sequence, *areas):
    lobes = [
        pp.make_trapezoid(axis, area=a / FOV, duration=1e-3)
        for axis, a in zip("xyz", areas, strict=False)
        if abs(a) > 1e-9
    ]
    sequence.add_block(*lobes, pp.make_delay(1e-3))


def readout(sequence, *direction, ramps=False, **labels):
    """Twice oversampled, over SIZE cells, with one more cell on each ramp outside it."""
    if ramps:
        shape = {"flat_time": 1.6e-4, "rise_time": 2.4e-4, "amplitude": SIZE / FOV / 4e-4}
    else:
        shape = {"flat_time": 6.4e-4, "rise_time": 8e-5, "amplitude": SIZE / FOV / 6.4e-4}
    amplitude = shape.pop("amplitude")
    lobes = [
        pp.make_trapezoid(axis, amplitude=amplitude * a, **shape)
        for axis, a in zip("xy", direction, strict=False)
        if abs(a) > 1e-9
    ]
    adc = pp.make_adc(2 * SIZE, dwell=2e-5, delay=0 if ramps else 8e-5)
    sequence.add_block(
        *lobes, adc, *(pp.make_label(name, "SET", value) for name, value in labels.items())
    )


START = -SIZE / 2 - 1.25  # so that a sample falls on the centre


def record(sequence, path, gains=1.0, spoil=None):
    """Write the sequence, and beside it what a scanner that knows no labels would save."""
    sequence.write(str(path.with_suffix(".seq")))
    cells = sequence.calculate_kspace()[0].T.reshape(-1, 2 * SIZE, 3) * FOV
    cells = cells if spoil is None else spoil(cells)
    data = sampled(to_image(KSPACE)[None], cells[..., 1::-1] / SIZE)[0] * np.reshape(gains, (-1, 1))
    lines = [
        {"data": line[None], "kspace_encode_step_1": n} for n, line in enumerate(data / np.sqrt(2))
    ]
    if path.suffix == ".h5":
        write_ismrmrd(path, lines, (64, 64), centre=0)
    else:
        write_twix(
            path,
            twix_measurement(
                [line | {"CenterLin": 0} for line in lines], (64, 64), settings=PULSEQ
            ),
        )
    return path


def gradient_echo(rows=range(SIZE), echoes=1, slices=(0,)):
    sequence = begin()
    for row in rows:
        for offset in slices:
            excite(sequence, START, row - SIZE // 2, offset=offset)
            for echo in range(echoes):
                readout(sequence, (-1) ** echo)
    return sequence


@pytest.mark.parametrize("ending", [".dat", ".h5"])
def test_lines_in_centric_order(tmp_path, ending):
    rows = np.argsort(np.abs(np.arange(SIZE) - SIZE // 2))
    scan = ss.read(record(gradient_echo(rows), tmp_path / f"a{ending}"))
    assert_allclose(scan.data, KSPACE, atol=2e-3)


def test_undersampled_and_partial_lines(tmp_path):
    rows = [4, 6, 7, 8, 9, 12, 15]
    scan = ss.read(record(gradient_echo(rows), tmp_path / "a.dat"))
    assert np.flatnonzero(scan.mask).tolist() == rows
    assert_allclose(scan.data[rows], KSPACE[rows], atol=2e-3)


def test_unlabelled_bipolar_echoes_and_slices(tmp_path):
    gains = np.tile([1, 2, 3, 4], SIZE)
    path = record(gradient_echo(echoes=2, slices=(900, -900)), tmp_path / "a.dat", gains)
    assert count_images(path) == (2, 2)
    for place, echo, gain in ((1, 0, 1), (1, 1, 2), (0, 1, 4)):
        scan = ss.read(path, slice=place, frame=echo)
        assert scan.image_shape == (SIZE, SIZE)
        assert_allclose(scan.data, gain * KSPACE * scan.measured, atol=0.02 * gain)


@pytest.mark.parametrize("way", [1, -1])
def test_a_sequence_leaves_labelled_data_as_they_were_read_without_it(tmp_path, way):
    sequence = begin()
    for row in range(SIZE):
        excite(sequence, way * START, SIZE // 2 - row)
        readout(sequence, way, LIN=row)
    with_it = ss.read(path := record(sequence, tmp_path / "a.dat"))
    path.with_suffix(".seq").unlink()
    assert_allclose(with_it.data, ss.read(path).data)


def test_a_volume_and_a_repeated_run(tmp_path):
    sequence = begin()
    for layer, row in np.ndindex(2, SIZE):
        excite(sequence, START, row - SIZE // 2, (layer - 1) * FOV / 0.005)
        readout(sequence, 1)
    path = record(sequence, tmp_path / "a.dat")
    assert count_images(path) == (2, 1)
    assert_allclose(ss.read(path, slice=1).data, np.sqrt(2) * KSPACE, atol=4e-3)
    record(gradient_echo([*range(SIZE)] * 2), path, np.repeat([1, 2], SIZE))
    gradient_echo().write(str(tmp_path / "a.seq"))
    assert_allclose(ss.read(path, frame=1).data, 2 * KSPACE, atol=4e-3)


def test_labels_give_frames_and_the_noise_scan(tmp_path):
    sequence = begin()
    sequence.add_block(pp.make_adc(2 * SIZE, dwell=4e-5), pp.make_label("NOISE", "SET", 1))
    for repetition in (1, 0):
        for row in range(SIZE):
            excite(sequence, START, row - SIZE // 2)
            readout(sequence, 1, LIN=row, REP=repetition, NOISE=0)
    gains = np.r_[0, np.full(SIZE, 2), np.ones(SIZE)].astype(complex)[:, None] * np.ones(2 * SIZE)
    path = record(sequence, tmp_path / "a.dat", gains[:, 0])
    noise = complex_normal(np.random.default_rng(0), (2 * SIZE,)).astype(np.complex64)
    blank = np.zeros(2 * SIZE, np.complex64)
    content = path.read_bytes()
    start = 10_240 + int.from_bytes(content[10_240:10_244], "little") + 192 + 32
    path.write_bytes(content[:start] + noise.tobytes() + content[start + blank.nbytes :])
    scan = ss.read(path, frame=1)
    assert_allclose(scan.data, 2 * KSPACE, atol=4e-3)
    assert scan.noise_variance == pytest.approx(4 / 2, rel=0.4)


def test_unlabelled_epi_on_the_ramps_with_navigators(tmp_path):
    sequence = begin()
    excite(sequence, SIZE / 2)
    for way in (-1, 1, -1):
        readout(sequence, way, ramps=True)
    move(sequence, 0, -SIZE // 2)
    for row in range(SIZE):
        readout(sequence, (-1) ** row, ramps=True)
        move(sequence, 0, 1)
    backwards = np.r_[1, 0, 1, np.arange(SIZE) % 2]

    def delayed(cells):
        return cells + 0.3 * backwards[:, None, None] * [1, 0, 0]

    scan = ss.read(record(sequence, tmp_path / "a.dat", np.exp(0.8j * backwards), delayed))
    assert np.linalg.norm(scan.data - KSPACE) < 0.04 * np.linalg.norm(KSPACE)


def spokes():
    sequence = begin()
    for angle in np.pi * np.arange(12) / 12:
        excite(sequence, START * np.cos(angle), START * np.sin(angle))
        readout(sequence, np.cos(angle), np.sin(angle))
    return sequence


@pytest.fixture
def radial(tmp_path):
    pytest.importorskip("jax_finufft")
    return record(spokes(), tmp_path / "a.dat")


def test_a_radial_scan_gets_its_trajectory(radial):
    scan = ss.read(radial)
    assert (scan.shape, scan.data.shape) == ((SIZE, SIZE), (12, 2 * SIZE))
    assert_allclose(scan.measure(to_image(KSPACE)) / np.sqrt(2), scan.data, atol=2e-3)
    assert_allclose(scan.times[0], 2e-5 * np.arange(2 * SIZE))


def test_gradient_delays_are_found_where_the_spokes_cross(tmp_path):
    pytest.importorskip("jax_finufft")

    def delayed(cells):
        return cells + np.gradient(cells, axis=1) * [0.6, -0.3, 0]

    scan = ss.read(record(spokes(), tmp_path / "a.dat", spoil=delayed))
    true = delayed(spokes().calculate_kspace()[0].T.reshape(12, -1, 3) * FOV)[..., 1::-1]
    assert_allclose(scan.trajectory[scan.mask] * SIZE, true[scan.mask], atol=0.02)


def test_a_sequence_elsewhere_is_given_by_name(radial, tmp_path, capsys):
    text = radial.with_suffix(".seq").read_text()
    radial.with_suffix(".seq").unlink()
    with pytest.raises(ValueError, match=r"radial.*--sequence"):
        ss.read(radial)
    (tmp_path / "é b.txt").write_text(text, encoding="utf-16", newline="\r\n")
    assert main(["info", str(radial), "--sequence", str(tmp_path / "é b.txt")]) in (0, None)
    assert "NonCartesianKSpace" in capsys.readouterr().out


def test_a_sequence_is_found_and_checked_by_its_hash(tmp_path):
    path = record(gradient_echo(), tmp_path / "a.dat")
    other = path.with_suffix(".seq").rename(tmp_path / "other.seq")
    content, hashed = path.read_bytes(), other.read_text().split()[-1]
    for mark, name in ((hashed, "right.dat"), ("0" * 32, "wrong.dat")):
        entry = f'<ParamString."tSequenceVariant"> {{ "{mark}" }}'.encode()
        (tmp_path / name).write_bytes(content.replace(b" " * len(entry), entry, 1))
    assert "other.seq" in " ".join(ss.read(tmp_path / "right.dat").notes)
    with pytest.warns(ss.ReliabilityWarning, match="not the sequence that the scanner ran"):
        ss.read(tmp_path / "wrong.dat", sequence=other)


def test_a_sequence_that_does_not_fit(tmp_path):
    path = record(gradient_echo(), tmp_path / "a.dat")
    gradient_echo(range(5)).write(str(tmp_path / "a.seq"))
    with pytest.warns(ss.ReliabilityWarning, match="Did not use the sequence a.seq"):
        assert_allclose(ss.read(path).data, KSPACE, atol=2e-3)
    (tmp_path / "b.seq").write_text("[BLOCKS]\n1 2 x\n")
    for name, cause in (("a", "takes 5 readouts"), ("b", "cannot read it"), ("c", "no such file")):
        with pytest.raises(ValueError, match=rf"{name}\.seq: .*{cause}"):
            ss.read(path, sequence=tmp_path / f"{name}.seq")
    np.save(tmp_path / "k.npy", KSPACE)
    with pytest.raises(ValueError, match="for raw MRI"):
        ss.read(tmp_path / "k.npy", sequence=tmp_path / "a.seq")
