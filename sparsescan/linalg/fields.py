"""Image-sized arrays, random and otherwise, made quickly under XLA on a CPU."""

from typing import Any

import jax
import jax.numpy as jnp


def fast_keys(rng_key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The next key of a chain, and `count` Philox keys.

    On a CPU, Philox compiles and runs in about half the time of the default generator.
    """
    rng_key, seed = jax.random.split(rng_key)
    philox = jax.random.wrap_key_data(jax.random.key_data(seed), impl="philox4x32")
    return rng_key, jax.random.split(philox, count)


def stored(compute: Any, *arguments: Any) -> Any:
    """Evaluate once into memory. XLA would otherwise redo the work for each shifted use."""
    never = jnp.isnan(jax.tree.leaves(arguments)[0].ravel()[0])
    shapes = jax.eval_shape(compute, *arguments)
    failed = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan, leaf.dtype), shapes)
    return jax.lax.cond(never, lambda *_: failed, compute, *arguments)


def normal_fields(rng_key: jax.Array, count: int, shape: tuple[int, ...]) -> jax.Array:
    """`count` arrays of standard normals.

    The loop makes XLA store them. Fused into a stencil, each would be recomputed for every
    neighbour, at ten times the cost.
    """
    return jax.lax.map(lambda key: jax.random.normal(key, shape), jax.random.split(rng_key, count))


def gamma_field(rng_key: jax.Array, concentration: float, shape: tuple[int, ...]) -> jax.Array:
    """Unit-rate Gamma variates; a half-integer concentration needs no rejection loop."""
    if concentration % 0.5 or concentration > 8:
        return jax.random.gamma(rng_key, concentration, shape)
    whole_key, half_key = jax.random.split(rng_key)
    total = jax.random.exponential(whole_key, (int(concentration), *shape)).sum(axis=0)
    if concentration % 1:
        total += jax.random.normal(half_key, shape) ** 2 / 2
    return jnp.asarray(total)


def transposed(matrix: jax.Array) -> jax.Array:
    """A stored transpose: XLA's product of a transposed left factor is three times slower."""
    return stored(jnp.transpose, matrix)
