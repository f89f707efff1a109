"""NUTS on a numpyro model, in coordinates that make its posterior roughly a unit Gaussian."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.distributions.transforms import biject_to
from numpyro.infer import NUTS
from numpyro.infer.hmc_util import HMCAdaptState
from numpyro.infer.util import constrain_fn, potential_energy

from sparsescan.inference.base import Record, Sampler, Values
from sparsescan.models.hyperparameters import Setting

#: For a posterior that whitening makes nearly Gaussian. Paths then run about a quarter period, as
#: intended; longer ones only flip the sign of the draw, and leave its size correlated.
SHORT_TREE_DEPTH = 3
# Up to this depth, paths are meant to run to their full length, and that is not reported.
_DELIBERATE_DEPTH = 4


class Whitened(NamedTuple):
    """A numpyro model, and a map, with a `log_jacobian`, from NUTS's coordinates to its sites."""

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


def unconstrained(prior: Setting, value: float | np.ndarray) -> np.ndarray:
    return np.asarray(biject_to(prior.support).inv(value))


def with_shorter_steps(state: Any, factor: float) -> Any:
    """A kernel's state, with the step size of each NUTS in it multiplied by `factor`."""

    def shorten(part: Any) -> Any:
        if not isinstance(part, HMCAdaptState):
            return part
        return part._replace(step_size=np.asarray(factor * part.step_size, part.step_size.dtype))

    return jax.tree.map(shorten, state, is_leaf=lambda part: isinstance(part, HMCAdaptState))


class SteadyNUTS(NUTS):
    """NUTS with a given mass matrix, and a step size tuned by stochastic approximation.

    numpyro restarts its tuning shortly before warm-up ends. After the short warm-ups used here,
    that leaves step sizes which are wrong by a factor of two.
    """

    def __init__(self, potential_fn: Callable, target_accept_prob: float, **options: Any) -> None:
        fixed = {"adapt_step_size": False, "adapt_mass_matrix": False}
        super().__init__(potential_fn=potential_fn, **fixed, **options)
        self._potential, self._goal = potential_fn, target_accept_prob

    def init(self, rng_key: jax.Array, num_warmup: int, *arguments: Any, **options: Any) -> Any:
        self._tuning_steps = num_warmup
        return super().init(rng_key, 0, *arguments, **options)

    def _transition(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        return super().sample(state, model_args, model_kwargs)

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        new = self._transition(state, model_args, model_kwargs)
        gain = (state.i < self._tuning_steps) * (state.i + 1.0) ** -0.5
        step_size = state.adapt_state.step_size * jnp.exp(gain * (new.accept_prob - self._goal))
        return new._replace(adapt_state=new.adapt_state._replace(step_size=step_size))


class ConditionalNUTS(NUTS):
    """NUTS for a few scalars in a Gibbs block, whose steps follow their conditional spreads.

    The variance of the draws would give the marginal spreads, which can be far wider. So warm-up
    takes the mass from the curvature between the two ends of each transition. `spread` is the first
    guess, and is better too small than too large.
    """

    def __init__(self, model: Any, spread: Any) -> None:
        super().__init__(model, step_size=0.4, adapt_step_size=False, adapt_mass_matrix=False)
        self._spread = spread

    def init(self, rng_key: jax.Array, num_warmup: int, *arguments: Any, **options: Any) -> Any:
        self._tuning_steps = num_warmup
        state = super().init(rng_key, 0, *arguments, **options)
        return _with_mass(state, jnp.ones_like(ravel_pytree(state.z)[0]) / self._spread**2)

    def sample(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        new = super().sample(state, model_args, model_kwargs)
        (inverse,) = state.adapt_state.inverse_mass_matrix.values()
        moved = ravel_pytree(new.z)[0] - ravel_pytree(state.z)[0]
        turned = ravel_pytree(new.z_grad)[0] - ravel_pytree(state.z_grad)[0]
        # A straight tail has no curvature, and a transition that went nowhere shows none.
        curvature = jnp.where(moved == 0, 16 / inverse, 1 + jnp.abs(turned / moved))
        gain = (state.i < self._tuning_steps) * 2 / (state.i + 3)
        return _with_mass(new, (curvature * inverse) ** gain / inverse)


def _with_mass(state: Any, mass: jax.Array) -> Any:
    (names,) = state.adapt_state.inverse_mass_matrix
    tuned = state.adapt_state._replace(
        inverse_mass_matrix={names: 1 / mass},
        mass_matrix_sqrt={names: mass**0.5},
        mass_matrix_sqrt_inv={names: mass**-0.5},
    )
    return state._replace(adapt_state=tuned)


@dataclass(frozen=True)
class WhitenedNUTS(Sampler):
    """Runs on data with the fields of `Whitened`. A subclass says how a draw gives an image."""

    #: Sites too large to keep at every draw.
    image_sites: ClassVar[tuple[str, ...]] = ("image",)

    max_tree_depth: int = 8
    step_size: float = 0.3
    target_accept_prob: float = 0.8
    kernel_type: type[SteadyNUTS] = SteadyNUTS

    def kernel(self, data: Any) -> NUTS:
        def potential(position: Any) -> jax.Array:
            energy = potential_energy(data.density, (), {}, data.unwhiten(position))
            return energy - data.unwhiten.log_jacobian(position)

        return self.kernel_type(
            potential_fn=potential,
            step_size=self.step_size,
            max_tree_depth=self.max_tree_depth,
            target_accept_prob=self.target_accept_prob,
        )

    def sites(self, state: Any, data: Any) -> Values:
        """The model's latent and deterministic sites at a state."""
        return constrain_fn(data.density, (), {}, data.unwhiten(state.z), return_deterministic=True)

    def parameters(self, state: Any, data: Any) -> Values:
        return {
            n: value for n, value in self.sites(state, data).items() if n not in self.image_sites
        }

    def record(self, state: Any, data: Any) -> Record:
        stats = nuts_stats(state) | {"lp": -state.potential_energy}
        if self.max_tree_depth > _DELIBERATE_DEPTH:
            stats["reached_max_treedepth"] = state.num_steps >= 2**self.max_tree_depth - 1
        return Record(self.parameters(state, data), stats)
