"""NUTS on a numpyro model, in coordinates that make its posterior roughly a unit Gaussian."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS
from numpyro.infer.util import constrain_fn, potential_energy

from sparsescan.inference.base import Record, Sampler, Values
from sparsescan.models.base import Setting


class Whitened(NamedTuple):
    """A numpyro model, and an affine map from NUTS's coordinates to its unconstrained sites."""

    density: Any
    unwhiten: Any


def nuts_stats(state: Any) -> Values:
    """NUTS's statistics under ArviZ's names."""
    return {
        "diverging": state.diverging,
        "energy": state.energy,
        "acceptance_rate": state.accept_prob,
        "n_steps": state.num_steps,
        "step_size": state.adapt_state.step_size,
    }


def unconstrained(prior: Setting, value: float) -> np.ndarray:
    return np.asarray(biject_to(prior.support).inv(value))


@dataclass(frozen=True)
class WhitenedNUTS(Sampler):
    """Runs on data with the fields of `Whitened`. A subclass says how a draw gives an image."""

    #: Sites too large to keep at every draw.
    image_sites: ClassVar[tuple[str, ...]] = ("image",)

    max_tree_depth: int = 8
    step_size: float = 0.3
    adapt_mass_matrix: bool = False
    target_accept_prob: float = 0.8

    def kernel(self, data: Any) -> NUTS:
        def potential(position: Any) -> jax.Array:
            return potential_energy(data.density, (), {}, data.unwhiten(position))

        return NUTS(
            potential_fn=potential,
            step_size=self.step_size,
            adapt_mass_matrix=self.adapt_mass_matrix,
            max_tree_depth=self.max_tree_depth,
            target_accept_prob=self.target_accept_prob,
        )

    def sites(self, state: Any, data: Any) -> Values:
        """The model's latent and deterministic sites at a state."""
        return constrain_fn(data.density, (), {}, data.unwhiten(state.z), return_deterministic=True)

    def record(self, state: Any, data: Any) -> Record:
        parameters = {
            name: value
            for name, value in self.sites(state, data).items()
            if name not in self.image_sites
        }
        stats = nuts_stats(state) | {
            "lp": -state.potential_energy,
            "reached_max_treedepth": state.num_steps >= 2**self.max_tree_depth - 1,
        }
        return Record(parameters, stats)
