"""What the roughness model adds: empirical Bayes for its MAP fit, and maps of its resolution."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from sparsescan._compiling import traced_alone
from sparsescan._threads import thread_map
from sparsescan.inference.base import Plan, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Estimate
from sparsescan.inference.engines.functions import FunctionEngine
from sparsescan.inference.impulses.responses import Impulses
from sparsescan.inference.kernels.block import trace_sites
from sparsescan.inference.kernels.conditional import Conditional
from sparsescan.inference.optimise.penalised import MAX_ITERATIONS, solve_penalised
from sparsescan.inference.optimise.roughness_evidence import Search, back_project, maximise_evidence
from sparsescan.linalg.fields import fast_keys
from sparsescan.linalg.solvers import Solution
from sparsescan.models.functions import ProblemDensity
from sparsescan.models.hyperparameters import inside_support
from sparsescan.models.roughness import SCALARS, USUAL_WEIGHT

# The mode's tolerance is relative to the image, and a draw's to the posterior's spread.
_MODE_TOLERANCE, _DRAW_TOLERANCE = 1e-8, 1e-4
_EMPIRICAL_DRAWS = 100
_REPORTED_PIXELS = 160
_RESOLUTION_NOTE = (
    "The resolution maps come from the fast approximation, on a grid of pixels. "
    "sparsescan.resolution.resolution_map(scan, fit, pixels, method='exact') checks them."
)


@jax.jit
@traced_alone
def _draw(density: ProblemDensity, values: Values, rng_key: jax.Array, *limits: float) -> Solution:
    terms, (mixing_key, image_key) = (
        Conditional(trace_sites(density, values)),
        fast_keys(rng_key, 2)[1],
    )
    return terms.solve(image_key, terms.field.draw_mixing(mixing_key, terms.image), *limits)


class RoughnessEngine(FunctionEngine):
    @cached_property
    def _data(self) -> ProblemDensity:
        return jax.device_put(self.density)  # small weights need double precision

    @property
    def _limits(self) -> Values:
        tolerance = min(self.settings.tolerance or 1, _DRAW_TOLERANCE)
        return {
            "tolerance": tolerance,
            "max_iterations": self.settings.max_iterations or MAX_ITERATIONS,
        }

    def optimise(self) -> Estimate:
        self._check_mean(np.zeros(self.scan.image_shape))
        rng = np.random.default_rng(self.settings.seed)
        guesses, free = self._guesses(rng), [name for name in SCALARS if name not in self.fixed()]
        search = Search(np.log(list(guesses.values())), self._blank, True, np.zeros(0))
        if free:
            limit = self._limits["max_iterations"]
            search = maximise_evidence(self._data, self._impulses.system, search.logs, rng, limit)
        learned = dict(zip(SCALARS, np.exp(search.logs), strict=True))
        estimate = self._solve(learned, search.image)
        values = {name: learned[name] for name in free}
        values["image"] = np.stack([estimate.image.real, estimate.image.imag])
        wanted = self.settings.num_samples or _EMPIRICAL_DRAWS
        count = min(wanted, max(1, self.settings.memory // (8 * search.image.size)))

        def draw(index: int) -> tuple[np.ndarray, bool]:
            with jax.enable_x64(True):  # the setting is per thread
                found = jax.device_get(
                    _draw(self._data, values, self.draw_key(index), *self._limits.values())
                )
                return (found.value[0] + 1j * found.value[1]).astype(np.complex64), bool(
                    found.converged
                )

        draws, solved = zip(draw(0), *thread_map(draw, range(1, count)), strict=True)
        note = (
            "The inferred values are the mode of their logarithms' posterior, with the image "
            "integrated out and the traces that this needs estimated from random probes."
        )
        problem = (
            f"{solved.count(False)} of {count} draws' solves stopped short, so the intervals "
            "are not exact. Fit again with a larger max_iterations."
        )
        return replace(
            estimate,
            converged=estimate.converged and search.converged,
            trace={"change": search.changes} if len(search.changes) else {},
            parameters=learned,
            draws=np.array(draws),
            notes=estimate.notes + (note,) * bool(free),
            problems=(problem,) * (not all(solved)),
        )

    def plan(self) -> Plan:
        plan = super().plan()
        # With nothing to infer every draw is independent, and there is nothing to warm up.
        is_exact = plan.kernel == "gibbs" and len(self.fixed()) == len(SCALARS)
        return replace(plan, fixed_warmup=0) if is_exact else plan

    def _prepare_mode(self) -> None:
        """It is a solve, and not the descent that other fields need."""

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        # At fixed weights the mode is the posterior mean, whatever the noise variance.
        is_mean = self.fixed().keys() >= set(SCALARS[:2])
        return replace(self._solve(means, chains[0].moments["image"].mean), is_mean=is_mean)

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        start = super()._start(index, rng)
        return start | self._guesses(rng, np.exp(start["_spread"]))

    def _guesses(self, rng: np.random.Generator, factor: float = 1.0) -> Values:
        problem, settings = self.density.problem, self.density.settings
        guesses = [USUAL_WEIGHT * problem.operator.spectrum.mean()] * 2 + [problem.noise_variance]
        pairs = zip(SCALARS, guesses, strict=True)
        return {
            n: np.float64(inside_support(settings[n], factor * guess, rng)) for n, guess in pairs
        }

    @cached_property
    def _impulses(self) -> Impulses:
        return Impulses(self.scan)

    @property
    def _blank(self) -> np.ndarray:
        return np.zeros(self.scan.image_shape, complex)

    def _solve(self, values: Values, start: np.ndarray) -> Estimate:
        impulses, weights = self._impulses, np.array([values[name] for name in SCALARS[:2]], float)
        limits = self.settings.tolerance or _MODE_TOLERANCE, self._limits["max_iterations"]
        right_side = back_project(self._data, self._blank)[0]
        solution = solve_penalised(impulses.system, weights, right_side, *limits, start)
        found = impulses.resolution(impulses.grid(_REPORTED_PIXELS), weights, "fast")
        # Rounding keeps an even map from being drawn as its own rounding error.
        maps = {name: found.image(name).round(4) for name in self.model.map_titles}
        image, converged = np.asarray(solution.value), bool(solution.converged)
        return Estimate(image, converged, maps=maps, notes=(_RESOLUTION_NOTE,))
