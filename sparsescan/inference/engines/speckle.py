"""Inference for speckle: the hyperparameters with the image integrated out, then the image."""

from functools import cached_property

import jax
import numpy as np
from numpyro.distributions.transforms import biject_to

from sparsescan._threads import thread_map
from sparsescan.inference.base import ImageDraw, Plan, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.engines.speckle_draws import SpeckleData, images_at
from sparsescan.inference.engines.speckle_plan import speckle_plan
from sparsescan.inference.optimise.laplace import Mode
from sparsescan.inference.optimise.speckle_mode import speckle_mode
from sparsescan.linalg.vecchia import Neighbourhoods
from sparsescan.models.distributions.speckle_views import MaskedSpeckle
from sparsescan.models.speckle import SpeckleDensity

_SOLVE_TOLERANCE, _FINEST_SINGLE_TOLERANCE = 1e-3, 5e-4
_DRAWS_IN_STACK = 10


class SpeckleEngine(Engine):
    kernels = ("hmc", "nuts")
    density: SpeckleDensity

    def optimise(self) -> Estimate:
        sites, data, count = self._learned_sites(), self._data(), self.num_gaussian_draws
        stacks = -(-(count + 1) // _DRAWS_IN_STACK)
        numbers = np.arange(stacks * -(-(count + 1) // stacks)).reshape(stacks, -1) - 1
        found = thread_map(lambda some: self._images(sites, some, data), numbers)
        images = np.concatenate([stack.image for stack in found])
        return Estimate(
            images[0].copy(),
            self._mode.converged and all(stack.solved for stack in found),
            {"log_density": self._mode.log_densities},
            sites,
            draws=images[1 : count + 1],
            maps={name: np.asarray(values) for name, values in found[0].maps.items()},
        )

    def _learned_sites(self) -> Values:
        """The hyperparameters at their mode."""
        sites = self._mode.coordinates.at_centre()
        priors = self.density.settings
        return sites | {
            name: np.asarray(biject_to(priors[name].support)(sites[name]))
            for name in sites.keys() & priors.keys()
        }

    def plan(self) -> Plan:
        mode = self._mode.coordinates
        return speckle_plan(
            self._data(), self.model, self.scan, mode, self.settings, self._is_single
        )

    @property
    def _is_single(self) -> bool:
        """Small tiles are well conditioned, since the spectrum has a floor."""
        view, tolerance = self.density.view, self._data().tolerance
        is_tiled = isinstance(view, MaskedSpeckle) and view.tiles.count > 1
        return bool(is_tiled and tolerance >= _FINEST_SINGLE_TOLERANCE)

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        sites = {name: value for name, value in means.items() if name not in self.fixed()}
        mean = self._images(sites, np.array([-1]), self._data())
        return Estimate(np.asarray(mean.image[0]), bool(mean.solved))

    def _data(self) -> SpeckleData:
        tolerance = np.float64(self.settings.tolerance or _SOLVE_TOLERANCE)
        limit = np.int64(self.settings.max_iterations or 2000)
        return SpeckleData(self.density, None, tolerance, limit, self._neighbourhoods)

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods | None:
        if not isinstance(view := self.density.view, MaskedSpeckle):
            return None
        return Neighbourhoods.of(view.mask, view.is_complex)

    def _images(self, sites: Values, numbers: np.ndarray, data: SpeckleData) -> ImageDraw:
        """The draws with these numbers. Number −1 is the mean."""
        keys = np.array([self.draw_key(max(number, 0)) for number in numbers])
        with jax.enable_x64(not self._is_single):  # the setting is per thread
            stack = images_at(keys, 1.0 * (numbers >= 0), sites, jax.device_put(data))
        return stack._replace(image=stack.image.astype(np.result_type(stack.image, float)))

    @cached_property
    def _mode(self) -> Mode:
        limit = self.settings.max_iterations or 1000
        return speckle_mode(self.density, self.scan, self.settings.seed, limit)
