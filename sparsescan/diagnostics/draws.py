"""The kept image draws of a result, and the intervals that they give."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from sparsescan._threads import thread_map
from sparsescan.diagnostics.brightness import may_be_zero
from sparsescan.errors import InputError, ReliabilityWarning, fraction
from sparsescan.results.tree import SAMPLE_DIMS, entry, group, values_of, variable
from sparsescan.scans.base import Scan, real_value

# Work on simulated scans is bounded by this many values in all, but has at least this many draws.
_SIMULATED_VALUES = 2**25
_FEWEST_SIMULATED_DRAWS = 200


@dataclass(frozen=True)
class JointDraws:
    """Images shaped (chain, draw, row, column), each with its own noise variance and number."""

    images: np.ndarray
    noise_variances: np.ndarray
    numbers: np.ndarray

    @classmethod
    def of(cls, tree: xr.DataTree) -> Self:
        require_uncertainty(tree)
        stored = tree["image_draws"]["image"]
        images, numbers = values_of(stored), values_of(stored["draw"])
        posterior, constants = group(tree, "posterior"), group(tree, "constant_data")
        variances: np.ndarray | float = 0.0
        if "noise_variance" in constants:
            variances = float(constants["noise_variance"])
        elif "noise_variance" in posterior:
            variances = posterior["noise_variance"].values[:, numbers]
        variances = variances * tree.attrs["has_noise_likelihood"]
        return cls(images, np.broadcast_to(variances, images.shape[:2]), numbers)

    @property
    def count(self) -> int:
        return self.noise_variances.size

    def thinned_for(self, scan: Scan) -> Self:
        """Few enough draws to simulate a scan from each."""
        wanted = max(_FEWEST_SIMULATED_DRAWS, _SIMULATED_VALUES // scan.data.size)
        return self.thinned(wanted)

    def thinned(self, wanted: int) -> Self:
        step = max(1, self.count // wanted)
        return type(self)(
            self.images[:, ::step], self.noise_variances[:, ::step], self.numbers[::step]
        )

    def map(
        self, function: Callable[[np.ndarray, float, np.random.Generator], np.ndarray]
    ) -> np.ndarray:
        """Stack `function(image, noise_variance, rng)` over the draws, chain after chain."""

        def apply(index: tuple[int, ...]) -> np.ndarray:
            rng = np.random.default_rng(index)
            return np.asarray(function(self.images[index], float(self.noise_variances[index]), rng))

        first, *others = np.ndindex(self.noise_variances.shape)
        example = apply(first)
        answers = np.empty((self.count, *example.shape), example.dtype)
        answers[0] = example
        thread_map(lambda item: answers.__setitem__(item[0], apply(item[1])), enumerate(others, 1))
        return answers


def best_image(tree: xr.DataTree) -> np.ndarray:
    summary = group(tree, "image_summary")
    return values_of(summary["mmse" if "mmse" in summary else "map"])


def require_uncertainty(tree: xr.DataTree) -> None:
    if "image_draws" not in tree.children:
        raise InputError(
            f"a method='map' fit of '{entry(tree, 'model')['name']}' is a point estimate, with no "
            "mean, spread or intervals; use .map, or fit with method='mcmc'"
        )


def derived(tree: xr.DataTree, function: Callable[[np.ndarray], ArrayLike]) -> xr.DataArray:
    if not callable(function):
        raise InputError(f"derive needs a function of one image, not a {type(function).__name__}")
    draws = JointDraws.of(tree)
    chains, length = draws.noise_variances.shape
    # The user's code may write to its argument, or be unsafe on threads. In single precision,
    # the squares of an image in very small or large units would be lost.
    double = np.result_type(draws.images, float)
    answers = [np.array(function(one.astype(double))) for chain in draws.images for one in chain]
    if any(one.dtype.kind not in "biufc" or one.shape != answers[0].shape for one in answers):
        raise InputError("the function must give a number, or numbers of one shape, for each image")
    values = np.reshape(answers, (chains, length, *answers[0].shape))
    name = getattr(function, "__name__", "")
    name = name if name.isidentifier() and name not in (*SAMPLE_DIMS, "part") else "derived"
    labelled = variable(name, values.astype(np.result_type(values, float)), SAMPLE_DIMS)
    return labelled.rename(name).assign_coords(chain=np.arange(chains), draw=draws.numbers)


def equal_tails(values: np.ndarray, prob: float) -> tuple[np.ndarray, np.ndarray]:
    """Bounds along the first axis that hold a further draw with probability `prob`.

    Weibull's plotting positions make that true for few draws too.
    """
    needed = round(2 / (1 - fraction("prob", prob))) - 1
    if len(values) < needed:
        warnings.warn(
            f"A {prob:.0%} interval needs at least {needed} image draws, and {len(values)} were "
            "kept, so it is too narrow. Raise num_samples or image_memory.",
            ReliabilityWarning,
            stacklevel=4,
        )
    flat = values.reshape(len(values), -1)
    width = max(1, 2**20 // len(values))

    def block(start: int) -> np.ndarray:
        ordered = np.sort(real_value(flat[:, start : start + width]).T)
        return np.quantile(ordered, [(1 - prob) / 2, (1 + prob) / 2], axis=1, method="weibull")

    low, high = np.hstack(thread_map(block, range(0, flat.shape[1], width))).astype(float)
    return low.reshape(values.shape[1:]), high.reshape(values.shape[1:])


def credible_interval(tree: xr.DataTree, prob: float) -> tuple[np.ndarray, np.ndarray]:
    images = JointDraws.of(tree).images
    images = images.reshape(-1, *images.shape[2:])
    low, high = equal_tails(images, prob)
    if np.iscomplexobj(images):
        low[may_be_zero(images, prob)] = 0
    return low, high


def predictive_interval(
    tree: xr.DataTree, scan: Scan, prob: float
) -> tuple[np.ndarray, np.ndarray]:
    return equal_tails(completed_draws(tree, scan), prob)


def completed_draws(tree: xr.DataTree, scan: Scan) -> np.ndarray:
    """Draws of the image that this scan would have given, had it been completed."""

    def completed(image: np.ndarray, variance: float, rng: np.random.Generator) -> np.ndarray:
        noise = scan.draw_noise(rng, variance) if variance else 0.0
        return real_value(scan.complete(image, noise)).astype(image.real.dtype)

    return JointDraws.of(tree).thinned_for(scan).map(completed)
