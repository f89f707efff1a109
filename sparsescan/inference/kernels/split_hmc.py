"""Hamiltonian Monte Carlo for a posterior that whitening has made nearly a unit Gaussian.

The Gaussian's own flow is a rotation, and is taken exactly (Shahbaba et al., 2014). Only what is
left over limits the step, so a few gradients cross the quarter turn that gives a fresh draw.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan.inference.kernels.nuts import SteadyNUTS

# A varied angle also serves the directions that are wider or narrower than was thought.
_ANGLES = 0.35 * np.pi, 0.7 * np.pi
_MOST_STEPS = 32
_DIVERGENCE = 1000.0  # as in numpyro


class SplitHMC(SteadyNUTS):
    """On a `potential_fn` of one vector. It has NUTS's state, and tunes its step as that does."""

    def _transition(self, state: Any, model_args: tuple, model_kwargs: dict | None) -> Any:
        rng_key, speed_key, chance_key = jax.random.split(state.rng_key, 3)
        share, threshold = jax.random.uniform(chance_key, (2,), state.z.dtype)
        angle, longest = _ANGLES[0] + share * (_ANGLES[1] - _ANGLES[0]), state.adapt_state.step_size
        count = jnp.clip(jnp.round(angle / longest), 1, _MOST_STEPS).astype(int)
        step = jnp.minimum(angle / count, 1.5 * longest)

        def advance(_: Any, carry: tuple) -> tuple:
            place, speed, _, slope = carry
            speed -= step / 2 * (slope - place)
            cosine, sine = jnp.cos(step), jnp.sin(step)
            place, speed = cosine * place + sine * speed, cosine * speed - sine * place
            potential, slope = jax.value_and_grad(self._potential)(place)
            return place, speed - step / 2 * (slope - place), potential, slope

        speed = jax.random.normal(speed_key, state.z.shape, state.z.dtype)
        start = state.z, speed, state.potential_energy, state.z_grad
        end = jax.lax.fori_loop(0, count, advance, start)
        error = end[2] - start[2] + (end[1] @ end[1] - speed @ speed) / 2
        error = jnp.where(jnp.isfinite(error), error, jnp.inf)
        chance = jnp.minimum(1, jnp.exp(-error))
        place, speed, potential, slope = (
            jnp.where(threshold < chance, new, old) for new, old in zip(end, start, strict=True)
        )
        return state._replace(
            i=state.i + 1,
            z=place,
            z_grad=slope,
            potential_energy=potential,
            energy=potential + speed @ speed / 2,
            num_steps=count,
            accept_prob=chance,
            diverging=error > _DIVERGENCE,
            rng_key=rng_key,
        )
