"""Inference for the roughness model: the penalised least-squares image, and exact draws."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpyro.infer.util import log_density

from sparsescan._threads import thread_map
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.impulses.responses import Impulses
from sparsescan.inference.kernels.roughness_gibbs import AnchoredPosterior, RoughnessGibbs
from sparsescan.inference.optimise.penalised import MAX_ITERATIONS, solve_penalised
from sparsescan.inference.optimise.roughness_evidence import (
    Search,
    back_project,
    marginal_curvature,
    maximise_evidence,
)
from sparsescan.models.base import inside_support
from sparsescan.models.roughness import SCALARS, RoughnessDensity
from sparsescan.scans.kspace import KSpace

# The mode's tolerance is relative to the image, and a draw's to the posterior's spread.
_MODE_TOLERANCE, _DRAW_TOLERANCE = 1e-8, 1e-4
_EMPIRICAL_DRAWS = 100
_START_SPREAD = 4.0
_REPORTED_PIXELS = 160
_RESOLUTION_NOTE = (
    "The resolution maps come from the fast approximation, on a grid of pixels. "
    "sparsescan.resolution.resolution_map(scan, fit, pixels, method='exact') checks them."
)

_draw = jax.jit(AnchoredPosterior.draw)


@dataclass(frozen=True)
class _GibbsSampler(Sampler):
    def kernel(self, data: AnchoredPosterior) -> RoughnessGibbs:
        return RoughnessGibbs(data)

    def record(self, state: Any, data: AnchoredPosterior) -> Record:
        stats = {
            "lp": log_density(data.density, (), {}, state.z)[0],
            "solve_failed": ~state.solved,
            "n_steps": state.iterations,
        }
        return Record({name: state.z[name] for name in SCALARS if name in state.z}, stats)

    def image(self, rng_key: jax.Array, state: Any, data: AnchoredPosterior) -> ImageDraw:
        # At fixed weights the anchor is the posterior mean, whatever the noise variance.
        known = "beta_real" not in state.z and "beta_imag" not in state.z
        return ImageDraw(jax.lax.complex(*state.z["image"]), mean=data.image if known else None)


class RoughnessEngine(Engine):
    kernels = ("gibbs",)
    double_precision = True
    density: RoughnessDensity

    def optimise(self) -> Estimate:
        search, posterior = self._search, self._posterior
        wanted = self.settings.num_samples or _EMPIRICAL_DRAWS
        count = min(wanted, max(1, self.settings.image_memory // (8 * search.image.size)))
        keys = np.random.default_rng(self.settings.seed).integers(
            2**32, size=(count, 2), dtype=np.uint32
        )

        def draw(key: np.ndarray) -> tuple[np.ndarray, bool]:
            with jax.enable_x64(True):  # the setting is per thread
                solution = _draw(posterior, key, search.logs)
                return np.asarray(solution.value, np.complex64), bool(solution.converged)

        draws, solved = zip(draw(keys[0]), *thread_map(draw, keys[1:]), strict=True)
        notes, problems = [_RESOLUTION_NOTE], []
        if self.density.inferred:
            notes.append(
                "The inferred values are the mode of their logarithms' posterior, with the image "
                "integrated out and the traces that this needs estimated from random probes."
            )
        if not all(solved):
            problems.append(
                f"{solved.count(False)} of {count} draws' solves stopped short, so the intervals "
                "are not exact. Fit again with a larger max_iterations."
            )
        return Estimate(
            search.image,
            search.converged,
            {"change": search.changes} if len(search.changes) else {},
            dict(zip(SCALARS, np.exp(search.logs), strict=True)),
            np.array(draws),
            maps=self._resolution(search.logs),
            notes=tuple(notes),
            problems=tuple(problems),
        )

    def plan(self) -> Plan:
        # With nothing to infer every draw is independent, and there is nothing to warm up.
        lengths = (20, 150) if self.density.inferred else (0, 100)
        return Plan(_GibbsSampler(), self._posterior, self._start, "gibbs", *lengths)

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        logs = np.log([means[name] for name in SCALARS])
        image, converged = self._solve(logs, self._search.image)
        return Estimate(image, converged, maps=self._resolution(logs), notes=(_RESOLUTION_NOTE,))

    @cached_property
    def _impulses(self) -> Impulses:
        return Impulses(self.scan)

    @property
    def _max_iterations(self) -> int:
        return self.settings.max_iterations or MAX_ITERATIONS

    def _solve(self, logs: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, bool]:
        right_side = back_project(self.density, np.zeros_like(start))[0]
        tolerance = self.settings.tolerance or _MODE_TOLERANCE
        solution = solve_penalised(
            self._impulses.system,
            np.exp(logs[:2]),
            right_side,
            tolerance,
            self._max_iterations,
            start,
        )
        return np.asarray(solution.value), bool(solution.converged)

    @cached_property
    def _search(self) -> Search:
        """The image at the fixed values, and at the most probable of the others."""
        rng = np.random.default_rng(self.settings.seed)
        gain = float(self._impulses.gram.gain.mean())
        noise = 0.01 * gain
        if isinstance(self.scan, KSpace):
            noise = self.scan.noise_variance / self.bound.scale**2
        logs = self._allowed(np.log([0.1 * gain, 0.1 * gain, noise]), rng)
        search = Search(logs, np.zeros(self.scan.image_shape, complex), True, np.zeros(0))
        if self.density.inferred:
            density = jax.device_put(self.density)
            system = self._impulses.system
            search = maximise_evidence(density, system, logs, rng, self._max_iterations)
        image, converged = self._solve(search.logs, search.image)
        return search._replace(image=image, converged=converged and search.converged)

    def _allowed(self, logs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        settings = (getattr(self.density, name) for name in SCALARS)
        pairs = zip(settings, np.exp(logs), strict=True)
        return np.log([inside_support(setting, value, rng) for setting, value in pairs])

    @cached_property
    def _posterior(self) -> AnchoredPosterior:
        search, system, free = self._search, self._impulses.system, self.density.inferred
        directions = np.zeros((0, 3))
        if free:
            curvature = marginal_curvature(self.density, system, search.logs)[np.ix_(free, free)]
            directions = np.linalg.inv(np.linalg.cholesky(curvature)) @ np.eye(3)[free]
        pull, misfit = back_project(self.density, search.image)
        posterior = AnchoredPosterior(
            self.density,
            system,
            search.logs,
            search.image,
            pull,
            misfit,
            directions,
            np.float64(min(self.settings.tolerance or _DRAW_TOLERANCE, _DRAW_TOLERANCE)),
            np.int64(self._max_iterations),
        )
        return jax.device_put(posterior)

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        """Hyperparameters several standard deviations out. The first step draws the image."""
        search, directions = self._search, np.asarray(self._posterior.directions)
        step = _START_SPREAD * rng.choice([-1, 1], len(directions)) @ directions
        logs = search.logs + step.clip(-1, 1)
        if not np.isfinite(self.density.log_prior(logs)):
            logs = search.logs
        start = {SCALARS[place]: np.exp(logs[place]) for place in self.density.inferred}
        return start | {"image": np.stack([search.image.real, search.image.imag])}

    def _resolution(self, logs: np.ndarray) -> dict[str, np.ndarray]:
        impulses = self._impulses
        found = impulses.resolution(impulses.grid(_REPORTED_PIXELS), np.exp(logs[:2]), "fast")
        # Rounding keeps an even map from being drawn as its own rounding error.
        return {name: found.image(name).round(4) for name in self.model.map_titles}
