"""Where the default fits spend their time, and how that grows with the scan."""

import os
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from common import (
    brain,
    fastest,
    in_new_process,
    projected,
    publish,
    rf_crop,
    run_parts,
    timed,
)
from echoes import plain_msbl
from mri import run_bart
from threadpoolctl import threadpool_limits

import sparsescan as ss
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.registry import engine_for, resolve_model
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.optimise.laplace import energy_and_gradient
from sparsescan.inference.optimise.penalised import PenalisedSystem, gram_of, solve_penalised
from sparsescan.inference.runner import Runner, Stage
from sparsescan.linalg.fourier import to_kspace

SHORT = {"num_chains": 2, "num_warmup": 2, "num_samples": 4, "progress": False}
SCANS = {
    "lorentzian-patches, 256², one coil": lambda seed: brain(seed),
    "lorentzian-patches, 128², 16 coils": lambda seed: ss.scans.simulate_head(
        128, coils=16
    ).undersample(0.4, seed=seed),
    "roughness, 64² fMRI spiral": lambda seed: ss.scans.simulate_fmri(64, seed=seed),
    "speckle, 256×128 masked": lambda seed: ss.RFSamples(rf_crop("liver", 256, 128)).undersample(
        0.2, seed=seed
    ),
    "speckle, 1032×256 projected": lambda seed: projected(rf_crop("livers", 1032, 256), 0.2, seed),
}


def two_fits(name: str) -> dict:
    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: events.append(seconds) if "backend_compile" in event else None
    )
    row = {"fit": name}
    for seed, which in enumerate(("first", "second")):
        scan = SCANS[name](seed)
        events.clear()
        row[f"{which} scan, s"] = timed(ss.fit, scan, **SHORT)[1]
        row[f"programs compiled for the {which}"] = len(events)
    return row


def compiling() -> None:
    """Runs too short to sample, so that what is left is compiling, set-up and the summaries."""
    publish("costs-compiling", [in_new_process(two_fits, name)[0] for name in SCANS])


def seconds_of(function, *arguments) -> float:
    compiled, on_device = jax.jit(function), jax.device_put(arguments)
    return fastest(lambda: jax.block_until_ready(compiled(*on_device)), 20)


def fft_pair_seconds(values: np.ndarray, axes: tuple[int, ...]) -> float:
    def pairs(values):
        def pair(_, values):
            return jnp.fft.ifftn(jnp.fft.fftn(values, axes=axes), axes=axes)

        return jax.lax.fori_loop(0, 10, pair, values)

    return seconds_of(pairs, values) / 10


def leapfrog(engine) -> tuple[str, float, str, float]:
    """A step's cost is the slope of a path's time against its length."""
    start = Runner(engine.plan(), engine.settings, Stage(0, 0)).start(0).state

    def path(density, values, steps):
        terms, key = Conditional(trace_sites(density, values)), jax.random.key(0)
        return terms.glide(key, terms.field.draw_mixing(key, terms.image), steps)[0].value

    short, long = (seconds_of(path, engine._data, start.z, steps) for steps in (5, 55))
    plane = engine._data.problem.shape[:0:-1]  # turned, as the path has it
    maps = np.ones((engine.scan.num_coils, *plane), np.complex64)
    return "leapfrog step", (long - short) / 50, "2 FFTs a coil", fft_pair_seconds(maps, (-1,))


def conjugate_gradients(engine) -> tuple[str, float, str, float]:
    system = jax.device_put(PenalisedSystem.of(gram_of(engine.scan)))
    image = np.random.default_rng(0).normal(size=engine.scan.image_shape) + 0j
    weights = np.full(2, 0.1 * float(system.spectrum.mean()))
    seconds = fastest(lambda: jax.block_until_ready(solve_penalised(system, weights, image, 0, 50)))
    terms, shifts = system.gram.spectra.shape[:2]
    floor = terms * shifts * fft_pair_seconds(image, (0, 1))
    return "CG iteration", seconds / 50, "2 padded FFTs a time segment", floor


def gradient(engine) -> tuple[str, float, str, float]:
    coordinates = jax.device_put(engine._mode.coordinates)
    density, position = jax.device_put(engine.density), np.zeros(len(coordinates.centre))
    seconds = fastest(
        lambda: jax.block_until_ready(energy_and_gradient(position, density, coordinates)), 20
    )
    if isinstance(engine.scan, ss.RFSamples):
        size = density.view.tiles.lags.shape[1]
        matrices = np.tile(np.eye(size) + 0.1, (int(density.view.tiles.count), 1, 1))
        floor = fastest(lambda: (np.linalg.cholesky(matrices), np.linalg.inv(matrices)), 20)
        return "gradient", seconds, "LAPACK's factor and inverse of each tile", floor

    def unavoidable(rows):
        waves = jnp.fft.rfft(rows, density.view.white_shape[0])
        root = jnp.linalg.cholesky(rows @ rows.T)
        inverse = jax.scipy.linalg.cho_solve((root, True), jnp.eye(len(rows)))
        return jnp.fft.irfft(waves), inverse @ rows

    floor = seconds_of(unavoidable, engine.scan.matrix)
    return "gradient", seconds, "2 FFTs and 2 products of Φ, a factor and an inverse", floor


LOOPS = {"lorentzian-patches": leapfrog, "roughness": conjugate_gradients, "speckle": gradient}


def one_loop(name: str) -> dict:
    if hasattr(os, "sched_setaffinity"):  # in a fit, each chain has one core
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    scan = SCANS[name](0).calibrated()
    model = resolve_model(scan.default_model)
    engine_type = engine_for(model, bound := model.bind(scan))
    with jax.enable_x64(engine_type.double_precision), threadpool_limits(1):
        loop, seconds, work, floor = LOOPS[model.name](engine_type(model, scan, Settings(), bound))
    row = {"fit": name, "inner loop": loop, "ms": 1e3 * seconds, "unavoidable work": work}
    return row | {"its ms": 1e3 * floor, "multiple": seconds / floor}


def loops() -> None:
    publish("costs-loops", [in_new_process(one_loop, name)[0] for name in SCANS])


def head(times: int) -> ss.KSpace:
    """A simulated head, enlarged by repeating its pixels, with new noise."""
    image = ss.scans.simulate_head(noise=0).direct_image()
    image = np.kron(image, np.ones((int(times**0.5),) * 2))
    noise = np.random.default_rng(0).normal(0, 0.015, (2, *image.shape))
    return ss.KSpace(to_kspace(image) + noise[0] + 1j * noise[1]).undersample(0.43)


def bart_seconds(scan: ss.KSpace) -> float:
    with tempfile.TemporaryDirectory() as folder:
        ss.export(scan.data, Path(folder, "kspace.cfl"))
        if scan.num_coils > 1:
            run_bart(folder, "ecalib", "-m1", "-r20", "kspace", "maps")
        else:
            run_bart(folder, "ones", 2, *scan.image_shape, "maps")
        arguments = ("pics", "-S", "-d0", "-i100", "-R", "T:3:0:0.01", "kspace", "maps", "image")
        return timed(run_bart, folder, *arguments)[1]


def l1_seconds(scan: ss.RFSamples) -> float:
    options = {"rounds": 1, "tolerance": 1e-12, "max_iterations": 300}
    return timed(ss.baselines.reconstruct, scan, "reweighted-l1", **options)[1]


GROWING = {
    "lorentzian-patches, 2 chains of 2 + 4 steps": (head, SHORT, "bart pics", bart_seconds),
    "the same, with coils": (
        lambda times: ss.scans.simulate_head(128, coils=2 + 3 * times).undersample(0.4),
        SHORT,
        "bart pics",
        bart_seconds,
    ),
    "speckle MAP, masked": (
        lambda times: ss.RFSamples(rf_crop("beef", 2048 * times // 10, 241)).undersample(0.2),
        {"method": "map"},
        "300 steps of ℓ1",
        l1_seconds,
    ),
    "speckle MAP, projected": (
        lambda times: projected(np.tile(rf_crop("livers", 1032, 256), times), 0.2),
        {"method": "map"},
        "100 steps of M-SBL",
        lambda scan: timed(plain_msbl, scan, 100)[1],
    ),
}


def grown_fit(name: str, times: int) -> dict:
    make, options, peer, peer_seconds = GROWING[name]
    scan = make(times)
    seconds = timed(ss.fit, scan, **options)[1]
    size = scan.data.shape if isinstance(scan, ss.KSpace) else scan.image_shape
    row = {"fit": name, "size": "×".join(map(str, size)), "seconds": seconds}
    return row | {"peer": peer, "time / the peer's": seconds / peer_seconds(scan)}


def growth() -> None:
    rows = []
    for name in GROWING:
        usual, large = (in_new_process(grown_fit, name, times) for times in (1, 10))
        growth = {"time grows by": large[0]["seconds"] / usual[0]["seconds"]}
        rows += [usual[0] | {"GB": usual[1]}, large[0] | {"GB": large[1]} | growth]
    publish("costs-growth", rows)


if __name__ == "__main__":
    run_parts(compiling, loops, growth)
