"""A Bernoulli-Gaussian spectrum whose support is an Ising field (Dobigeon et al., 2012)."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from sparsescan._pytree import Array, pytree, static
from sparsescan.errors import InputError
from sparsescan.linalg.sample_points import padded_length
from sparsescan.models.base import (
    BoundModel,
    Hyperparameter,
    Model,
    Setting,
    check_number,
    hyperparameter,
    is_inferred,
)
from sparsescan.models.distributions.ising import Ising
from sparsescan.models.distributions.sparse_spectrum import (
    MarginalSamples,
    NoisySamples,
    SparseSpectrum,
)
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.rf import RFSamples

# A frame's lattice is finer, so the same smoothness of the support takes a stronger coupling.
_LARGEST_BLOCK = 64 * 64
_BLOCK_COUPLING, _FRAME_COUPLING = 0.44, 0.75
# Without a push towards sparsity, few samples leave a block wandering between empty and full.
_BLOCK_FIELD = -0.1
_SLAB_PRIOR = (np.log(4.0), 1.0)
# The noise also stands for the power that an image's edges leak into every frequency. The prior is
# tight, because noise and support size trade off along a ridge that chains cross slowly.
_NOISE_PRIOR = (np.log(0.1), 0.15)


@pytree
class BernoulliGaussianDensity:
    """The numpyro model. Calling it runs the joint form; `marginal` integrates the image out.

    `weight` is None unless the indicators are independent, when it takes the place of `field`.
    """

    data: Array
    mask: Array
    coupling: Array
    field: Array
    weight: Setting
    slab_variance: Setting
    noise_variance: Setting
    length: int = static()

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.data)

    def _prior(self) -> tuple[jax.Array, jax.Array, jax.Array]:
        slab_variance = hyperparameter("slab_variance", self.slab_variance)
        noise_variance = hyperparameter("noise_variance", self.noise_variance)
        field = self.field
        if self.weight is not None:
            field = jax.scipy.special.logit(hyperparameter("weight", self.weight))
        ising = Ising(self.data.shape, self.coupling, field, hermitian=not self.is_complex)
        if self.weight is not None:
            numpyro.factor("normaliser", -ising.independent_log_normaliser())
        return numpyro.sample("support", ising), slab_variance, noise_variance

    def __call__(self) -> None:
        self.joint()

    def joint(self, observed: bool = True) -> None:
        support, slab_variance, noise_variance = self._prior()
        image = numpyro.sample(
            "image", SparseSpectrum(support, slab_variance, is_complex=self.is_complex)
        )
        samples = NoisySamples(image, noise_variance, self.mask)
        numpyro.sample("samples", samples, obs=self.data if observed else None)

    def marginal(self, observed: bool = True) -> None:
        samples = MarginalSamples(
            *self._prior(), self.mask, is_complex=self.is_complex, length=self.length
        )
        numpyro.sample("samples", samples, obs=self.data if observed else None)


@dataclass(frozen=True)
class BernoulliGaussian(Model):
    """A sparse spectrum whose active frequencies cluster: "bg-mrf", or "bg" at zero coupling.

    Args:
        coupling: The Ising β, never inferred. Left out: 0.44 up to 64×64 samples, 0.75 beyond.
        field: Added to every indicator's log odds, and never inferred. Left out: −0.1 with a
            block's default coupling, the inferred `weight` at zero coupling, and otherwise 0.
        slab_variance: E|x|² of an active frequency, under the orthonormal FFT.
        noise_variance: E|noise|² of a sample.
        weight: At zero coupling, an indicator's prior probability of being active.
    """

    coupling: float | None = None
    field: float | None = None
    slab_variance: Hyperparameter = None
    noise_variance: Hyperparameter = None
    weight: Hyperparameter = None

    scan_types = (RFSamples,)
    unit_powers: ClassVar = {"slab_variance": 2, "noise_variance": 2, "weight": 0}
    map_titles: ClassVar = {
        "inclusion_probability": "Inclusion probability",
        "map_support": "Most probable support visited",
    }
    spectral_maps = tuple(map_titles)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coupling is not None:
            check_number("coupling", self.coupling, 0)
        if self.field is not None:
            check_number("field", self.field)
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

    @property
    def equations(self) -> tuple[str, ...]:
        support = "The log odds of qₖ given the rest are h + 2β Σ (2qⱼ − 1) over its 4 neighbours"
        if self._has_weight:
            support = "qₖ ~ Bernoulli(w), independently; " + self._describe(
                "weight", "w", "~ Uniform(0, 1)"
            )
        return (
            "y = the measured samples of F⁻¹x + noise, noise ~ Normal(0, σ²)",
            "xₖ ~ Normal(0, v) where qₖ = 1, and is 0 elsewhere; for real RF, x₋ₖ = conj(xₖ)",
            support,
            self._describe("slab_variance", "v", "~ LogNormal(log 4P, 1), P the data's power"),
            self._describe("noise_variance", "σ²", "~ LogNormal(log 0.1P, 0.15)"),
        )

    def _bind(self, scan: RFSamples) -> BoundModel[BernoulliGaussianDensity]:
        echoes = scan.echoes()
        mask = scan.mask & echoes.live
        scale = root_mean_square(echoes.data[mask])
        is_block = scan.data.size <= _LARGEST_BLOCK
        default = _BLOCK_COUPLING if is_block else _FRAME_COUPLING
        coupling = default if self.coupling is None else self.coupling
        field = self.field or 0.0
        if is_block and self.coupling is None and self.field is None:
            field = _BLOCK_FIELD
        count = mask.sum() * (1 + np.iscomplexobj(scan.data))
        density = BernoulliGaussianDensity(
            echoes.data / scale,
            mask,
            np.float64(coupling),
            np.float64(field),
            self._setting("weight", scale, dist.Beta(1.0, 1.0)) if self._has_weight else None,
            self._setting("slab_variance", scale, dist.LogNormal(*_SLAB_PRIOR)),
            self._setting("noise_variance", scale, dist.LogNormal(*_NOISE_PRIOR)),
            padded_length(count) if is_block else int(count),
        )
        note = f"The Ising coupling is fixed at {coupling:g}, and the field at {field:g}."
        notes = echoes.notes + (note,) * (not self._has_weight)
        return BoundModel(density, scale, notes, echoes.offset / scale, echoes.live)
