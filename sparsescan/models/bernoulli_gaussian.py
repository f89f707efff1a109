"""A Bernoulli-Gaussian spectrum whose support is an Ising field (Dobigeon et al., 2012)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree, static
from sparsescan.errors import InputError, check_number
from sparsescan.linalg.sample_points import padded_length
from sparsescan.models.base import BoundModel, Density, Model
from sparsescan.models.distributions.ising import Ising
from sparsescan.models.distributions.sparse_spectrum import (
    MarginalSamples,
    NoisySamples,
    SparseSpectrum,
)
from sparsescan.models.hyperparameters import (
    Hyperparameter,
    Setting,
    check_positive,
    declared,
    is_inferred,
)
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.rf import RFSamples

# Just inside the ordered phase, where the support is compact and its border still moves freely.
# Without the push towards sparsity, few samples leave it wandering between empty and full.
_COUPLING, _FIELD = 0.48, -0.06
# The noise also stands for the spectrum's weak skirts, and for what an image's edges leak into
# every frequency. With less, the support grows over them at the full slab variance, and the gaps
# are predicted worse.
_NOISE_FLOOR = 0.08


class Pareto(dist.Pareto):
    """With its bound as a constant, since numpyro's `Gibbs` refuses one that is traced."""

    support = dist.constraints.greater_than(_NOISE_FLOOR)


@pytree
class BernoulliGaussianDensity(Density):
    """The numpyro model. With `has_weight` the indicators are independent."""

    data: Array
    mask: Array
    length: int = static()
    has_weight: bool = static()

    def __call__(self, observed: bool = True, *, with_image: bool = True) -> None:
        slab = self.hyperparameter("slab_variance", dist.LogNormal(np.log(4.0), 1.0))
        noise = self.hyperparameter("noise_variance", Pareto(_NOISE_FLOOR, 2.0))
        coupling: Array = 0.0
        if self.has_weight:
            field = jax.scipy.special.logit(self.hyperparameter("weight", dist.Beta(1.0, 1.0)))
        else:
            coupling = self.hyperparameter("coupling", np.float64(_COUPLING))
            field = self.hyperparameter("field", np.float64(_FIELD))
        ising = Ising(
            self.data.shape,
            coupling,
            field,
            hermitian=not self.is_complex,
            normalised=any(is_inferred(self.settings.get(name)) for name in ("coupling", "field")),
        )
        support = numpyro.sample("support", ising)
        if with_image:
            spectrum = SparseSpectrum(support, slab, is_complex=self.is_complex)
            samples = NoisySamples(numpyro.sample("image", spectrum), noise, self.mask)
        else:
            options: dict = {"is_complex": self.is_complex, "length": self.length}
            samples = MarginalSamples(support, slab, noise, self.mask, **options)
        numpyro.sample("samples", samples, obs=self.data if observed else None)

    joint = __call__

    def marginal(self, observed: bool = True) -> None:
        self(observed, with_image=False)

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.data)


@dataclass(frozen=True)
class BernoulliGaussian(Model):
    """A sparse spectrum whose active frequencies cluster: "bg-mrf", or "bg" at zero coupling.

    Args:
        coupling: The Ising β. Left out: fixed at 0.48.
        field: Added to every indicator's log odds. Left out: fixed at −0.06 with the default
            coupling, the inferred `weight` at zero coupling, and otherwise fixed at 0.
        slab_variance: E|x|² of an active frequency, under the orthonormal FFT.
        noise_variance: E|noise|² of a sample.
        weight: At zero coupling, an indicator's prior probability of being active.
    """

    coupling: Hyperparameter = declared("β", 0, signed=True)
    field: Hyperparameter = declared("h", 0, signed=True)
    slab_variance: Hyperparameter = declared("v", 2)
    noise_variance: Hyperparameter = declared("σ²", 2)
    weight: Hyperparameter = declared("w", 0)

    scan_types = (RFSamples,)
    equations = (
        "y = the measured samples of F⁻¹x + noise, noise ~ Normal(0, σ²)",
        "xₖ ~ Normal(0, v) where qₖ = 1, and is 0 elsewhere; for real RF, x₋ₖ = conj(xₖ)",
        "The log odds of qₖ given the rest are h + 2β Σ (2qⱼ − 1) over its 4 neighbours",
        "Where there is a weight w, β = 0 and h = logit w",
    )
    map_titles: ClassVar = {
        "inclusion_probability": "Inclusion probability",
        "map_support": "Most probable support visited",
    }
    spectral_maps = tuple(map_titles)

    def __post_init__(self) -> None:
        super().__post_init__()
        if is_inferred(self.coupling):
            check_positive("coupling", self.coupling)
        elif self.coupling is not None:
            check_number("coupling", self.coupling, 0)
        field: Setting = self.field
        if is_inferred(field):
            if field.shape() != () or field.support.is_discrete:
                raise InputError("the prior of field must be scalar and continuous")
        elif field is not None:
            check_number("field", field)
        if self.weight is not None:
            if not self._has_weight:
                raise InputError("weight needs coupling=0, and takes the place of field")
            weight: Setting = self.weight
            if (
                getattr(weight.support, "upper_bound", 2) > 1
                if is_inferred(weight)
                else weight >= 1
            ):
                raise InputError("weight must be below 1, or have a prior between 0 and 1")

    @property
    def name(self) -> str:
        return "bg" if self.coupling == 0 else "bg-mrf"

    @property
    def _has_weight(self) -> bool:
        return self.coupling == 0 and self.field is None

    def _bind(self, scan: RFSamples) -> BoundModel[BernoulliGaussianDensity]:
        echoes = scan.echoes()
        mask = scan.mask & echoes.live
        scale = root_mean_square(echoes.data[mask])
        length = padded_length(mask.sum() * (1 + np.iscomplexobj(scan.data)))
        density = BernoulliGaussianDensity(echoes.data / scale, mask, length, self._has_weight)
        if self.coupling is not None and not self._has_weight:
            density.settings["field"] = np.float64(0)
        return BoundModel(density, scale, echoes.notes, echoes.offset / scale, echoes.live)
