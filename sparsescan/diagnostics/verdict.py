"""Whether a result can be trusted, and what to do if not."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from sparsescan.diagnostics.convergence import FEWEST_DRAWS, convergence_maps
from sparsescan.diagnostics.diagnosis import Diagnosis
from sparsescan.diagnostics.inspection import Inspection, inspect
from sparsescan.diagnostics.scalars import scalar_draws, scalar_table
from sparsescan.results.frames import frame_trees
from sparsescan.results.tree import entry, group, values_of

R_HAT_LIMIT = 1.05
ESS_LIMIT = 100
# Among thousands of values, a few pass any limit by chance.
ALLOWED_SHARE = 0.01
DISPUTED_GAP = 0.5
_MORE_DRAWS = "Continue the run with fit.extend(), or fit again with a larger num_samples."


def diagnose(tree: xr.DataTree, inspection: Inspection | None = None) -> Diagnosis:
    """`inspection` saves a call of `inspect`."""
    found = inspection or inspect(tree)
    run = diagnose_run(tree)
    # A result keeps the complaints of its scan and of its engine in one list. Of the engines',
    # only that of a wrong phase map is not about a solve.
    model_problems = [text for text in entry(tree, "problems") if "phase map" in text]
    model_problems += found.model_problems
    return Diagnosis(
        list(dict.fromkeys([*run.problems, *found.data_problems, *model_problems])),
        run.notes + found.notes,
        run.figures,
        data_problems=list(found.data_problems),
        model_problems=model_problems,
        repaired_mask=None if found.repaired_mask is None else found.repaired_mask.copy(),
        _unchecked=found.unchecked,
    )


def diagnose_run(tree: xr.DataTree) -> Diagnosis:
    """What the run itself recorded, without the checks of the data and of the model's fit."""
    if frames := [diagnose_run(one) for one in frame_trees(tree)]:
        return _of_all_frames(frames, entry(tree, "notes"))
    figures: dict[str, float] = {}
    problems, notes = [*entry(tree, "problems"), *_run_problems(tree)], entry(tree, "notes")
    if "sample_stats" in tree.children:
        stats = group(tree, "sample_stats")
        if stats.sizes["chain"] < 2:
            problems.append("One chain cannot show convergence. Fit again with num_chains=4.")
        if stats.sizes["draw"] < FEWEST_DRAWS:
            problems.append(
                f"{stats.sizes['draw']} draws a chain are too few to check. {_MORE_DRAWS}"
            )
        else:
            problems += [*_scalar_problems(tree, figures), *_array_problems(tree, figures)]
        problems += [*_sampler_problems(stats, figures), *_indicator_problems(tree, figures)]
        if watched := group(tree, "watched_pixels"):
            notes.append(
                f"image_memory kept {tree['image_draws'].sizes['draw']} images a chain, so the "
                f"convergence maps are noisy. The verdict reads {watched.sizes['pixel']} random "
                "pixels at every image draw."
            )
        if (
            "reached_max_treedepth" in stats
            and (share := float(stats["reached_max_treedepth"].mean())) > 0.1
        ):
            notes.append(
                f"{share:.0%} of NUTS's paths ran to their full length, which slows mixing."
            )
    return Diagnosis(problems, notes, figures)


def _of_all_frames(frames: list[Diagnosis], notes: list[str]) -> Diagnosis:
    """Each figure is the worst frame's."""
    problems = [f"Frame {i}: {text}" for i, one in enumerate(frames) for text in one.problems]
    notes = list(dict.fromkeys(notes + [text for one in frames for text in one.notes]))
    figures: dict[str, float] = {}
    for name, value in (item for one in frames for item in one.figures.items()):
        figures[name] = (min if "ESS" in name else max)(value, figures.get(name, value))
    return Diagnosis(problems, notes, figures)


def _run_problems(tree: xr.DataTree) -> Iterator[str]:
    if not all(
        np.isfinite(image).all()
        for image in group(tree, "image_summary").data_vars.values()
        if image.name != "sd"
    ):
        yield (
            "The image has NaN or infinite values: the arithmetic failed. Check any fixed "
            "hyperparameters against the data's units, or leave them to be inferred."
        )
    if tree.attrs["cut_short"] == "warm-up":
        yield (
            "The run was cut short during warm-up, so its only draws are where the chains "
            "stopped, and are not from the posterior. Continue it with fit.extend()."
        )
    elif tree.attrs["cut_short"] == "sampling":
        done, asked = tree["sample_stats"].sizes["draw"], entry(tree, "settings")["num_samples"]
        count = f"{done} of {asked}" if asked else done
        yield f"The run was cut short at {count} draws. Continue it with fit.extend()."
    if not tree["optimiser"].attrs["converged"]:
        yield (
            "The search for the MAP image stopped short of its tolerance. Fit again with a larger "
            "max_iterations."
        )
    stats = group(tree, "sample_stats")
    failed = tree.attrs["failed_solves"] + int(np.sum(stats.get("solve_failed", 0)))
    if failed:
        yield (
            f"{failed} linear solves failed or stopped short, so those draws are not exact. Fit "
            "again with a larger max_iterations, or fix a larger noise_variance."
        )


def _scalar_problems(tree: xr.DataTree, figures: dict[str, float]) -> Iterator[str]:
    # Chains start apart, so a value on which every draw agrees is settled by the data.
    moving = [
        name for name, draws in scalar_draws(tree).data_vars.items() if np.ptp(draws.values) != 0
    ]
    table = scalar_table(tree).loc[moving]
    if table.empty:
        return
    ess = table[["ess_bulk", "ess_tail"]].min(axis=1).fillna(0)
    figures["smallest scalar ESS"] = ess.min()
    if tree["sample_stats"].sizes["chain"] > 1:
        r_hat = table["r_hat"].fillna(np.inf)
        figures["largest scalar R-hat"] = r_hat.max()
        if (r_hat > R_HAT_LIMIT).any():
            named = ", ".join(f"{n} ({v:.2f})" for n, v in r_hat[r_hat > R_HAT_LIMIT].items())
            yield (
                f"The chains disagree: R-hat is above {R_HAT_LIMIT} for {named}. If the traces "
                "drift, fit again with a larger num_warmup; if they wander, continue with "
                "fit.extend(); if they stay apart, the posterior has several modes, and another "
                "model will serve better."
            )
    if (ess < ESS_LIMIT).any():
        named = ", ".join(f"{name} ({value:.0f})" for name, value in ess[ess < ESS_LIMIT].items())
        yield f"The effective sample size is below {ESS_LIMIT} for {named}. {_MORE_DRAWS}"


def _array_problems(tree: xr.DataTree, figures: dict[str, float]) -> Iterator[str]:
    pixels = group(tree, "watched_pixels") or group(tree, "image_convergence")
    r_hats = {"pixels": values_of(pixels["r_hat"])} | {
        f"values of {name}": convergence_maps(draws.values)["r_hat"]
        for name, draws in group(tree, "posterior").data_vars.items()
        if draws.ndim > 2
    }
    if tree["image_draws"].sizes["draw"] < FEWEST_DRAWS and np.isnan(r_hats["pixels"]).all():
        yield f"The pixels' convergence cannot be checked. {_MORE_DRAWS}"
    for name, r_hat in r_hats.items():
        share = float(np.mean(r_hat > R_HAT_LIMIT))
        figures[f"share of {name} with R-hat above {R_HAT_LIMIT}"] = share
        if share > ALLOWED_SHARE:
            yield f"R-hat is above {R_HAT_LIMIT} for {share:.1%} of the {name}. {_MORE_DRAWS}"


def _sampler_problems(stats: xr.Dataset, figures: dict[str, float]) -> Iterator[str]:
    divergences = figures["divergences"] = int(np.sum(stats.get("diverging", 0)))
    if divergences:
        yield (
            f"{divergences} transitions diverged, so the draws may be biased. Fit again with a "
            "larger num_warmup, or give the hyperparameters tighter priors."
        )


def disputes(means: np.ndarray) -> tuple[int, bool]:
    """Of (chain, ...) inclusion probabilities: how many are disputed, and if that is too many."""
    count = int(np.sum(np.ptp(means, axis=0) > DISPUTED_GAP))
    # Bins that no chain ever uses say nothing about mixing, so they do not dilute the share.
    return count, bool(count > ALLOWED_SHARE * np.sum(means.max(axis=0) > 0))


def _indicator_problems(tree: xr.DataTree, figures: dict[str, float]) -> Iterator[str]:
    for name, stored in group(tree, "model_maps").data_vars.items():
        if not str(name).endswith("_by_chain"):
            continue
        low, high = stored.values.min(axis=0), stored.values.max(axis=0)
        disputed, is_many = disputes(stored.values)
        figures["indicators always on"] = int(np.sum(low == 1))
        figures["indicators always off"] = int(np.sum(high == 0))
        figures["indicators disputed between chains"] = disputed
        if is_many:
            yield (
                f"{disputed} of {low.size} indicators are disputed: their inclusion "
                f"probability differs between chains by more than {DISPUTED_GAP}. The support "
                "has not mixed, so the intervals are not the posterior's. Continue with "
                "fit.extend(), fit smaller blocks, or use a model without indicators."
            )
