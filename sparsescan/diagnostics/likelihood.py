"""How well a fit explains its own measurements: log likelihood, residuals and predictive checks."""

import warnings

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats import loo

from sparsescan.diagnostics.draws import JointDraws, best_image
from sparsescan.errors import InputError
from sparsescan.results.tree import SAMPLE_DIMS, group
from sparsescan.scans.base import Scan

STATISTICS = ["mean square", "largest", "kurtosis", "neighbour correlation"]
_CHECK_DRAWS = 100
_PARETO_UNITS = 400
_FEWEST_PARETO_DRAWS = 100


def pointwise_log_likelihood(tree: xr.DataTree, scan: Scan) -> xr.Dataset | None:
    """The log likelihood of each unit of acquisition, at evenly spaced image draws."""
    draws = JointDraws.of(tree).thinned_for(scan)
    if not draws.noise_variances.all():
        return None
    measured = scan.measured
    units, labels = np.unique(scan.units()[measured], return_inverse=True)

    def by_unit(image: np.ndarray, variance: float, _: np.random.Generator) -> np.ndarray:
        return np.bincount(labels, scan.log_likelihood(image, variance)[measured]).astype(
            np.float32
        )

    values = draws.map(by_unit).reshape(*draws.noise_variances.shape, -1)
    coords = {"chain": np.arange(len(values)), "draw": draws.numbers, "unit": units}
    return xr.Dataset({"data": ((*SAMPLE_DIMS, "unit"), values)}, coords)


def pareto_k(tree: xr.DataTree) -> np.ndarray | None:
    """ArviZ's Pareto k for an even sample of the units, or None if there are too few draws."""
    stored = group(tree, "log_likelihood")
    if not stored or stored.sizes["chain"] * stored.sizes["draw"] < _FEWEST_PARETO_DRAWS:
        return None
    sample = stored.isel(unit=slice(None, None, -(-stored.sizes["unit"] // _PARETO_UNITS)))
    subset = xr.DataTree.from_dict({"log_likelihood": sample.astype(float)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the caller reports the high values itself
        try:
            return np.asarray(loo(subset, pointwise=True, reff=1.0).pareto_k)
        except ValueError:  # a stuck chain leaves no tail to fit
            return np.full(sample.sizes["unit"], np.inf)


def noise_variance_of(tree: xr.DataTree) -> float | None:
    """The value that the fit was given or learned, or its posterior mean."""
    posterior, constants = group(tree, "posterior"), group(tree, "constant_data")
    variance = posterior.get("noise_variance", constants.get("noise_variance"))
    return None if variance is None else float(variance.mean())


def standardised_residuals(tree: xr.DataTree, scan: Scan, image: np.ndarray) -> np.ndarray:
    variance = noise_variance_of(tree)
    if variance is None:
        raise InputError("the model has no noise_variance to measure its residuals against")
    residual = (scan.data - scan.measure(image)) / np.sqrt(scan.noise_power(variance))
    return np.where(scan.measured, residual, np.nan)


def residual_statistics(values: np.ndarray) -> np.ndarray:
    """The `STATISTICS` of measured residuals, in noise standard deviations."""
    power = np.abs(values) ** 2
    mean = power.mean()
    if not mean:
        return np.zeros(len(STATISTICS))
    neighbours = (values[1:] * values[:-1].conj()).real.sum() / power.sum()
    return np.array([mean, np.sqrt(power.max()), np.mean((power / mean) ** 2), neighbours])


def predictive_discrepancies(tree: xr.DataTree, scan: Scan) -> dict[str, np.ndarray]:
    """For each statistic, (draw, 2): that of the real residuals, and that of a replicate's.

    A point estimate stands in for every draw.
    """
    if "image_draws" in tree.children:
        draws = JointDraws.of(tree).thinned(_CHECK_DRAWS)
    else:
        images = np.broadcast_to(best_image(tree), (1, _CHECK_DRAWS, *scan.image_shape))
        variance = (noise_variance_of(tree) or 0.0) * tree.attrs["has_noise_likelihood"]
        draws = JointDraws(images, np.full((1, _CHECK_DRAWS), variance), np.arange(_CHECK_DRAWS))
    if not draws.noise_variances.all():
        raise InputError("the model takes its measurements as exact, so there is no noise to check")

    def compare(image: np.ndarray, variance: float, rng: np.random.Generator) -> np.ndarray:
        size = np.sqrt(scan.noise_power(variance))
        pair = scan.data - scan.measure(image), scan.draw_measurement_noise(rng, variance)
        return np.array([residual_statistics((one / size)[scan.measured]) for one in pair]).T

    return dict(zip(STATISTICS, draws.map(compare).swapaxes(0, 1), strict=True))


def predictive_table(discrepancies: dict[str, np.ndarray]) -> pd.DataFrame:
    rows = {
        name: (*pairs.mean(axis=0), np.mean(pairs[:, 1] >= pairs[:, 0]))
        for name, pairs in discrepancies.items()
    }
    table = pd.DataFrame.from_dict(
        rows, orient="index", columns=["observed", "replicated", "p_value"]
    )
    return table.rename_axis("residual statistic")
