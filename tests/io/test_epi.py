"""Ramp sampling and the Nyquist ghost, on echoes that are worked out exactly."""

import numpy as np
import pytest
from helpers import complex_normal
from scan_files import lines_of, oversampled, sampled, twix_measurement, write_ismrmrd, write_twix

import sparsescan as ss
from sparsescan.linalg.fourier import to_image

pytestmark = pytest.mark.filterwarnings("error::sparsescan.errors.ReliabilityWarning")
COILS = ss.scans.simulate_head(32, coils=2).data
RISE, FLAT, DELAY, OPEN = 160, 240, 32, 496  # µs


def trapezoid_kx():
    """In cycles per pixel, from the closed form of the lobe's area."""

    def area(time):  # from the middle of the lobe
        ramp = np.maximum(np.abs(time) - FLAT / 2, 0)
        return time - np.sign(time) * ramp**2 / (2 * RISE)

    return area(OPEN * ((np.arange(64) + 0.5) / 64 - 0.5)) / (2 * area(OPEN / 2))


def echo(row, backwards, error=(0.7, 0.4), shift=0):
    """A reversed echo has a phase and lies some cells off. `shift` is the image's, in pixels."""
    kx = trapezoid_kx() * (-1 if backwards else 1)
    path = np.column_stack([np.full(64, (row - 16) / 32), kx + backwards * error[1] / 32])
    linear = (kx[32] - kx[31]) * (np.arange(64) - 31.5)
    phase = backwards * error[0] + 2 * np.pi * shift * (kx - linear)
    data = sampled(to_image(COILS), path) * np.exp(1j * phase) * np.sqrt(1 / 2)
    return {"data": data, "kspace_encode_step_1": row}, kx


def train(reverse, navigator, rows=range(32), with_path=False, **errors):
    plan = [(16, way, navigator) for way in (1, 0, 1) if navigator]
    for row, way, flags in plan + [(row, n % 2, []) for n, row in enumerate(rows)]:
        line, kx = echo(row, way, **errors)
        yield (
            line | {"flags": flags + [reverse] * way} | ({"traj": kx[:, None]} if with_path else {})
        )


def error(scan):
    return np.linalg.norm(scan.data - COILS) / np.linalg.norm(COILS)


def twix_epi(path, readouts):
    times = {
        "RampupTime": RISE,
        "RampdownTime": RISE,
        "FlattopTime": FLAT,
        "DelaySamplesTime": DELAY,
        "Mode": 2,
    }
    meas = "".join(
        f'<ParamLong."alRegrid{name}"> {{ {value} 0 }}\n' for name, value in times.items()
    )
    meas += f'<ParamDouble."aflRegridADCDuration"> {{ {OPEN}.0 0.0 }}\n'
    settings = "sSliceArray.asSlice[0].dReadoutFOV = 160.0"
    write_twix(path, twix_measurement(readouts, (32, 32), meas=meas, settings=settings))
    return path


@pytest.mark.parametrize("shift", [0, 3])
def test_twix_is_regridded_and_its_ghost_removed(tmp_path, shift):
    readouts = train("REFLECT", ["PHASCOR", "RTFEEDBACK"], shift=shift)
    readouts = [line | {"ReadOutOffcentre": 5.0 * shift} for line in readouts]
    assert error(ss.read(twix_epi(tmp_path / "epi.dat", readouts))) < 0.02


def test_each_shot_is_corrected_by_its_own_navigators(tmp_path):
    readouts = [*train("REFLECT", ["PHASCOR"], range(0, 32, 2))]
    readouts += train("REFLECT", ["PHASCOR"], range(1, 32, 2), error=(-2.5, -1.2))
    assert error(ss.read(twix_epi(tmp_path / "epi.dat", readouts))) < 0.03


def test_the_noise_is_that_of_the_regridded_lines(tmp_path):
    noise = complex_normal(np.random.default_rng(0), (52, 2, 64))
    lines = [line | {"data": data} for line, data in zip(train("REFLECT", []), noise, strict=False)]
    lines = [line | {"flags": []} for line in lines]
    # The scanner takes its noise at 120 µs a sample here, and the image at 5.
    lines += [{"data": data * np.sqrt(5 / 120), "flags": ["NOISEADJSCAN"]} for data in noise[32:]]
    scan = ss.read(twix_epi(tmp_path / "epi.dat", lines))
    assert scan.noise_variance == pytest.approx(scan.data.real.var(), rel=0.1)


@pytest.mark.parametrize("form", ["times", "times without oversampling", "kx"])
def test_ismrmrd_is_regridded_and_its_ghost_removed(tmp_path, form):
    numbers = {
        "rampUpTime": RISE,
        "rampDownTime": RISE,
        "flatTopTime": FLAT,
        "acqDelayTime": DELAY,
        "numSamples": 64,
    }
    more = "".join(
        f"<userParameterLong><name>{name}</name><value>{value}</value></userParameterLong>"
        for name, value in numbers.items()
    )
    readouts = train("REVERSE", ["PHASECORR_DATA", "NAVIGATION_DATA"], with_path=form == "kx")
    write_ismrmrd(
        tmp_path / "epi.h5",
        [line | {"sample_time_us": OPEN / 64} for line in readouts],
        (32, 32),
        oversampling=1 if "without" in form else 2,
        path_name="epi",
        more="" if form == "kx" else f"<trajectoryDescription>{more}</trajectoryDescription>",
    )
    assert error(ss.read(tmp_path / "epi.h5")) < 0.02


def test_a_ghost_without_navigators_is_named(tmp_path):
    with pytest.warns(ss.ReliabilityWarning, match="no navigators.*ghost"):
        ss.read(twix_epi(tmp_path / "epi.dat", list(train("REFLECT", []))))
    assert (
        error(ss.read(twix_epi(tmp_path / "epi.dat", list(train("REFLECT", [], error=(0, 0))))))
        < 0.02
    )


def test_a_gradient_echo_reference_is_not_regridded(tmp_path):
    readouts = lines_of(oversampled(COILS), range(8, 24), flags=["PATREFSCAN"])
    readouts += train("REFLECT", ["PHASCOR"], [*range(8), *range(24, 32)])
    assert error(ss.read(twix_epi(tmp_path / "epi.dat", readouts))) < 0.02


def test_real_epi(data_folder):
    pytest.importorskip("twixtools")
    image = ss.read(data_folder / "formats/twix_ve11_phantom_epi_2coil.dat").direct_image()
    expected = np.load(data_folder / "formats/twix_ve11_phantom_epi_image.npy")
    assert (
        np.linalg.norm(image / np.linalg.norm(image) - expected / np.linalg.norm(expected)) < 0.02
    )
