"""Inference for the Lorentzian model: its mode, its starts, and its two kernels."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.util import log_density

from sparsescan._pytree import Array, pytree
from sparsescan.inference.base import ImageDraw, Plan, Record, Sampler, Values
from sparsescan.inference.chain import Chain, parameter_means
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.lorentzian_gibbs import SCALARS, EdgeWeights, LorentzianGibbs
from sparsescan.inference.kernels.nuts import Whitened, WhitenedNUTS, unconstrained
from sparsescan.inference.runner import pilot_chains
from sparsescan.linalg.fields import stored
from sparsescan.linalg.fourier import difference_spectrum, mirrored
from sparsescan.linalg.solvers import Descent, minimise_cg
from sparsescan.models.base import inside_support, is_inferred
from sparsescan.models.lorentzian import (
    LorentzianDensity,
    differences,
    edge_size,
    squared_gradient,
)
from sparsescan.operators.encoding import Encoding

_PILOT_STEPS = 40


@partial(jax.jit, static_argnames=("exponent", "max_iterations"))
def find_mode(
    encoding: Encoding,
    scalars: jax.Array,
    start: jax.Array,
    tolerance: float,
    *,
    exponent: float,
    max_iterations: int,
) -> Descent:
    """The nearest mode of the image at fixed widths and noise variance."""

    def reweigh(image: jax.Array) -> EdgeWeights:
        mixing = stored(lambda image: exponent / edge_size(squared_gradient(image), scalars), image)
        return EdgeWeights.of(mixing, scalars[:2])

    def gradient(image: jax.Array, weights: EdgeWeights) -> tuple[jax.Array, jax.Array]:
        raw = encoding.adjoint(encoding.residual(image)) / scalars[2] + weights.apply(image)
        return raw, raw / (weights.diagonal + encoding.gain * encoding.mask.mean() / scalars[2])

    def line_search(_: Any, direction: jax.Array, slope: jax.Array, weights: EdgeWeights) -> Any:
        # The reweighted quadratic lies above the energy, so its minimum is a safe step.
        down, along = differences(direction)
        bend = (weights.below * down**2 + weights.right * along**2).sum()
        bend += (encoding.mask * jnp.abs(encoding.transform(direction)) ** 2).sum() / scalars[2]
        return jnp.where(bend > 0, -slope / bend, 0)

    return minimise_cg(
        gradient,
        line_search,
        start,
        tolerance=tolerance,
        max_iterations=max_iterations,
        context=reweigh(start),
        update=lambda _, image, __: reweigh(image),
    )._replace(context=None)


@dataclass(frozen=True)
class _GibbsSampler(Sampler):
    def kernel(self, data: LorentzianDensity) -> LorentzianGibbs:
        return LorentzianGibbs(data)

    def record(self, state: Any, data: LorentzianDensity) -> Record:
        stats = {
            "lp": log_density(data, (), {}, state.z)[0],
            "acceptance_rate": state.acceptance_rate,
            "diverging": state.diverging,
            "n_steps": state.num_steps,
        }
        return Record({name: state.z[name] for name in SCALARS if name in state.z}, stats)

    def image(self, rng_key: jax.Array, state: Any, data: LorentzianDensity) -> ImageDraw:
        return ImageDraw(data.encoding.scan_image(state.z["image"]))


@pytree
class _FourierWhitening:
    """Scales each spatial frequency by its spread: the curvature is nearly diagonal there."""

    centres: Values
    spectrum: Array
    scalar_spread: Array

    def __call__(self, position: Values) -> Values:
        shape = position["image"].shape[1:]
        moves = {name: self.scalar_spread * value for name, value in position.items()}
        moves["image"] = jnp.fft.irfft2(jnp.fft.rfft2(position["image"]) * self.spectrum, shape)
        return {name: self.centres[name] + move for name, move in moves.items()}

    def log_jacobian(self, position: Values) -> float:
        return 0.0

    def position(self, sites: Values) -> Values:
        moves = {name: value - self.centres[name] for name, value in sites.items()}
        image = np.fft.irfft2(
            np.fft.rfft2(moves["image"]) / self.spectrum, moves["image"].shape[1:]
        )
        return {name: move / self.scalar_spread for name, move in moves.items()} | {"image": image}


@dataclass(frozen=True)
class _NUTSSampler(WhitenedNUTS):
    def image(self, rng_key: jax.Array, state: Any, data: Whitened) -> ImageDraw:
        return ImageDraw(data.density.encoding.scan_image(data.unwhiten(state.z)["image"]))


class LorentzianEngine(Engine):
    kernels = ("gibbs", "nuts")
    density: LorentzianDensity

    def plan(self) -> Plan:
        if self.settings.kernel == "nuts":
            return self._nuts_plan()
        return self._gibbs_plan()

    def optimise(self) -> Estimate:
        values, notes = self.fixed(), []
        if len(values) < len(SCALARS):
            # The joint mode of the image and the widths is degenerate: a flat image of no width.
            values |= parameter_means([self._pilot(0)])
            notes.append(
                f"The hyperparameters are means over {_PILOT_STEPS} Gibbs draws, and the image is "
                "the mode at those values."
            )
        return replace(self._mode_at(values), parameters=values, notes=tuple(notes))

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        return self._mode_at(means)

    def _mode_at(self, values: Values) -> Estimate:
        descent = self._descend(values, self._first_guess[0], self.settings.tolerance or 1e-5)
        image = self.density.encoding.scan_image(descent.value)
        return Estimate(np.asarray(image), bool(descent.converged), descent.trace())

    def _descend(self, values: Values, start: np.ndarray, tolerance: float) -> Descent:
        return find_mode(
            self.density.encoding,
            np.array([values[name] for name in SCALARS], float),
            start,
            tolerance,
            exponent=self.density.exponent,
            max_iterations=self.settings.max_iterations or 2000,
        )

    @cached_property
    def _first_guess(self) -> tuple[np.ndarray, Values]:
        """A rough mode, at widths read off the zero-filled image."""
        encoding = self.density.encoding
        images = np.fft.ifftn(encoding.samples, axes=encoding.axes, norm="ortho")
        gain = np.asarray(encoding.gain)
        image = (encoding.maps.conj() * images).sum(axis=0) / np.maximum(gain, 1e-3 * gain.max())
        parts = np.stack([image.real, image.imag])
        variance = self.fixed().get(
            "noise_variance", self.scan.noise_variance / self.bound.scale**2
        )
        steps = np.median(np.hypot(*np.gradient(parts, axis=(1, 2))), axis=(1, 2))
        widths = np.maximum(steps, np.sqrt(variance / gain.mean()))
        values = dict(zip(SCALARS, [*widths, variance], strict=True)) | self.fixed()
        return np.asarray(self._descend(values, parts, 1e-3).value, float), values

    def _start(self, index: int, rng: np.random.Generator) -> Values:
        """The rough mode plus noise, with widths and noise from half to twice the guess."""
        image, values = self._first_guess
        spread = 2 ** np.linspace(-1, 1, 4)[index % 4] * rng.uniform(0.9, 1.1)
        start = {
            name: inside_support(getattr(self.density, name), values[name] * spread, rng)
            for name in SCALARS
        }
        widths = np.array([start["width_real"], start["width_imag"]])[:, None, None]
        inferred = {name: start[name] for name in SCALARS if name not in self.fixed()}
        return inferred | {"image": image + 0.4 * widths * rng.standard_normal(image.shape)}

    def _gibbs_plan(self) -> Plan:
        return Plan(_GibbsSampler(), self.density, self._start, "gibbs", 150, 500)

    def _pilot(self, index: int) -> Chain:
        return pilot_chains(self._gibbs_plan(), self.settings, [index], _PILOT_STEPS)[0]

    def _nuts_plan(self) -> Plan:
        pilot = self._pilot(0)
        values = self.fixed() | parameter_means([pilot])
        scalars = np.array([values[name] for name in SCALARS], float)
        encoding, image = self.density.encoding, pilot.state.z["image"]
        mixing = self.density.exponent / edge_size(squared_gradient(image), jnp.array(scalars))
        prior = 2 * float(mixing.mean()) / scalars[:2, None, None] ** 2
        mask = np.broadcast_to(encoding.mask, image.shape[1:])
        # A real image ties each frequency to its mirror, so both count as half measured.
        mask = (mask + mirrored(mask)) / 2
        curvature = mask * encoding.gain.mean() / scalars[2] + prior * difference_spectrum(
            mask.shape
        )
        whitening = _FourierWhitening(
            self._unconstrained(values | {"image": image}),
            curvature[..., : mask.shape[1] // 2 + 1] ** -0.5,
            np.float64(1 / np.sqrt(mask.size)),
        )

        def start(index: int, rng: np.random.Generator) -> Values:
            state = (pilot if index == 0 else self._pilot(index)).state
            return whitening.position(self._unconstrained(jax.device_get(state.z)))

        sampler = _NUTSSampler(max_tree_depth=7, step_size=0.05)
        note = "Each chain starts where a short Gibbs chain of its own ended."
        return Plan(
            sampler, Whitened(self.density, whitening), start, "nuts", 100, 300, notes=(note,)
        )

    def _unconstrained(self, values: Values) -> Values:
        priors = {name: getattr(self.density, name) for name in SCALARS}
        return {"image": values["image"]} | {
            name: unconstrained(prior, values[name])
            for name, prior in priors.items()
            if is_inferred(prior)
        }
