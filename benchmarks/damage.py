"""Clean scans under many masks, and the kinds of damage that real scans suffer."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from common import RF_IMAGES, extra_file, extra_kspaces, rf_image

import sparsescan as ss
from sparsescan.linalg.fourier import complex_noise, offsets, to_image

Scan = ss.scans.Scan
FAMILIES = ("one coil", "many coils", "non-Cartesian", "RF samples", "RF projections")


def middle(kspace: np.ndarray, size: int) -> np.ndarray:
    top, left = (length // 2 - size // 2 for length in kspace.shape[-2:])
    return kspace[..., top : top + size, left : left + size]


@cache
def real_kspaces() -> dict[str, np.ndarray]:
    found = {"brain": ss.datasets.load("brain").data} | extra_kspaces(
        tubes="phantom_tubes_gre_3T_1coil_256", grid="phantom_grid_gre_7T_1coil_256"
    )
    for echoes in extra_kspaces(echoes="phantom_gre_3echo_1coil_256").values():
        found |= {f"echo {number}": echo for number, echo in enumerate(echoes)}
    found |= extra_kspaces(**{f"{n} coils": f"brain_ax_gre_{n}coil_128" for n in (16, 2)})
    found |= {f"{name}, 64": middle(kspace, 64) for name, kspace in found.items()}
    found["twix phantom"] = ss.datasets.load("twix-phantom").data
    for name in ("twix_ve11_phantom_epi_2coil.dat", "ismrmrd_cartesian_sim_mrireco.h5"):
        if path := extra_file(f"formats/{name}"):
            found[name] = ss.read(path).data
    return found | ({"1 of 16 coils": found["16 coils"][3]} if "16 coils" in found else {})


def cartesian_mask(shape: tuple[int, ...], seed: int) -> np.ndarray:
    rows, distance = ss.scans.variable_density_rows, np.abs(offsets(shape[0]))
    makers: list[Callable[[], np.ndarray]] = [
        lambda: rows(shape[0], 0.43, centre=min(16, shape[0] // 8), seed=seed),
        lambda: rows(shape[0], 0.33, centre=min(10, shape[0] // 10), seed=seed),
        lambda: rows(shape[0], 0.5, seed=seed),
        lambda: ss.scans.variable_density_points(shape, 0.3, seed=seed),
        lambda: rows(shape[0], 0.25, seed=seed),
        lambda: (np.arange(shape[0]) % (2 + seed // 10 % 3) == 0) | (distance <= shape[0] // 12),
        lambda: np.broadcast_to(rows(shape[1], 0.4, seed=seed), shape),
        lambda: rows(shape[0], 0.6, seed=seed) & (np.arange(shape[0]) > shape[0] // 4),
        lambda: rows(shape[0], 0.43, seed=seed),
        lambda: np.ones(shape[0], bool),
    ]
    return makers[seed % len(makers)]()


def radial(images: np.ndarray, spokes: int, rng: np.random.Generator) -> Scan:
    """Golden-angle spokes through (coil, row, column) images."""
    size = images.shape[-1]
    angles = rng.uniform(0, np.pi) + np.arange(spokes) * np.pi * (5**0.5 - 1) / 2
    along = (offsets(size)[:, None] + 0.5) / size
    path = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None] * along
    return sampled(images, path, rng)


def sampled(images: np.ndarray, path: np.ndarray, rng: np.random.Generator) -> Scan:
    size = images.shape[-1]
    down, along = (np.exp(-2j * np.pi * np.outer(k, offsets(size))) for k in path.reshape(-1, 2).T)
    data = ((down @ images) * along).sum(-1).reshape(-1, *path.shape[:-1]) / size
    data += 0.01 * images.std() * complex_noise(rng, data.shape)
    # The checks of the data never read the coil maps.
    return ss.NonCartesianKSpace(data, path, (size, size), sensitivities=np.ones(images.shape))


@cache
def real_radial(file: Path) -> Scan:
    import twixtools

    raw = twixtools.read_twix(str(file), verbose=False)[-1]["mdb"]
    data = np.stack([line.data for line in raw if line.is_image_scan()], axis=1)
    angles = np.arange(256) * np.pi / 256
    path = np.stack([np.sin(angles), np.cos(angles)], -1)[:, None] * offsets(256)[:, None] / 256
    return ss.NonCartesianKSpace(data, path, (256, 256), sensitivities=np.ones((4, 256, 256)))


def clean_scans(seed: int) -> Iterator[tuple[str, str, Scan]]:
    """(family, name, scan): every real scan and simulator, with the masks and crops of a seed."""
    rng = np.random.default_rng(seed)
    kspaces = real_kspaces() | {
        f"head {size}, {coils} coils": ss.scans.simulate_head(size, coils=coils, seed=seed).data
        for size, coils in ((256, 1), (64, 1), (32, 1), (96, 8), (48, 4))
    }
    for name, kspace in kspaces.items():
        scan = ss.KSpace(kspace, cartesian_mask(kspace.shape[-2:], seed))
        yield FAMILIES[kspace.ndim - 2], name, scan
    yield "many coils", "8 coils", ss.datasets.load("brain-8-coils")

    kept, paths = np.sort(rng.choice(256, (32, 64, 256)[seed % 3], replace=False)), {}
    if file := extra_file("mri/radial_4coil.dat"):
        spokes = real_radial(file)
        paths["real radial"] = replace(
            spokes, data=spokes.data[:, kept], trajectory=spokes.trajectory[kept], mask=None
        )
    if file := extra_file("formats/ismrmrd_spiral_sim_jemris.h5"):
        paths["JEMRIS spiral"] = ss.read(file)
    if "16 coils" in kspaces:
        paths["radial brain"] = radial(to_image(kspaces["16 coils"][seed % 4 :: 4]), 34, rng)
    if "grid" in kspaces:
        paths["radial grid"] = radial(to_image(kspaces["grid, 64"])[None], 48, rng)
    head = to_image(kspaces["head 64, 1 coils"])[None]
    paths["spiral head"] = sampled(head, ss.scans.spiral_trajectory(64, shots=8), rng)
    paths["fMRI"] = ss.scans.simulate_fmri(48, shots=(1, 4, 8)[seed % 3], seed=seed)
    for name, path in paths.items():
        yield "non-Cartesian", name, path

    frames = {name: rf_image(name) for name in RF_IMAGES}
    if file := extra_file("ultrasound/clarius_carotid_remodulated.npy"):
        frames["carotid"] = np.load(file).astype(float)
    frames["vessel"] = ss.scans.simulate_vessel(seed=seed).data
    for name, frame in frames.items():
        for depth, lines in ((32, 32), (64, 48), (192, 64), (256, 128), (1032, 256)):
            top = rng.integers(150, 450) if len(frame) > 450 + depth else 0
            left = rng.integers(max(1, frame.shape[1] - lines))
            rf, share = frame[top : top + depth, left : left + lines], (0.4, 0.1, 0.25)[seed % 3]
            pattern = (ss.scans.skipped_lines, ss.scans.uniform_samples)[seed % 4 == 3]
            mask = pattern(rf.shape, 1 if seed % 10 == 9 else share, seed=seed)
            yield "RF samples", f"{name} {depth}", ss.RFSamples(rf, mask)
            if depth >= 256:
                matrix = ss.scans.projection_matrix(len(rf), share, seed=seed)
                yield "RF projections", f"{name} {depth}", ss.RFProjections(matrix @ rf, matrix)


def small_clean_scans(seed: int) -> Iterator[tuple[str, str, Scan]]:
    """(model, name, scan), in so few shapes that all the seeds share their compiled code."""
    rng = np.random.default_rng(seed)
    names = ("brain", "tubes", "grid", f"echo {seed % 3}", "2 coils", "16 coils")
    kspaces = {name: real_kspaces()[f"{name}, 64"] for name in names if name in real_kspaces()}
    if "16 coils" in kspaces:
        kspaces["4 of 16 coils"] = kspaces.pop("16 coils")[seed % 4 :: 4]
    for coils in (1, 4):
        kspaces[f"head, {coils} coils"] = ss.scans.simulate_head(64, coils=coils, seed=seed).data
    for name, kspace in kspaces.items():
        scan = ss.KSpace(kspace).undersample((0.33, 0.5, 0.75)[seed % 3], seed=seed)
        yield ss.KSpace.default_model, name, scan
    name = RF_IMAGES[seed % len(RF_IMAGES)]
    frame = rf_image(name)
    top, left = rng.integers(150, 450), rng.integers(frame.shape[1] - 48)
    rf, matrix = frame[top:, left:][:128, :48], ss.scans.projection_matrix(128, 0.4, seed=seed)
    yield "speckle", name, ss.RFSamples(rf[:64]).undersample(0.4, seed=seed)
    yield "sbl", name, ss.RFProjections(matrix @ rf, matrix)
    yield "bg-mrf", name, ss.RFSamples(rf[:32, :32]).undersample(0.3, seed=seed)
    vessel = ss.scans.simulate_vessel(32, 32, seed=seed)
    yield "bg-mrf", "vessel", vessel.undersample(0.3, seed=seed)
    yield "roughness", "fMRI", ss.scans.simulate_fmri(32, shots=4, seed=seed)
    for name, model in (("brain", "roughness"), ("head, 4 coils", "lorentzian-patches")):
        images = to_image(middle(kspaces[name], 48)).reshape(-1, 48, 48)
        yield model, f"radial {name}", replace(radial(images, 36, rng), sensitivities=None)


# Each kind of damage changes a scan's samples, seen as (channel, line, sample), in place. It may
# instead give a new scan, or False where it does not apply.


def lines_of(scan: Scan, data: np.ndarray) -> np.ndarray:
    if isinstance(scan, ss.RFSamples | ss.RFProjections):
        return data.T[None]
    if isinstance(scan, ss.NonCartesianKSpace):
        return data.reshape(-1, *np.atleast_2d(scan.mask).shape)
    lines = data.reshape(-1, *scan.image_shape)
    by_columns = scan.mask.ndim == 2 and (scan.mask == scan.mask[0]).all()
    return lines.swapaxes(1, 2) if by_columns else lines


def noise_like(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    noise = complex_noise(rng, values.shape)
    return noise / np.sqrt(2) if np.iscomplexobj(values) else noise.real


def is_mri(scan: Scan) -> bool:
    return isinstance(scan, ss.KSpace | ss.NonCartesianKSpace)


def some_line(scan: Scan, lines: np.ndarray, rng: np.random.Generator) -> int:
    """A measured line; on a grid, one of the inner half, where a fault does harm."""
    used = np.flatnonzero(lines.any(axis=(0, 2)))
    reach = len(used) // 4 if isinstance(scan, ss.KSpace) else int(len(used) > 2)
    return int(rng.choice(used[reach : len(used) - reach]))


def spikes(count: int, height: float) -> Callable:
    """`height` is against the peak of k-space; in ultrasound, against three times the peak."""

    def damage(scan, lines, rng):
        size = height * np.abs(lines).max() * (1 if is_mri(scan) else 3)
        for place in rng.choice(np.argwhere(lines[0] != 0), count, replace=False):
            turns = noise_like(lines[:, 0, 0], rng)
            lines[:, *place] += size * turns / np.abs(turns)

    return damage


def tone(share: float) -> Callable:
    """With a share of the scan's power, and a phase of its own in each line."""

    def damage(scan, lines, rng):
        depth = scan.image_shape[0] if isinstance(scan, ss.RFProjections) else lines.shape[2]
        cycles = rng.uniform(0.05, 0.45) * np.arange(depth) + rng.random((*lines.shape[:2], 1))
        wave = np.exp(2j * np.pi * cycles)
        wave = wave if np.iscomplexobj(lines) else wave.real * np.sqrt(2)
        wave = wave @ scan.matrix.T if isinstance(scan, ss.RFProjections) else wave
        lines += np.sqrt(share) * scan.rms * wave

    return damage


def clip(scan, lines, rng):
    """At a quarter of the peak."""
    limit = max(np.abs(lines.real).max(), np.abs(lines.imag).max()) / 4
    lines.real = lines.real.clip(-limit, limit)
    if np.iscomplexobj(lines):
        lines.imag = lines.imag.clip(-limit, limit)


def line_fault(gain: float, noise: float = 0.0) -> Callable:
    def damage(scan, lines, rng):
        if lines.shape[1] == 1:
            return False
        line = lines[:, some_line(scan, lines, rng)]
        line[:] = gain * line + noise * scan.rms * noise_like(line, rng)

    return damage


def channel_fault(gain: float, noise: float) -> Callable:
    """`noise` is against the samples' median size."""

    def damage(scan, lines, rng):
        if len(lines) == 1:
            return False
        channel, size = lines[rng.integers(len(lines))], np.median(np.abs(lines[lines != 0]))
        channel[:] = gain * channel + noise * size * noise_like(channel, rng)

    return damage


def wandering_channel(scan, lines, rng):
    """One channel has a phase of its own in each line."""
    if len(lines) == 1:
        return False
    lines[rng.integers(len(lines))] *= np.exp(2j * np.pi * rng.random((lines.shape[1], 1)))


def phase_errors(sd: float) -> Callable:
    def damage(scan, lines, rng):
        if not is_mri(scan) or lines.shape[1] == 1:
            return False
        lines *= np.exp(1j * rng.normal(0, sd, (lines.shape[1], 1)))

    return damage


def shaking(scan, lines, rng):
    """Each line sees the object shifted, by 2% of the field of view along each axis."""
    if not isinstance(scan, ss.KSpace):
        return False
    down, along = rng.normal(0, 0.02, (2, lines.shape[1], 1))
    ky, kx = offsets(lines.shape[1])[:, None], offsets(lines.shape[2])
    lines *= np.exp(2j * np.pi * (down * ky + along * kx))


def one_move(scan, lines, rng):
    """The object moves once, by 4% of the field of view across the lines, just past the centre."""
    if not isinstance(scan, ss.KSpace):
        return False
    ky = offsets(lines.shape[1])[:, None]
    lines *= np.exp(2j * np.pi * 0.04 * ky * (ky > 2))


def off_centre(scan, lines, rng):
    """By a quarter or a half of k-space, along the lines."""
    if not is_mri(scan):
        return False
    shift = lines.shape[2] // rng.choice([2, 4])
    if isinstance(scan, ss.KSpace):
        return ss.KSpace(np.roll(scan.data, shift, -1), np.roll(scan.plane_mask, shift, -1))
    lines[:] = np.roll(lines, shift, -1)


def folded(scan, lines, rng):
    """The field of view is halved."""
    if not isinstance(scan, ss.KSpace) or not scan.mask.all():
        return False
    kspace = scan.data[..., scan.image_shape[0] // 2 % 2 :: 2, :]
    return ss.KSpace(kspace, ss.scans.variable_density_rows(kspace.shape[-2], 0.5))


# For each, the cause that must be named.
DAMAGE: dict[str, tuple[str, Callable]] = {
    "one spike, as high as the peak": ("spike", spikes(1, 1.0)),
    "five spikes, a third as high": ("spike", spikes(5, 1 / 3)),
    "a tone, as strong as the scan": ("interference", tone(1.0)),
    "a tone, with a tenth of the power": ("interference", tone(0.1)),
    "clipping": ("clipping", clip),
    "a line of zeros": ("line", line_fault(0)),
    "a line at a tenth of its gain": ("line", line_fault(0.1)),
    "a line in a burst of noise": ("line", line_fault(1, 10)),
    "a channel of noise alone": ("channel", channel_fault(0, 0.5)),
    "a channel with 20 times the noise": ("channel", channel_fault(1, 20)),
    "a channel out of step": ("channel", wandering_channel),
    "phase errors of 0.8 rad": ("motion", phase_errors(0.8)),
    "phase errors of 0.3 rad": ("motion", phase_errors(0.3)),
    "shaking": ("motion", shaking),
    "one move": ("motion", one_move),
    "a wrong centre": ("centre", off_centre),
    "half the field of view": ("fold-over", folded),
}


def damaged(scan: Scan, damage: Callable, rng: np.random.Generator) -> Scan | None:
    data = scan.data.copy()
    outcome = damage(scan, lines_of(scan, data), rng)
    return replace(scan, data=data) if outcome is None else outcome or None
