"""Sparse Bayesian learning of RF echoes (Tzagkarakis et al., after Zhang and Rao).

Y = ΦX + noise, and each depth's row of X is N(0, γᵢ B), with B shared across the depths.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree
from sparsescan.errors import InputError
from sparsescan.linalg.kronecker import ar1_matrix, kronecker_log_density
from sparsescan.models.base import (
    BoundModel,
    Hyperparameter,
    Model,
    Setting,
    check_number,
    hyperparameter,
    is_inferred,
)
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.rf import RFProjections

SOURCE_LOG_SD = 2.0


@pytree
class SparseBayesDensity:
    """The numpyro model, with the echoes integrated out; `joint` has them in.

    `data` has the live lines only. `source_variance` is the setting of every γᵢ.
    """

    data: Array
    matrix: Array
    source_variance: Setting
    noise_variance: Setting
    correlation: Setting

    def _prior(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        with numpyro.plate("depth", self.matrix.shape[1]):
            sources = hyperparameter("source_variance", self.source_variance)
        return (
            jnp.broadcast_to(sources, self.matrix.shape[1]),
            hyperparameter("correlation", self.correlation),
            hyperparameter("noise_variance", self.noise_variance),
        )

    def __call__(self) -> None:
        numpyro.factor("samples", kronecker_log_density(self.data, self.matrix, *self._prior()))

    def joint(self, observed: bool = True) -> None:
        sources, correlation, noise_variance = self._prior()
        lines = self.data.shape[1]
        rows = dist.MultivariateNormal(jnp.zeros(lines), ar1_matrix(correlation, lines))
        standard = numpyro.sample("standard_rows", rows.expand(sources.shape))
        image = numpyro.deterministic("image", jnp.sqrt(sources)[:, None] * standard)
        noisy = dist.Normal(self.matrix @ image, jnp.sqrt(noise_variance))
        numpyro.sample("samples", noisy, obs=self.data if observed else None)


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

    source_variance: Hyperparameter = None
    noise_variance: Hyperparameter = None
    correlation: Hyperparameter = None
    eta: float = 2.0

    scan_types = (RFProjections,)
    unit_powers: ClassVar = {"source_variance": 2, "noise_variance": 2, "correlation": 0}
    signed: ClassVar = ("correlation",)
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

    @property
    def equations(self) -> tuple[str, ...]:
        return (
            "Y = ΦX + noise, noise ~ Normal(0, σ); row i of X ~ Normal(0, γᵢ B)",
            "Bⱼₖ = ρ^|j − k|, unless T-MSBL learns a full B; T-MSBL uses no prior",
            self._describe(
                "source_variance", "γᵢ", "~ LogNormal(log(P / 4), 2), P the echoes' power"
            ),
            self._describe("noise_variance", "σ", "~ LogNormal(log(P / 1000), 1)"),
            self._describe("correlation", "ρ", "~ Uniform(−1, 1)"),
        )

    def _bind(self, scan: RFProjections) -> BoundModel[SparseBayesDensity]:
        echoes = scan.echoes()
        data = echoes.data[:, echoes.live[0]]
        scale = root_mean_square(data) / scan.gain
        density = SparseBayesDensity(
            data / scale,
            scan.matrix,
            self._setting("source_variance", scale, dist.LogNormal(np.log(0.25), SOURCE_LOG_SD)),
            self._setting(
                "noise_variance", scale, dist.LogNormal(np.log(1e-3 * scan.gain**2), 1.0)
            ),
            self._setting("correlation", scale, dist.Uniform(-1.0, 1.0)),
        )
        note = (
            "The echoes are taken to come from few depths. For tissue speckle they do not, and the "
            "intervals can be far too narrow; 'speckle' suits it better."
        )
        return BoundModel(density, scale, (*echoes.notes, note), echoes.offset / scale)
