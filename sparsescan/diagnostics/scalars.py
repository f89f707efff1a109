"""ArviZ's table of a result's scalars."""

import warnings

import arviz_stats
import numpy as np
import pandas as pd
import xarray as xr

from sparsescan.errors import fraction
from sparsescan.results.frames import frame_trees
from sparsescan.results.tree import SAMPLE_DIMS, group

_UNITLESS_COLUMNS = ("ess_bulk", "ess_tail", "r_hat")


def scalar_draws(tree: xr.DataTree) -> xr.Dataset:
    """The scalars of the posterior, and the log density "lp"."""
    posterior = group(tree, "posterior")
    names = [name for name, draws in posterior.data_vars.items() if draws.dims == SAMPLE_DIMS]
    return posterior[names].assign(lp=tree["sample_stats"]["lp"])


def scalar_table(tree: xr.DataTree, prob: float = 0.9) -> pd.DataFrame:
    fraction("prob", prob)
    if frames := [scalar_table(one, prob) for one in frame_trees(tree)]:
        return pd.concat(one.rename(f"{{}}[{i}]".format) for i, one in enumerate(frames))
    if "sample_stats" not in tree.children:
        known = group(tree, "constant_data").data_vars
        return pd.DataFrame({"mode": {n: float(v) for n, v in known.items() if not v.ndim}})
    return summarise(scalar_draws(tree), prob)


def summarise(draws: xr.Dataset, prob: float = 0.9) -> pd.DataFrame:
    # ArviZ takes values below 1e-15 for constants. Powers of two rescale without rounding.
    units = {
        name: 2.0 ** np.frexp(np.abs(values).max())[1] if values.dtype.kind == "f" else 1
        for name, values in ((name, draws[name].values) for name in draws.data_vars)
    }
    scaled = draws.map(
        lambda values: values / units[values.name] if units[values.name] != 1 else values
    )
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # too few draws give NaN, which `diagnose` explains
        table = arviz_stats.summary(scaled, ci_prob=prob, ci_kind="eti", round_to="none")
        table = pd.DataFrame(table).astype(float)
        table.insert(1, "mode", [_mode(scaled[name]) for name in table.index])
    with_units = [column for column in table if column not in _UNITLESS_COLUMNS]
    table[with_units] = table[with_units].mul(pd.Series(units), axis=0)
    return table


def _mode(draws: xr.DataArray) -> float:
    if not np.isfinite(draws).all():
        return np.nan
    return float(arviz_stats.mode(draws, round_to="none"))
