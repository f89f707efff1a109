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
from sparsescan.models.hyperparameters import Hyperparameter, Setting, declared, is_inferred
from sparsescan.scans.base import root_mean_square
from sparsescan.scans.rf import RFSamples

# A frame's lattice is finer, so the same smoothness of the support takes a stronger coupling.
_LARGEST_BLOCK = 64 * 64
_BLOCK_COUPLING, _FRAME_COUPLING = 0.44, 0.75
# Without a push towards sparsity, few samples leave a block wandering between empty and full.
_BLOCK_FIELD = -0.1


@pytree
class BernoulliGaussianDensity(Density):
    """The numpyro model. `field` is None where the indicators are independent, with a weight."""

    data: Array
    mask: Array
    coupling: Array
    field: Array
    length: int = static()

    def __call__(self, observed: bool = True, *, with_image: bool = True) -> None:
        slab = self.hyperparameter("slab_variance", dist.LogNormal(np.log(4.0), 1.0))
        # The noise also stands for the power that an image's edges leak into every frequency. Its
        # prior is tight, because it trades off with the support's size along a slow ridge.
        noise = self.hyperparameter("noise_variance", dist.LogNormal(np.log(0.1), 0.15))
        field = self.field
        if field is None:
            field = jax.scipy.special.logit(self.hyperparameter("weight", dist.Beta(1.0, 1.0)))
        ising = Ising(self.data.shape, self.coupling, field, hermitian=not self.is_complex)
        support = numpyro.sample("support", ising)
        if self.field is None:
            numpyro.factor("normaliser", -ising.independent_log_normaliser())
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
        coupling: The Ising β, never inferred. Left out: 0.44 up to 64×64 samples, 0.75 beyond.
        field: Added to every indicator's log odds, and never inferred. Left out: −0.1 with a
            block's default coupling, the inferred `weight` at zero coupling, and otherwise 0.
        slab_variance: E|x|² of an active frequency, under the orthonormal FFT.
        noise_variance: E|noise|² of a sample.
        weight: At zero coupling, an indicator's prior probability of being active.
    """

    coupling: float | None = None
    field: float | None = None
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
            None if self._has_weight else np.float64(field),
            padded_length(count) if is_block else int(count),
        )
        note = f"The Ising coupling is fixed at {coupling:g}, and the field at {field:g}."
        notes = echoes.notes + (note,) * (not self._has_weight)
        return BoundModel(density, scale, notes, echoes.offset / scale, echoes.live)
