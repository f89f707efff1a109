"""How the speckle hyperparameters are sampled: the kernel, its paths, and its coordinates."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer.util import ParamInfo

from sparsescan._compiling import traced_alone
from sparsescan.inference.base import ImageDraw, Plan, Settings
from sparsescan.inference.engines.speckle_draws import SpeckleData, conditional_images, images_at
from sparsescan.inference.kernels.nuts import SHORT_TREE_DEPTH, WhitenedNUTS, unconstrained
from sparsescan.inference.kernels.split_hmc import SplitHMC
from sparsescan.inference.optimise.laplace import (
    Affine,
    energy_and_gradient,
    inverse_root,
    quadratic_at_centre,
)
from sparsescan.inference.optimise.softened import Softened, softened_scalar
from sparsescan.inference.runner import pilot_chains
from sparsescan.models.distributions.speckle_views import MaskedSpeckle
from sparsescan.models.speckle import Speckle, SpeckleDensity
from sparsescan.scans.base import Scan

_NEARLY_GAUSSIAN_SAMPLES = 2000
# From this many masked samples, split HMC took a third of NUTS's time on most of twelve real crops.
_SAMPLES_FOR_HMC = 700
# Few projections hardly tell noise from a broad spectrum, and chains are slow to trade the two.
_FEW_PROJECTIONS = 128
# No direction is taken to be much wider than a standard normal prior would make it.
_LEAST_CURVATURE = 0.5
# Outside its band the log spectrum is free below the noise, and meets a steep wall there, which the
# mode does not show. This much curvature keeps a stretch of it from moving by much over 1 a step.
_WALL_CURVATURE = 8.0
# Pilots are run if the log noise's sd is above the first, and heeded if one strays this many sds.
_LOOSE_NOISE, _STRAYED = 0.2, 1.3
# An image costs about as much as this many steps.
_IMAGE_EVERY = {"hmc": 2, "nuts": 3}
_PILOT_STEPS, _MOST_PILOTS = 12, 4


@dataclass(frozen=True)
class _SpeckleSampler(WhitenedNUTS):
    def image(self, rng_key: jax.Array, state: Any, data: SpeckleData) -> ImageDraw:
        stack = conditional_images(rng_key[None], np.ones(1), self.sites(state, data), data)
        return stack._replace(image=stack.image[0])

    def compiled_image(self, rng_key: Any, index: int, state: Any, data: SpeckleData) -> ImageDraw:
        """In two parts, so that the fit's mode can use the dear one too."""
        keys, sites = _keys_and_sites(self, rng_key, index, state, data)
        stack = images_at(keys, np.ones(1), sites, data)
        return stack._replace(image=stack.image[0])


@partial(jax.jit, static_argnums=0)
@traced_alone
def _keys_and_sites(
    sampler: _SpeckleSampler, rng_key: jax.Array, index: int, state: Any, data: SpeckleData
) -> tuple:
    return jax.random.fold_in(rng_key, index)[None], sampler.sites(state, data)


def _start(
    density: SpeckleDensity, coordinates: Affine, index: int, rng: np.random.Generator
) -> ParamInfo:
    """With the gradient from the mode's compiled code, which saves compiling it again."""
    position = coordinates.scatter(index, rng)
    found = energy_and_gradient(position, *jax.device_put((density, coordinates)))
    return ParamInfo(position, *jax.device_get(found))


def speckle_plan(
    data: SpeckleData,
    model: Speckle,
    scan: Scan,
    mode: Affine,
    settings: Settings,
    is_single: bool = False,
) -> Plan:
    """Whiten at the mode, or wherever short pilot chains find the bulk of the posterior.

    Stronger noise leaves the dark parts of the envelope and the spectrum free. That room can put
    the bulk far from the mode, at another curvature.
    """
    sampler = _sampler(data.density, scan, settings.kernel)
    kernel = "hmc" if sampler.kernel_type is SplitHMC else "nuts"
    centred, is_noise = mode, mode.places_of("noise_variance")
    for pilots in range(_MOST_PILOTS + 1):
        whitened, coordinates = _whitened(data.density, model, centred)
        start = partial(_start, data.density, whitened) if coordinates is whitened else mode.scatter
        given = data._replace(unwhiten=coordinates)
        plan = Plan(sampler, given, start, kernel, _IMAGE_EVERY[kernel], is_single=is_single)
        spread = np.linalg.norm(whitened.root[is_noise])
        if pilots == _MOST_PILOTS or spread < _LOOSE_NOISE:
            break
        means = _pilots_means(plan, mode, settings)
        if np.abs(means - centred.centre)[:, is_noise].max() < _STRAYED * spread:
            break
        centred = replace(mode, centre=means.mean(axis=0))
    return plan


def _sampler(density: SpeckleDensity, scan: Scan, kernel: str | None) -> _SpeckleSampler:
    count, is_masked = scan.measured.sum(), isinstance(density.view, MaskedSpeckle)
    if kernel == "hmc" or (kernel is None and is_masked and count >= _SAMPLES_FOR_HMC):
        return _SpeckleSampler(SHORT_TREE_DEPTH, 0.4, 0.85, SplitHMC)
    if count < _NEARLY_GAUSSIAN_SAMPLES:
        return _SpeckleSampler(6, 0.2, 0.93)
    if is_masked:
        return _SpeckleSampler(SHORT_TREE_DEPTH, 0.3)
    return _SpeckleSampler(SHORT_TREE_DEPTH + (len(scan.data) <= _FEW_PROJECTIONS), 0.3, 0.89)


def _whitened(
    density: SpeckleDensity, model: Speckle, centred: Affine
) -> tuple[Affine, Affine | Softened]:
    """Affine coordinates of unit curvature at the centre, and those that NUTS is to use."""
    is_projected, added = not isinstance(density.view, MaskedSpeckle), {}
    if is_projected:
        added["spectrum_weights"] = _WALL_CURVATURE * np.cov(density.bases.spectrum[0].T, bias=True)
    energy = quadratic_at_centre(density, centred, added)
    whitened = replace(centred, root=inverse_root(energy.curvature, _LEAST_CURVATURE))
    if not is_projected or model.noise_variance is not None:
        return whitened, whitened
    return whitened, softened_scalar(
        centred, energy, "noise_variance", density.settings["noise_variance"], _LEAST_CURVATURE
    )


def _pilots_means(plan: Plan, layout: Affine, settings: Settings) -> np.ndarray:
    """The mean of each pilot chain's unconstrained sites, shaped (chain, value)."""
    brief = replace(plan, image_every=_PILOT_STEPS)
    chains = pilot_chains(brief, settings, range(100, 104), _PILOT_STEPS)
    priors, means = plan.data.density.settings, []
    for name in layout.at_centre():
        draws = np.array([[record.parameters[name] for record in c.records] for c in chains])
        draws = unconstrained(priors[name], draws) if name in priors else draws
        means.append(draws.mean(axis=1).reshape(len(chains), -1))
    return np.hstack(means)
