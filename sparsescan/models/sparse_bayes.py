"""Sparse Bayesian learning of RF echoes (Tzagkarakis et al., after Zhang and Rao).

Y = ΦX + noise, and each depth's row of X is N(0, γᵢ B), with B shared across the depths.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError, check_number
from sparsescan.linalg.kronecker import ar1_matrix, kronecker_log_density
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.distributions.marginal import Marginal
from sparsescan.models.hyperparameters import Hyperparameter, Setting, declared, is_inferred
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.rf import RFProjections

SOURCE_LOG_SD = 2.0


@pytree
class SparseBayesDensity(Density):
    """The numpyro model. `data` has the live lines only, which `placement` puts among the dead."""

    data: Array
    matrix: Array
    placement: Array

    def __call__(self, observed: bool = True, *, with_image: bool = False) -> None:
        (count, depth), lines = self.matrix.shape, self.data.shape[1]
        prior = dist.LogNormal(np.log(0.25), SOURCE_LOG_SD)
        sources = self.hyperparameter("source_variance", prior, (depth,))
        correlation = self.hyperparameter("correlation", dist.Uniform(-1.0, 1.0))
        power = (self.matrix**2).sum() / count
        noise = self.hyperparameter("noise_variance", dist.LogNormal(jnp.log(power / 1000), 1.0))
        if not with_image:
            terms = self.matrix, sources, correlation, noise
            numpyro.sample("samples", Marginal(kronecker_log_density, *terms), obs=self.data)
            return
        rows = dist.MultivariateNormal(jnp.zeros(lines), ar1_matrix(correlation, lines))
        echoes = jnp.sqrt(sources)[:, None] * numpyro.sample("standard_rows", rows.expand((depth,)))
        numpyro.deterministic("image", echoes @ self.placement)
        samples = dist.Normal(self.matrix @ echoes, jnp.sqrt(noise))
        numpyro.sample("samples", samples, obs=self.data if observed else None)

    def joint(self, observed: bool = True) -> None:
        self(observed, with_image=True)

    def observing(self, data: np.ndarray) -> Self:
        return replace(self, data=data @ self.placement.T)


@dataclass(frozen=True)
class SparseBayes(Model):
    """Echoes at a few depths, correlated between lines: "sbl", or "msbl" at zero correlation.

    Args:
        source_variance: Fixes every γᵢ, or is the prior of each.
        noise_variance: σ, the variance of a measurement's noise.
        correlation: ρ between neighbouring lines, with Bⱼₖ = ρ^|j − k|. Left out, MCMC infers it,
            and `method="map"` learns a full B by the T-MSBL rule.
        eta: What that rule adds to B's diagonal before normalising. The paper's is 2.
    """

    source_variance: Hyperparameter = declared("γᵢ", 2)
    noise_variance: Hyperparameter = declared("σ", 2)
    correlation: Hyperparameter = declared("ρ", 0, signed=True)
    eta: float = 2.0

    scan_types = (RFProjections,)
    equations = (
        "Y = ΦX + noise, noise ~ Normal(0, σ); row i of X ~ Normal(0, γᵢ B)",
        "Bⱼₖ = ρ^|j − k|, unless T-MSBL learns a full B; T-MSBL uses no prior",
    )
    map_titles: ClassVar = {
        "source_db": "Source variance by depth (dB)",
        "line_correlation": "Correlation between lines",
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("eta", self.eta, 0)
        if self.eta == 0:
            raise InputError("eta must be above 0, or the learned B can be singular")
        choice: Setting = self.correlation
        if is_inferred(choice):
            limits = [
                getattr(choice.support, bound, np.inf) for bound in ("lower_bound", "upper_bound")
            ]
            if np.abs(limits).max() > 1:
                raise InputError("the prior of correlation must lie between −1 and 1")
        elif choice is not None:
            check_number("correlation", choice)
            if abs(choice) >= 1:
                raise InputError(f"correlation must be above −1 and below 1, not {choice}")

    @property
    def name(self) -> str:
        return "msbl" if not is_inferred(self.correlation) and self.correlation == 0 else "sbl"

    def _bind(self, scan: RFProjections) -> BoundModel[SparseBayesDensity]:
        echoes = scan.echoes()
        data = echoes.data[:, echoes.live[0]]
        scale = root_mean_square(data) / scan.gain
        placement = np.eye(echoes.data.shape[1])[echoes.live[0]]
        density = SparseBayesDensity(data / scale, scan.matrix, placement)
        note = (
            "The echoes are taken to come from few depths. For tissue speckle they do not, and the "
            "intervals can be far too narrow; 'speckle' suits it better."
        )
        return BoundModel(density, scale, (*echoes.notes, note), echoes.offset / scale)
