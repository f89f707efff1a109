"""Marseille et al.'s conjugate gradients over the omitted samples, and NUTS on the same density."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan.inference.base import ImageDraw, Plan, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.nuts import Whitened, WhitenedNUTS, unconstrained
from sparsescan.inference.optimise.laplace import Affine
from sparsescan.linalg.circulant import as_complex, as_parts
from sparsescan.linalg.solvers import Descent, minimise_cg
from sparsescan.models.hyperparameters import inside_support, is_inferred
from sparsescan.models.lorentzian_columns import ColumnsDensity, LorentzianColumns

_LINE_SEARCH_STEPS = 3
# The phase where the image is near zero never settles, so its updates have to end.
_PHASE_UPDATES = 100
_POOR_PHASE_SIGMAS = 2.0


@partial(jax.jit, static_argnames="max_iterations")
def fill_columns(
    density: ColumnsDensity,
    width: jax.Array,
    variance: jax.Array,
    tolerance: float,
    *,
    phase_updates: int,
    max_iterations: int,
) -> Descent:
    """Minimise over the omitted samples. The descent's context is the final phase map."""
    samples, omitted, axes = density.samples, 1 - density.operator.pattern, density.operator.axes
    axis = -1 if len(axes) == 1 else None  # with whole rows missing, the columns are independent

    def gradient(filling: jax.Array, phase: jax.Array) -> tuple[jax.Array, jax.Array]:
        phased = density.with_phase(phase)
        slope = jax.grad(density.energy)(phased.parts(filling), width, variance)
        projected = omitted * phased.operator.transform(as_complex(slope))
        return projected, projected

    def line_search(
        filling: jax.Array, direction: jax.Array, _: Any, phase: jax.Array
    ) -> jax.Array:
        """Minimise quadratic upper bounds in turn, which stops at the nearest minimum."""
        phased = density.with_phase(phase)
        image, move = phased.parts(filling), as_parts(phased.operator.back_project(direction))
        steps, moved_steps = density.steps(image[0]), density.steps(move[0])
        total = partial(jnp.sum, axis=axis, keepdims=True)
        outside = 1 - density.inside
        noise_slope = total(outside * image[0] * move[0] + image[1] * move[1]) / variance
        noise_bend = total(outside * move[0] ** 2 + move[1] ** 2) / variance

        def improve(_: int, length: jax.Array) -> jax.Array:
            weights = 2 * moved_steps / (width**2 + (steps + length * moved_steps) ** 2)
            bend = noise_bend + total(weights * moved_steps)
            return jnp.where(bend > 0, -(noise_slope + total(weights * steps)) / bend, 0)

        return jax.lax.fori_loop(0, _LINE_SEARCH_STEPS, improve, jnp.zeros_like(noise_bend))

    def filled_phase(filling: jax.Array, phase: jax.Array) -> jax.Array:
        """With the gaps filled, the Hann window can span all of k-space."""
        windowed = (samples + filling)[0]
        for along in axes:
            window = np.cos(np.pi * np.fft.fftfreq(samples.shape[along])) ** 2
            windowed *= window.reshape(-1, *(1,) * (-1 - along))
        image = jnp.fft.ifftn(windowed, axes=axes)
        return jnp.where(image == 0, phase, image / jnp.abs(image))

    def renew_phase(iteration: jax.Array, filling: jax.Array, phase: jax.Array) -> jax.Array:
        due = iteration < phase_updates
        return jax.lax.cond(due, filled_phase, lambda _, phase: phase, filling, phase)

    zeros = jnp.zeros_like(samples)
    return minimise_cg(
        gradient,
        line_search,
        zeros,
        tolerance=tolerance,
        max_iterations=max_iterations,
        context=renew_phase(jnp.array(0), zeros, jnp.asarray(density.operator.sensitivities)),
        update=renew_phase,
        axis=axis,
    )


@dataclass(frozen=True)
class _NUTSSampler(WhitenedNUTS):
    image_sites = ("omitted",)

    def image(self, rng_key: jax.Array, state: Any, data: Whitened) -> ImageDraw:
        parts = data.density.parts(data.density.fill(data.unwhiten(state.z)["omitted"]))
        return ImageDraw(data.density.scan_image(parts))


class ColumnsEngine(Engine):
    double_precision = False
    density: ColumnsDensity
    model: LorentzianColumns

    def optimise(self) -> Estimate:
        return replace(self._estimate(self._published_values), parameters=self._published_values)

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        return self._estimate(means)

    def plan(self) -> Plan:
        values = self._published_values
        descent, _ = self._solve(values)
        density = self.density.with_phase(descent.context)
        # Noise terms and the Lorentzian's peak bound the curvature; NUTS finds the softer ways.
        curvature = 0.5 / values["noise_variance"] + 1 / values["width"] ** 2
        centres: Values = {"omitted": np.asarray(density.gaps(descent.value))}
        information = {"omitted": np.full(centres["omitted"].size, curvature)}
        for name, value in values.items():
            if is_inferred(density.settings[name]):
                centres[name] = unconstrained(density.settings[name], value)
                information[name] = density.inside.size
        coordinates = Affine.of(centres, information)
        data = Whitened(density, coordinates)
        return Plan(_NUTSSampler(step_size=0.1), data, coordinates.scatter, "nuts")

    @cached_property
    def _published_values(self) -> Values:
        """The fixed values, and the paper's estimates for those that have a prior."""
        rng, published = np.random.default_rng(self.settings.seed), self.density.published
        settings = self.density.settings
        return {name: inside_support(settings[name], published[name], rng) for name in published}

    def _solve(self, values: Values) -> tuple[Descent, bool]:
        """The descent, and whether it updated the phase."""

        def descend(update_phase: bool) -> Descent:
            return fill_columns(
                replace(self.density, omitted_index=None),  # its length would force a compile
                np.float64(values["width"]),
                np.float64(values["noise_variance"]),
                self.settings.tolerance or 1e-3,
                phase_updates=_PHASE_UPDATES * update_phase,
                max_iterations=self.settings.max_iterations or 1000,
            )

        update = self.model.phase_update
        if update is None:
            update = self._imaginary_sigmas(self.density.parts(0), values) > _POOR_PHASE_SIGMAS
        return descend(bool(update)), bool(update)

    def _imaginary_sigmas(self, parts: jax.Array, values: Values) -> float:
        """The object's imaginary part, which should be noise alone, in units of σ."""
        imaginary = np.asarray(parts[1])[np.asarray(self.density.inside) > 0]
        return float(np.sqrt(np.mean(imaginary**2) / values["noise_variance"]))

    def _estimate(self, values: Values) -> Estimate:
        descent, updated = self._solve(values)
        phased = self.density.with_phase(descent.context)
        parts = phased.parts(descent.value)
        sigmas = self._imaginary_sigmas(parts, values)
        problems = []
        if sigmas > _POOR_PHASE_SIGMAS:
            cure = "" if updated else "LorentzianColumns(phase_update=True), or "
            problems.append(
                f"The imaginary part left after phase correction is {sigmas:.1f} times the noise, "
                f"so the phase map is wrong and the image may be worse than zero-filling. Use "
                f"{cure}the 'lorentzian' model."
            )
        return Estimate(
            np.asarray(phased.scan_image(parts)),
            bool(descent.converged),
            descent.trace(),
            notes=("The phase map was updated as the gaps were filled.",) if updated else (),
            problems=tuple(problems),
        )
