"""The Bernoulli-Gaussian models: the paper's experiment, and the kernels beside numpyro's."""

import time

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from common import RF_IMAGES, cold_fit, publish, rf_crop, run_parts
from numpyro.infer import NUTS, DiscreteHMCGibbs

import sparsescan as ss
from sparsescan.inference import ColumnSupportGibbs, FFTSupportGibbs
from sparsescan.inference.base import Settings
from sparsescan.inference.chain import step_chains
from sparsescan.inference.engines.bernoulli_gaussian import BernoulliGaussianEngine
from sparsescan.inference.runner import Runner, Stage
from sparsescan.models import Ising, MarginalSamples, NoisySamples

METHODS = ["bg", "reweighted-l1", "bg-mrf"]
_WARMUP = 50


def paper() -> None:
    """Mean error over masks on the simulated vessel, with skipped lines."""
    vessel, rows = ss.scans.simulate_vessel().data, []
    images = {"32×32": vessel[150:182, 100:132], "128×128": vessel[150:278, 64:192]}
    for name, rf in images.items():
        for share in (0.1, 0.2, 0.3):
            for mask in range(3):
                scan = ss.RFSamples(rf).undersample(share, seed=mask)
                row = {"image": name, "share": share}
                baseline = ss.baselines.reconstruct(scan, "reweighted-l1").image
                row["reweighted-l1"] = ss.metrics.nrmse(scan.complete(baseline), rf)
                for model in ("bg", "bg-mrf"):
                    row[model] = ss.fit(
                        scan, model, num_chains=2, num_warmup=20, num_samples=30, progress=False
                    ).error()
                print(row, flush=True)
                rows.append(row)
    means = pd.DataFrame(rows).groupby(["image", "share"], sort=False)[METHODS].mean()
    means["paper's order"] = (means["bg"] > means["reweighted-l1"]) & (
        means["reweighted-l1"] > means["bg-mrf"]
    )
    publish("support-paper", means.reset_index())


def stock_model(density, marginal: bool):
    """The same posterior in the form that `DiscreteHMCGibbs` needs: one Bernoulli site a pair."""
    coupling, field = density.settings["coupling"], density.settings["field"]
    ising = Ising(density.data.shape, coupling, field, hermitian=True, normalised=False)
    free, position = np.unique(ising.lattice.owner, return_inverse=True)

    def model() -> None:
        slab = numpyro.sample("slab_variance", density.settings["slab_variance"])
        noise = numpyro.sample("noise_variance", density.settings["noise_variance"])
        bits = numpyro.sample("bits", dist.Bernoulli(0.3).expand(free.shape).mask(False))
        support = bits[position.reshape(density.data.shape)]
        numpyro.factor("ising", ising.log_prob(support))
        if marginal:
            samples = MarginalSamples(support, slab, noise, density.mask)
        else:
            hartley = numpyro.sample("coefficients", dist.Normal().expand(support.shape))
            waves = jnp.fft.fft2(jnp.sqrt(slab) * support * hartley, norm="ortho")
            samples = NoisySamples(waves.real - waves.imag, noise, density.mask)
        numpyro.sample("samples", samples, obs=density.data)

    return model, np.bincount(position.ravel())


def compiled_step(kernel, num_warmup: int):
    state = jax.jit(lambda key: kernel.init(key, num_warmup, None, (), {}))(jax.random.PRNGKey(0))
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    return step, step(step(state))


def rate(step, state, size, seconds: float) -> dict:
    """Of one chain, after `_WARMUP` steps. Times are the processor's, as on one core."""
    for _ in range(_WARMUP):
        state = jax.block_until_ready(step(state))
    sizes, began = [], time.process_time()
    while time.process_time() - began < seconds:
        state = step(state)
        sizes.append(float(size(state)))
    ess = float(arviz_stats.ess(xr.Dataset({"size": (("chain", "draw"), [sizes])}))["size"])
    return {
        "draws": len(sizes),
        "mean support size": np.mean(sizes),
        "ESS": ess,
        "ESS a second": ess / (time.process_time() - began),
    }


def own_rate(scan, kernel: str, seconds: float) -> dict:
    model, settings = ss.models.BernoulliGaussian(), Settings(kernel=kernel)
    plan = BernoulliGaussianEngine(model, scan, settings, model.bind(scan)).plan()
    state, data = Runner(plan, settings, Stage(0, 0)).start(0).state, jax.device_put(plan.data)

    def step(state):
        return step_chains(plan.sampler, None, _WARMUP, [state], data)[0][0]

    return {"kernel": kernel} | rate(
        step, state, lambda s: np.sum(np.array(s.z["support"])), seconds
    )


def stock_rate(scan, marginal: bool, seconds: float) -> dict:
    model, copies = stock_model(ss.models.BernoulliGaussian().bind(scan).model, marginal)
    step, state = compiled_step(DiscreteHMCGibbs(NUTS(model)), _WARMUP)
    name = f"DiscreteHMCGibbs, {'image integrated out' if marginal else 'joint form'}"
    return {"kernel": name} | rate(step, state, lambda s: copies @ np.array(s.z["bits"]), seconds)


def mixing() -> None:
    """Effective draws a second of the support size, on a block."""
    scan = ss.RFSamples(rf_crop("beef", 32, 32)).undersample(0.1)
    with jax.enable_x64(True):
        rows = [own_rate(scan, kernel, 15) for kernel in BernoulliGaussianEngine.kernels]
        rows += [stock_rate(scan, marginal, 25) for marginal in (False, True)]
    publish("support-mixing", rows)


def frame_mixing() -> None:
    rows = []
    with jax.enable_x64(True):
        for share in (0.4, 0.1):
            scan = ss.RFSamples(rf_crop("beef", 256, 128)).undersample(share)
            rows += [{"share": share} | own_rate(scan, kernel, 30) for kernel in ("fft", "columns")]
    publish("support-frame-mixing", rows)


def step_seconds(step, state) -> float:
    state, began = jax.block_until_ready(step(state)), time.process_time()
    jax.block_until_ready(step(step(state)))
    return (time.process_time() - began) / 2


def sweep_seconds(kind: type, rf: np.ndarray) -> float:
    """One sweep, without the exact redraw of the image."""
    scan = ss.RFSamples(rf).undersample(0.3)
    model = ss.models.BernoulliGaussian(None, None, 6 * scan.rms**2, 0.08 * scan.rms**2)
    sweeps = 8 * max(1, 2**19 // rf.size)
    options = {"lines": int(scan.mask.any(axis=0).sum())} if kind is ColumnSupportGibbs else {}
    kernel = kind(model.bind(scan).model, sweeps=sweeps, exact_every=10**9, **options)
    start = {"support": np.zeros(rf.shape, int), "image": np.zeros(rf.shape)}
    state = jax.jit(lambda key: kernel.init(key, 0, start))(jax.random.PRNGKey(0))
    return step_seconds(jax.jit(lambda state: kernel.sample(state, (), {})), state) / sweeps


def sweeps() -> None:
    def row(kernel: str, shape: tuple[int, int], seconds: float) -> dict:
        size = np.prod(shape)
        return {
            "kernel": kernel,
            "size": "{}×{}".format(*shape),
            "ms a sweep": 1e3 * seconds,
            "ns / (N log₂ N)": 1e9 * seconds / (size * np.log2(size)),
        }

    with jax.enable_x64(True):
        rows = [
            row(name, shape, sweep_seconds(kind, rf_crop("beef", *shape)))
            for name, kind in (("fft", FFTSupportGibbs), ("columns", ColumnSupportGibbs))
            for shape in ((64, 64), (256, 128), (2048, 241))
        ]
        scan = ss.RFSamples(rf_crop("beef", 64, 64)).undersample(0.3)
        model = stock_model(ss.models.BernoulliGaussian().bind(scan).model, False)[0]
        # One leapfrog step, so that the time is that of the sweep over the indicators.
        stock = compiled_step(DiscreteHMCGibbs(NUTS(model, max_tree_depth=1)), 0)
        rows.append(row("DiscreteHMCGibbs", (64, 64), step_seconds(*stock)))
    publish("support-sweeps", rows)


def frames() -> None:
    """Fits at the defaults."""
    rows = [
        {"image": name} | cold_fit(ss.RFSamples(rf_crop(name, 256, 128)).undersample(0.4), "bg-mrf")
        for name in RF_IMAGES
    ]
    publish("support-frames", rows)


def whole_frame() -> None:
    """A short run. A long one adds at most `image_memory` for its draws."""
    scan = ss.RFSamples(rf_crop("beef", 2048, 241)).undersample(0.4)
    figures = cold_fit(scan, "bg-mrf", num_warmup=2, num_samples=8)
    publish("support-frame", [{"fit": "2048×241, 40%, 4 chains of 2 + 8 steps", **figures}])


if __name__ == "__main__":
    run_parts(paper, mixing, frame_mixing, sweeps, frames, whole_frame)
