"""From a scan and a model to a result's tree."""

import json
import platform
import time
from collections.abc import Mapping
from dataclasses import asdict, replace
from importlib import metadata
from typing import Any

import jax
import numpy as np
import xarray as xr
from threadpoolctl import threadpool_limits

from sparsescan._interrupts import Guard
from sparsescan._version import __version__
from sparsescan.diagnostics.convergence import convergence_maps
from sparsescan.diagnostics.likelihood import noise_variance_of, pointwise_log_likelihood
from sparsescan.diagnostics.stopping import MOST_DRAWS, StoppingRule
from sparsescan.errors import InputError
from sparsescan.inference.base import Settings
from sparsescan.inference.chain import Chain, Moments, parameter_means
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.engines.custom import CustomEngine
from sparsescan.inference.engines.registry import engine_for
from sparsescan.inference.runner import Runner
from sparsescan.models.base import BoundModel, Model
from sparsescan.results.chains import chain_groups, image_draws_group, restore_chains
from sparsescan.results.checkpoints import Checkpoint
from sparsescan.results.descriptions import describe_model, scan_from_tree, scan_groups
from sparsescan.results.frames import frame_trees, joined
from sparsescan.results.observed import add_observed_groups
from sparsescan.results.tree import FORMAT_VERSION, group, image_dims, values_of, variable
from sparsescan.scans.base import Scan
from sparsescan.scans.series import Series

_LIBRARIES = ("numpyro", "jax", "arviz", "arviz-stats", "numpy", "scipy", "xarray")
# A joint fit is limited by memory to 64 frames of 256², with one coil or with eight.
_MOST_SERIES_PIXELS, _MOST_SERIES_VALUES = 2**22, 2**25
# With this many, thirty frames of 256² take under 8 GB in all.
_FRAMES_WITH_FULL_MEMORY = 4


def reconstruct(
    scan: Scan,
    model: Model,
    settings: Settings,
    progress: bool,
    earlier: xr.DataTree | None = None,
    bound: BoundModel | None = None,
    *,
    checkpoint: Checkpoint | None = None,
    guard: Guard | None = None,
) -> xr.DataTree:
    """Fit the model, or `bound` if it has been bound. With `earlier`, those chains go on.

    `guard` is left holding, since from then on there is a result to lose.
    """
    began, guard = time.perf_counter(), guard or Guard()
    model.check_scan(scan)
    if isinstance(scan, Series) and not model._is_joint(scan):
        return _frame_by_frame(scan, model, settings, progress, earlier, checkpoint, guard)
    _check_length(scan)
    scan, settings = scan.calibrated(), _with_memory(settings, scan)
    bound = bound or model.bind(scan)
    engine_type = engine_for(model, bound)
    # The chains and draws already fill the cores, and BLAS threads would only fight them.
    blas_threads = 1 if settings.method == "mcmc" else None
    with jax.enable_x64(engine_type.double_precision), threadpool_limits(blas_threads, "blas"):
        engine = engine_type(model, scan, settings, bound)
        if settings.method == "map":
            tree = _optimise(engine, guard)
        else:
            tree = _sample(engine, progress, earlier, checkpoint, guard)
    before = 0.0 if earlier is None else earlier.attrs["seconds"]
    before += checkpoint.earlier_seconds if checkpoint else 0.0
    tree.attrs["seconds"] = before + time.perf_counter() - began
    return tree


def _check_length(scan: Scan) -> None:
    if not isinstance(scan, Series):
        return
    pixels, values = np.prod(scan[0].image_shape), scan[0].data.size
    if len(scan) > (most := min(_MOST_SERIES_PIXELS // pixels, _MOST_SERIES_VALUES // values)):
        way_out = "alone, as series[0] or with --frame 0"
        if most > 1:
            way_out = f"in windows, such as series[:{most}] or --window 0:{most}"
        raise InputError(
            f"too large: a joint fit holds up to {_MOST_SERIES_PIXELS:,} pixels and "
            f"{_MOST_SERIES_VALUES:,} samples, which is {most} of these {len(scan)} frames; fit "
            f"them {way_out}"
        )


def _with_memory(settings: Settings, scan: Scan) -> Settings:
    frames = min(len(scan), _FRAMES_WITH_FULL_MEMORY) if isinstance(scan, Series) else 1
    return replace(settings, image_memory=settings.image_memory or frames * settings.memory)


def _frame_by_frame(
    series: Series,
    model: Model,
    settings: Settings,
    progress: bool,
    earlier: xr.DataTree | None,
    checkpoint: Checkpoint | None,
    guard: Guard,
) -> xr.DataTree:
    series = series.calibrated()
    # The result holds each draw twice.
    memory = max(1, _with_memory(settings, series).memory // (2 * len(series)))

    def fit_frame(frame: Scan, index: int) -> xr.DataTree:
        # One seed would give the frames the same random numbers, and make them look alike.
        own = replace(settings, seed=settings.seed * len(series) + index, image_memory=memory)
        before = None if earlier is None else frame_trees(earlier)[index]
        kept = checkpoint and checkpoint.of_frame(index)
        return reconstruct(frame, model, own, progress, before, checkpoint=kept, guard=guard)

    trees = series._each(fit_frame, range(len(series)))
    tree = joined(trees, series, [noise_variance_of(one) for one in trees])
    tree.attrs["settings"] = json.dumps(asdict(settings))
    if (own_terms := group(trees[0], "log_likelihood")) and "source" not in own_terms.attrs:
        tree["log_likelihood"] = pointwise_log_likelihood(tree, scan_from_tree(tree))
    return tree


def _optimise(engine: Engine, guard: Guard) -> xr.DataTree:
    estimate = engine.optimise()
    guard.is_holding = True
    images, groups, notes = {"map": estimate.image}, {}, []
    if estimate.draws is not None:
        spread = np.sqrt(np.mean(np.abs(estimate.draws - estimate.image) ** 2, axis=0))
        images |= {"mmse": estimate.image, "sd": spread if estimate.sd is None else estimate.sd}
        single = np.complex64 if np.iscomplexobj(estimate.draws) else np.float32
        draws = engine.in_input_units(estimate.draws[None]).astype(single)
        groups["image_draws"] = image_draws_group(draws, range(len(estimate.draws)))
        notes.append(
            "The uncertainty is empirical Bayes: it takes the hyperparameters as known. "
            f"Intervals{' and the standard deviation' if estimate.sd is None else ''} come from "
            f"{len(estimate.draws)} draws of the Gaussian posterior at those values."
        )
    estimate = replace(estimate, notes=(*estimate.notes, *notes))
    known = engine.fixed() | estimate.parameters
    return _assemble(engine, engine.settings, estimate, images, known, estimate.maps, groups)


def _sample(
    engine: Engine,
    progress: bool,
    earlier: xr.DataTree | None,
    checkpoint: Checkpoint | None,
    guard: Guard,
) -> xr.DataTree:
    plan = engine.plan()
    settings = replace(engine.settings, kernel=plan.kernel)
    rule, notes = StoppingRule(plan, settings), plan.notes
    has_likelihood = engine.model.has_noise_likelihood
    own_sites = engine.own_observed_sites if isinstance(engine, CustomEngine) else None
    if has_likelihood and own_sites == ():
        notes += ("The model has factors but no observed site, so it has no log_likelihood.",)
    runner = Runner(plan, settings, rule.first(), has_likelihood and bool(own_sites))
    chains = [runner.start(index) for index in range(settings.num_chains)]
    if earlier is not None:
        runner.stage, more = restore_chains(earlier, chains, engine, runner.stage)
        notes += more
    if checkpoint:
        runner.stage = checkpoint.restore(chains, runner.stage)
    guard.is_holding = True
    after_round = checkpoint.save_if_due if checkpoint else lambda *_: None
    finished = runner.run(chains, rule, progress, after_round, lambda: guard.received)
    stage, is_warm = runner.stage, chains[0].steps > runner.stage.num_warmup
    if checkpoint:
        checkpoint.save(stage, chains)
    runner.ensure_draws(chains)
    count = len(chains[0].records)
    if stage.retreats:
        notes += (
            f"The sampler diverged, so its steps were shortened {stage.retreats} times, and the "
            f"first {chains[0].steps - count} steps are all counted as warm-up.",
        )
    elif finished:  # these lengths give the same draws again
        settings = replace(settings, num_warmup=stage.num_warmup, num_samples=count)
    if finished and not engine.settings.num_samples and count >= MOST_DRAWS:
        notes += (f"Sampling stopped at its cap of {MOST_DRAWS} draws a chain.",)

    estimate = engine.mode(engine.fixed() | parameter_means(chains), chains)
    groups = chain_groups(chains, engine)
    groups["sampler_state"].attrs["stage"] = list(stage)
    failed = sum(chain.failed_solves for chain in chains)
    estimate = replace(estimate, notes=(*notes, *estimate.notes))
    images, maps = _moments(chains, estimate.image if estimate.is_mean else None)
    convergence = convergence_maps(values_of(groups["image_draws"]["image"]))
    groups["image_convergence"] = _image_group(convergence)
    if chains[0].watched and chains[0].stride > 1:
        r_hat = convergence_maps(np.array([chain.watched for chain in chains]))["r_hat"]
        groups["watched_pixels"] = xr.Dataset({"r_hat": ("pixel", r_hat)})
    images["map"] = estimate.image
    tree = _assemble(
        engine, settings, estimate, images, engine.fixed(), maps | dict(estimate.maps), groups
    )
    tree.attrs["failed_solves"] = failed
    if not finished:
        tree.attrs["cut_short"] = "sampling" if is_warm else "warm-up"
    if runner.observes:
        values = runner.observe(chains[0])[1]
        add_observed_groups(tree, chains, values, engine.scan, engine.bound.scale)
    elif has_likelihood and own_sites is None:
        log_likelihood = pointwise_log_likelihood(tree, engine.scan)
        if log_likelihood is not None:
            tree["log_likelihood"] = xr.DataTree(log_likelihood)
    return tree


def _moments(
    chains: list[Chain], exact_mean: np.ndarray | None
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The image's mean and spread over all draws, and the same for the model's maps."""
    pooled = {name: Moments.pooled([c.moments[name] for c in chains]) for name in chains[0].moments}
    image = pooled.pop("image")
    mmse = pooled.pop("image_mean", image).mean
    mmse = mmse if exact_mean is None else exact_mean
    images = {"mmse": mmse, "sd": np.hypot(image.sd, np.abs(image.mean - mmse))}
    maps = {}
    for name, moments in pooled.items():
        maps[name] = moments.mean
        if chains[0].best_maps[name].dtype == bool:
            # An indicator that never moves has no R-hat, so each chain's own mean is kept.
            maps[f"{name}_by_chain"] = np.array([chain.moments[name].mean for chain in chains])
        else:
            maps[f"{name}_sd"] = moments.sd
    return images, maps


def _image_group(images: Mapping[str, np.ndarray]) -> xr.Dataset:
    return xr.Dataset(
        {name: variable(name, image, image_dims(image.ndim)) for name, image in images.items()}
    )


def _assemble(
    engine: Engine,
    settings: Settings,
    estimate: Estimate,
    images: Mapping[str, np.ndarray],
    known: Mapping[str, Any],
    maps: Mapping[str, np.ndarray],
    groups: dict[str, xr.Dataset],
) -> xr.DataTree:
    model = engine.model
    images = {
        name: image * engine.bound.live * np.float64(engine.bound.scale)
        if name == "sd"
        else engine.in_input_units(image)
        for name, image in images.items()
    }
    constants = {n: variable(n, np.asarray(v, float) * engine.unit(n)) for n, v in known.items()}
    titled = {
        name: variable(name, value, ("chain",) if name.endswith("_by_chain") else ())
        for name, value in maps.items()
    }
    for name in titled.keys() & model.map_titles.keys():
        titled[name].attrs["long_name"] = model.map_titles[name]
        titled[name].attrs["axes"] = "frequency" if name in model.spectral_maps else "image"
    trace = {name: variable(name, value, ("iteration",)) for name, value in estimate.trace.items()}
    groups = (
        groups
        | scan_groups(engine.scan)
        | {
            "image_summary": _image_group(images),
            "constant_data": xr.Dataset(constants),
            "model_maps": xr.Dataset(titled),
            "optimiser": xr.Dataset(trace, attrs={"converged": int(estimate.converged)}),
        }
    )
    versions = {"sparsescan": __version__, "python": platform.python_version()}
    entries = {
        "model": describe_model(model),
        "equations": engine.describe(),
        "settings": asdict(settings),
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "notes": (*engine.scan.notes, *engine.bound.notes, *estimate.notes),
        "problems": (*engine.scan.problems(), *estimate.problems),
    }
    tree = xr.DataTree.from_dict(groups)
    tree.attrs = {
        "sparsescan_format": FORMAT_VERSION,
        "cut_short": "no",
        "failed_solves": 0,
        "has_noise_likelihood": int(model.has_noise_likelihood),
        **{name: json.dumps(value) for name, value in entries.items()},
    }
    return tree
