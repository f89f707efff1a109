"""Whether the estimate explains its own measurements, judged by the size of what it leaves.

Among thousands of samples every departure is significant. So one is flagged only if it is plain,
and also holds enough of the data's energy to show in the image.
"""

import numpy as np
import pandas as pd
import xarray as xr

from sparsescan.diagnostics.data.checks import can_judge
from sparsescan.diagnostics.draws import best_image
from sparsescan.diagnostics.likelihood import (
    STATISTICS,
    noise_variance_of,
    residual_statistics,
    standardised_residuals,
)
from sparsescan.scans import KSpace, NonCartesianKSpace
from sparsescan.scans.base import Scan
from sparsescan.scans.series import first_frame

# Of the data's norm. Clean real scans leave up to 3%, from their coil maps and their own ghosts.
_LARGEST_MISFIT = 0.05
_PLAIN_RATIO, _PLAIN_CORRELATION = 2.0, 0.35
# Three standard errors of a kurtosis's ratio, times √n, for tails like those of uneven speckle.
_KURTOSIS_ERROR = 35.0
_SAMPLES_TO_SPARE = 2  # for each pixel
_TAIL = 6.0  # times the mean square, which noise passes in under 2% of samples
_SYMPTOMS = (
    "are larger than the noise",
    "have an outlier",
    "gather in a few samples",
    "are alike in neighbouring samples",
)


def why_unchecked(tree: xr.DataTree, scan: Scan) -> str:
    if not (tree.attrs["has_noise_likelihood"] and noise_variance_of(tree)):
        return "the model has no noise level to judge by"
    if not np.isfinite(best_image(tree)).all():
        return "there is no image"
    return "too few samples" * (not can_judge(scan))


def misfit_table(tree: xr.DataTree, scan: Scan) -> pd.DataFrame:
    """For each statistic of the residuals, the share of the data's norm behind its excess."""
    if why_unchecked(tree, scan):
        return pd.DataFrame({"misfit": np.nan, "flagged": False}, STATISTICS)
    variance, measured = noise_variance_of(tree) or 0.0, scan.measured
    noise = np.broadcast_to(np.sqrt(scan.noise_power(variance)), measured.shape)[measured]
    residuals = standardised_residuals(tree, scan, best_image(tree))[measured]
    replicate = scan.draw_measurement_noise(np.random.default_rng(0), variance)[measured] / noise
    observed, expected = residual_statistics(residuals), residual_statistics(replicate)
    power = np.abs(residuals) ** 2
    excess = [
        power.sum() - expected[0] * power.size,
        observed[1] ** 2 - expected[1] ** 2,
        power[power > _TAIL * max(observed[0], expected[0])].sum(),
        power.sum() * (observed[3] - expected[3]),
    ]
    sizes = np.sqrt(np.maximum(excess, 0) / np.sum(np.abs(scan.data[measured] / noise) ** 2))
    plain = observed > _PLAIN_RATIO * expected
    # An estimate that follows most samples into their noise makes a tail of the ordinary ones.
    tails = observed[2] * min(1, observed[0] / expected[0]) ** 2
    plain[2] = tails > (_PLAIN_RATIO + _KURTOSIS_ERROR / np.sqrt(power.size)) * expected[2]
    plain[3] = observed[3] > max(expected[3], 0) + _PLAIN_CORRELATION
    if power.size < _SAMPLES_TO_SPARE * np.prod(scan.image_shape):
        # The prior's pull then leaves residuals where the object is, and so alike in k-space. They
        # count only if their power there is plainly above the noise.
        plain[3] &= observed[0] * (1 + 2 * observed[3]) > _PLAIN_RATIO * expected[0]
    return pd.DataFrame({"misfit": sizes, "flagged": plain & (sizes > _LARGEST_MISFIT)}, STATISTICS)


def misfit_problems(tree: xr.DataTree, scan: Scan) -> list[str]:
    table = misfit_table(tree, scan)
    if not table["flagged"].any():
        return []
    symptoms = [text for text, flag in zip(_SYMPTOMS, table["flagged"], strict=True) if flag]
    power = np.nan_to_num(np.abs(standardised_residuals(tree, scan, best_image(tree)))) ** 2
    place = tuple(int(index) for index in np.unravel_index(power.argmax(), power.shape))
    return [
        f"The model does not fit the data: its residuals {', and '.join(symptoms)}. The misfit is "
        f"{table['misfit'][table['flagged']].max():.0%} of the data's size, and largest at "
        f"data[{', '.join(map(str, place))}]. {_likely_causes(first_frame(scan))}"
    ]


def _likely_causes(scan: Scan) -> str:
    causes = ["a fixed hyperparameter or a prior that does not suit the scan"]
    if isinstance(scan, NonCartesianKSpace):
        causes[:0] = [
            "a wrong trajectory or field map",
            "fold-over of an object larger than shape",
            "motion between shots",
        ]
    if isinstance(scan, KSpace | NonCartesianKSpace) and scan.num_coils > 1:
        causes[:0] = ["wrong coil maps or a bad channel"]
        causes[1:1] = ["fold-over or motion, which one set of maps cannot hold"] * isinstance(
            scan, KSpace
        )
    return f"Repair any fault of the data first. Then look for {'; '.join(causes)}."
