"""Inference for sparse Bayesian learning: T-MSBL, or sampling with the echoes integrated out."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions.transforms import biject_to

from sparsescan._compiling import traced_alone
from sparsescan._pytree import Array
from sparsescan.inference.base import ImageDraw, Plan, Values
from sparsescan.inference.chain import Chain
from sparsescan.inference.engines.base import Engine, Estimate
from sparsescan.inference.kernels.nuts import (
    SHORT_TREE_DEPTH,
    Whitened,
    WhitenedNUTS,
    unconstrained,
)
from sparsescan.inference.kernels.split_hmc import SplitHMC
from sparsescan.inference.optimise import tmsbl
from sparsescan.inference.optimise.laplace import Affine, find_mode
from sparsescan.inference.optimise.softened import SPREAD, Softened, inverse_softplus
from sparsescan.linalg.kronecker import ar1_matrix
from sparsescan.linalg.perturb import perturb_and_solve
from sparsescan.linalg.solvers import Solution
from sparsescan.models.hyperparameters import inside_support, is_inferred
from sparsescan.models.sparse_bayes import SOURCE_LOG_SD, SparseBayesDensity

_NAMES = ("source_variance", "correlation", "noise_variance")
_TOLERANCE = 1e-2
# From this many lines, each source variance's likelihood is nearly Gaussian in the variance itself.
_MANY_LINES = 100
# With fewer projections, or a smaller share, many variances are left to their prior, which is far
# from Gaussian in those coordinates. NUTS's longer paths are then the quicker.
_HMC_PROJECTIONS, _HMC_SHARE = 100, 0.25


class EchoPosterior(NamedTuple):
    """The Gaussian posterior of X given γ, B and σ, from eigendecompositions of ΦΓΦᵀ and B.

    `gains` is ΓΦᵀ, and `variances` the data's, both in the rotated bases.
    """

    sources: Array
    noise: Array
    vectors: Array
    line_variances: Array
    line_vectors: Array
    gains: Array
    variances: Array

    @classmethod
    def of(
        cls, matrix: Array, sources: Array, line_covariance: Array, noise: Array
    ) -> "EchoPosterior":
        values, vectors = jnp.linalg.eigh((matrix * sources) @ matrix.T)
        line_variances, line_vectors = jnp.linalg.eigh(line_covariance)
        line_variances = jnp.maximum(line_variances, 0)
        variances = jnp.maximum(values, 0)[:, None] * line_variances + noise
        gains = (matrix * sources).T @ vectors
        return cls(sources, noise, vectors, line_variances, line_vectors, gains, variances)

    def mean(self, data: Array) -> jax.Array:
        rotated = self.vectors.T @ data @ self.line_vectors
        return self.gains @ (rotated * self.line_variances / self.variances @ self.line_vectors.T)

    def sd(self) -> jax.Array:
        explained = self.gains**2 @ (self.line_variances**2 / self.variances)
        rotated = jnp.maximum(self.sources[:, None] * self.line_variances - explained, 0)
        return jnp.sqrt(rotated @ self.line_vectors.T**2)

    def draw(self, rng_key: jax.Array, matrix: Array, data: Array) -> jax.Array:
        image_key, noise_key = jax.random.split(rng_key)
        white = jax.random.normal(image_key, (len(self.sources), len(self.line_variances)))
        image = jnp.sqrt(self.sources[:, None] * self.line_variances) * white @ self.line_vectors.T

        def explain(residual: jax.Array) -> Solution:
            return Solution(self.mean(residual))

        return perturb_and_solve(noise_key, image, data - matrix @ image, self.noise, explain).value


def _posterior(density: SparseBayesDensity, values: Values) -> EchoPosterior:
    trace = handlers.trace(handlers.substitute(density, values)).get_trace()
    matrix, sources, correlation, noise = trace["samples"]["fn"].terms
    return EchoPosterior.of(matrix, sources, ar1_matrix(correlation, density.data.shape[1]), noise)


@dataclass(frozen=True)
class _Sampler(WhitenedNUTS):
    def image(self, rng_key: jax.Array, state: Any, data: Whitened) -> ImageDraw:
        density = data.density
        posterior = _posterior(density, self.sites(state, data))
        draw = posterior.draw(rng_key, density.matrix, density.data) @ density.placement
        mean = posterior.mean(density.data) @ density.placement
        maps = {"source_db": 10 * jnp.log10(posterior.sources)}
        return ImageDraw(draw, maps, mean, jnp.isfinite(draw).all())


class SparseBayesEngine(Engine):
    kernels = ("hmc", "nuts")
    density: SparseBayesDensity

    def optimise(self) -> Estimate:
        density, fixed = self.density, self.fixed()
        learned = self._learn(self.settings.max_iterations or 2000)
        posterior, mean, sd = _summarise(
            density, learned.sources, learned.line_covariance, np.float64(learned.noise)
        )
        keys = [self.draw_key(index) for index in range(self.num_gaussian_draws)]
        draws = np.array([_draw(posterior, key, density.matrix, density.data) for key in keys])
        # T-MSBL scales B to a Frobenius norm of 1; γ is reported for a mean diagonal of 1.
        spreads = np.sqrt(np.diag(learned.line_covariance))
        sources = learned.sources * np.mean(spreads**2)
        maps = {"source_db": 10 * np.log10(np.maximum(sources, 1e-10 * sources.max()))}
        if "correlation" not in fixed and len(spreads) > 1:
            maps["line_correlation"] = learned.line_covariance / np.outer(spreads, spreads)
        failure = "A Cholesky factor failed and ended the iteration. Fix a larger noise_variance."
        return Estimate(
            np.asarray(mean) @ self.density.placement,
            learned.converged,
            learned.trace,
            {"source_variance": sources, "noise_variance": learned.noise},
            draws @ self.density.placement,
            np.asarray(sd) @ self.density.placement,
            maps,
            notes=("The iteration uses no prior, and its noise variance tends to run low.",),
            problems=(failure,) * learned.failed,
        )

    def _learn(self, max_iterations: int) -> tmsbl.Learned:
        density, fixed = self.density, self.fixed()
        roles = dict(zip(_NAMES, ("sources", "line_covariance", "noise"), strict=True))
        return tmsbl.learn(
            density.data,
            density.matrix,
            sources=np.full(density.matrix.shape[1], fixed.get("source_variance", 1.0)),
            noise=float(fixed.get("noise_variance", 1e-3 * self.scan.gain**2)),
            line_covariance=np.asarray(
                ar1_matrix(fixed.get("correlation", np.zeros(())), density.data.shape[1])
            ),
            learned={role for name, role in roles.items() if name not in fixed},
            eta=self.model.eta,
            tolerance=self.settings.tolerance or _TOLERANCE,
            max_iterations=max_iterations,
        )

    def plan(self) -> Plan:
        density, rng = self.density, np.random.default_rng(self.settings.seed)
        data = density.data
        neighbours = np.sum(data[:, 1:] * data[:, :-1]) / np.sum(data**2)
        guesses = {
            "source_variance": 0.5,
            "correlation": neighbours,
            "noise_variance": 1e-3 * self.scan.gain**2,
        }
        values: Values = {
            name: inside_support(density.settings[name], guesses[name], rng) for name in _NAMES
        }
        values["source_variance"] = np.full(density.matrix.shape[1], values["source_variance"])
        coordinates = self._coordinates(values)
        # Two rounds, since the information depends on the values. Chains need only be near.
        for _ in range(2 if len(coordinates.centre) else 0):
            sites = find_mode(density, coordinates, 0.1, 100).coordinates.at_centre()
            values |= {
                n: np.asarray(biject_to(density.settings[n].support)(v)) for n, v in sites.items()
            }
            coordinates = self._coordinates(values)
        is_large = data.shape[1] >= _MANY_LINES and self.model.source_variance is None
        is_told = len(data) >= max(_HMC_PROJECTIONS, _HMC_SHARE * density.matrix.shape[1])
        kernel = self.settings.kernel or ("hmc" if is_large and is_told else "nuts")
        sampler = _Sampler(4 if is_large else 7, 0.15)
        if kernel == "hmc":
            sampler = _Sampler(SHORT_TREE_DEPTH, 0.25, kernel_type=SplitHMC)
        whitened = Whitened(density, self._softened(values) if is_large else coordinates)
        return Plan(sampler, whitened, coordinates.scatter, kernel, 3)

    def _softened(self, values: Values) -> Softened:
        centres, information, explained = self._rough_posterior(values)
        # The likelihood's standard deviation of γ is γ √(2 / lines) / explained.
        ratios = SPREAD * np.maximum(explained, 1e-6) * np.sqrt(self.density.data.shape[1] / 2)
        centres["source_variance"] = inverse_softplus(ratios)
        information["source_variance"] = np.full(len(ratios), SPREAD**-2)
        scales, lean = values["source_variance"] / ratios, {}
        if "correlation" in centres:
            # The data pin γ (1 − ρ²), the variance of what is new in each line, and not γ.
            rho, centre = values["correlation"], centres["correlation"]
            rate = jax.grad(biject_to(self.density.settings["correlation"].support))(centre)
            lean = {"correlation": np.float64(2 * rho * rate / (1 - rho**2))}
            scales = scales * np.exp(-lean["correlation"] * centre)
            from_priors = 1 + len(scales) * (lean["correlation"] / SOURCE_LOG_SD) ** 2
            information["correlation"] = from_priors + self.density.data.size * rate**2 / (
                1 - rho**2
            )
        return Softened(Affine.of(centres, information), scales, {}, lean, "source_variance")

    def _coordinates(self, values: Values) -> Affine:
        return Affine.of(*self._rough_posterior(values)[:2])

    def _rough_posterior(self, values: Values) -> tuple[Values, Values, np.ndarray]:
        """`values` unconstrained, their Fisher information, and the share of each γ explained."""
        density = self.density
        (count, lines), matrix = density.data.shape, density.matrix
        sources, noise = values["source_variance"], values["noise_variance"]
        precision = np.linalg.inv((matrix * sources) @ matrix.T + noise * np.eye(count))
        explained = sources * np.sum(matrix * (precision @ matrix), axis=0)
        information = {
            # A variance that the data push towards zero has a wall above it that the Fisher
            # information at the mode does not see; the square root allows for that.
            "source_variance": SOURCE_LOG_SD**-2
            + lines * explained**2 / 2
            + np.sqrt(lines) * explained,
            "correlation": 1 + count * (lines - 1) / 4,
            "noise_variance": 1 + lines * noise**2 * np.sum(precision**2) / 2,
        }
        priors = density.settings
        centres = {
            n: unconstrained(prior, values[n]) for n, prior in priors.items() if is_inferred(prior)
        }
        return centres, information, explained

    def mode(self, means: Values, chains: list[Chain]) -> Estimate:
        return Estimate(np.asarray(_mean_at(self.density, means)) @ self.density.placement)


_draw = jax.jit(EchoPosterior.draw)


@jax.jit
def _summarise(
    density: SparseBayesDensity, sources: Array, line_covariance: Array, noise: Array
) -> tuple:
    posterior = EchoPosterior.of(density.matrix, sources, line_covariance, noise)
    return posterior, posterior.mean(density.data), posterior.sd()


@jax.jit
@traced_alone
def _mean_at(density: SparseBayesDensity, values: Values) -> jax.Array:
    return _posterior(density, values).mean(density.data)
