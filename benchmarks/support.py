"""The Bernoulli-Gaussian models: the paper's experiment, and the kernels beside numpyro's."""

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from common import cold_fit, fastest, publish, rf_crop, run_parts, timed
from numpyro.infer import NUTS, DiscreteHMCGibbs

import sparsescan as ss
from sparsescan.inference import FFTSupportGibbs
from sparsescan.models import Ising, MarginalSamples, NoisySamples

METHODS = ["bg", "reweighted-l1", "bg-mrf"]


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
    ising = Ising(density.data.shape, density.coupling, density.field, hermitian=True)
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


def stock_rate(density, marginal: bool, seconds: float) -> dict:
    model, copies = stock_model(density, marginal)
    step, state = compiled_step(DiscreteHMCGibbs(NUTS(model)), 50)
    for _ in range(50):
        state = step(state)
    sizes, spent = [], 0.0
    while spent < seconds:
        state, taken = timed(lambda old: jax.block_until_ready(step(old)), state)
        sizes.append(copies @ np.asarray(state.z["bits"]))
        spent += taken
    ess = float(arviz_stats.ess(xr.Dataset({"size": (("chain", "draw"), [sizes])}))["size"])
    name = f"DiscreteHMCGibbs, {'image integrated out' if marginal else 'joint form'}"
    return {
        "kernel": name,
        "draws": len(sizes),
        "mean support size": np.mean(sizes),
        "ESS": ess,
        "seconds": spent,
    }


def mixing() -> None:
    """Effective draws a second of the support size: one chain each, once compiled."""
    scan = ss.RFSamples(rf_crop("beef", 32, 32)).undersample(0.1)
    options = {"num_chains": 1, "progress": False}
    ss.fit(scan, "bg-mrf", num_samples=1, **options)
    fit, seconds = timed(ss.fit, scan, "bg-mrf", num_samples=800, **options)
    size = fit.summary().loc["support_size"]
    ours = {
        "draws": 800,
        "mean support size": size["mean"],
        "ESS": size["ess_bulk"],
        "seconds": seconds,
    }
    with jax.enable_x64(True):
        density = ss.models.BernoulliGaussian().bind(scan).model
        peers = [stock_rate(density, marginal, 25) for marginal in (False, True)]
    table = pd.DataFrame([{"kernel": "collapsed, warm-up included", **ours}, *peers])
    table["ESS a second"] = table["ESS"] / table["seconds"]
    table["ours / this"] = table["ESS a second"][0] / table["ESS a second"]
    publish("support-mixing", table)


def sweep_seconds(rf: np.ndarray) -> float:
    """One FFT sweep, without the exact redraw of the image."""
    scan = ss.RFSamples(rf).undersample(0.3)
    model = ss.models.BernoulliGaussian(0.44, 0.0, 4 * scan.rms**2, 0.03 * scan.rms**2)
    density = jax.device_put(model.bind(scan).model)
    sweeps = 41 if rf.size < 10**5 else 5
    kernel = FFTSupportGibbs(density, sweeps=sweeps, exact_every=10**9)
    start = {"support": np.zeros(rf.shape, int), "image": np.zeros(rf.shape)}
    state = jax.jit(lambda key: kernel.init(key, 0, start))(jax.random.PRNGKey(0))
    step = jax.jit(lambda state: kernel.sample(state, (), {}))
    state = state._replace(iteration=state.iteration + 1)
    return fastest(lambda: jax.block_until_ready(step(state))) / sweeps


def sweeps() -> None:
    rows = []
    with jax.enable_x64(True):
        for shape in ((64, 64), (256, 128), (2048, 241)):
            size, seconds = np.prod(shape), sweep_seconds(rf_crop("beef", *shape))
            rows.append(
                {"kernel": "FFT", "size": "{}×{}".format(*shape), "ms a sweep": 1e3 * seconds}
            )
            rows[-1]["ns / (N log₂ N)"] = 1e9 * seconds / (size * np.log2(size))
        density = (
            ss.models.BernoulliGaussian()
            .bind(ss.RFSamples(rf_crop("beef", 64, 64)).undersample(0.3))
            .model
        )
        # One leapfrog step, so that the time is that of the sweep over the indicators.
        stock = DiscreteHMCGibbs(NUTS(stock_model(density, False)[0], max_tree_depth=1))
        step, state = compiled_step(stock, 0)
        seconds = fastest(lambda: jax.block_until_ready(step(state)))
    rows.append({"kernel": "DiscreteHMCGibbs", "size": "64×64", "ms a sweep": 1e3 * seconds})
    rows[-1]["times the FFT sweep"] = rows[-1]["ms a sweep"] / rows[0]["ms a sweep"]
    publish("support-sweeps", rows)


def whole_frame() -> None:
    """A short run. A long one adds at most `image_memory` for its draws."""
    scan = ss.RFSamples(rf_crop("beef", 2048, 241)).undersample(0.4)
    figures = cold_fit(scan, "bg-mrf", num_warmup=2, num_samples=8)
    publish("support-frame", [{"fit": "2048×241, 40%, 4 chains of 2 + 8 steps", **figures}])


if __name__ == "__main__":
    run_parts(paper, mixing, sweeps, whole_frame)
