"""Image-sized arrays, random and otherwise, made quickly under XLA on a CPU."""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special


def fast_keys(rng_key: jax.Array, count: int) -> tuple[jax.Array, jax.Array]:
    """The next key of a chain, and `count` Philox keys.

    On a CPU, Philox compiles and runs in about half the time of the default generator.
    """
    rng_key, seed = jax.random.split(rng_key)
    philox = jax.random.wrap_key_data(jax.random.key_data(seed), impl="philox4x32")
    return rng_key, split_key(philox, count)


def split_key(rng_key: jax.Array, count: int = 2) -> jax.Array:
    """Stored keys. XLA would otherwise compile the cipher again into every use of each."""

    def split() -> jax.Array:
        return jax.random.split(rng_key, count)

    never = (jax.random.key_data(rng_key) == np.uint32(2**32 - 1)).all()
    return jax.lax.cond(never, lambda: jnp.stack([rng_key] * count), split)


def stored(compute: Any, *arguments: Any) -> Any:
    """Evaluate once into memory. XLA would otherwise redo the work for each shifted use."""
    never = jnp.isnan(jax.tree.leaves(arguments)[0].ravel()[0])
    shapes = jax.eval_shape(compute, *arguments)
    failed = jax.tree.map(lambda leaf: jnp.full(leaf.shape, jnp.nan, leaf.dtype), shapes)
    return jax.lax.cond(never, lambda *_: failed, compute, *arguments)


def normal_fields(
    rng_key: jax.Array, count: int, shape: tuple[int, ...], dtype: Any = float
) -> jax.Array:
    """`count` arrays of standard normals. Fused into a stencil, each would be drawn many times."""
    return stored(
        lambda _: jax.random.normal(rng_key, (count, *shape), dtype),
        jax.random.key_data(rng_key) / 1,
    )


def white_noise(
    rng_key: jax.Array, shape: tuple[int, ...], is_complex: bool, dtype: Any = float
) -> jax.Array:
    """Real, or circular complex, noise with E|value|² = 1."""
    if not is_complex:
        return jax.random.normal(rng_key, shape, dtype)
    return jax.lax.complex(*normal_fields(rng_key, 2, shape, dtype)) / 2**0.5


def gamma_field(
    rng_key: jax.Array, concentration: float, shape: tuple[int, ...], dtype: Any = float
) -> jax.Array:
    """Unit-rate Gamma variates, by inverting the distribution to single precision.

    Rejection sampling would cost more than all the rest of a Gibbs step.
    """
    if concentration > 8:  # beyond the polynomial's reach
        return jax.random.gamma(rng_key, concentration, shape, dtype)
    chance = jax.random.uniform(rng_key, shape, jnp.float32) + 2.0**-24
    return gamma_quantile(chance, concentration).astype(dtype)


def gamma_quantile(chance: jax.Array, concentration: float) -> jax.Array:
    """t = −log(1 − chance^(1/concentration)) has both tails right, and a polynomial the rest."""
    # Series stand in for expm1 and log1p, which are several times slower.
    power = jnp.exp(e := jnp.log(chance) / concentration)
    rest = jnp.where(e > -0.04, -e * (1 + e / 2 * (1 + e / 3 * (1 + e / 4))), 1 - power)
    series = power * (1 + power * (1 / 2 + power * (1 / 3 + power / 4)))
    rough = jnp.where(power < 0.04, series, -jnp.log(rest))
    place, last, total = (rough - 2) / (rough + 2), 0 * rough, 0 * rough
    constant, *others = _quantile_series(concentration)
    for coefficient in reversed(others):  # Clenshaw's recurrence
        last, total = total, coefficient + 2 * place * total - last
    return rough * (constant + place * total - last)


@lru_cache
def _quantile_series(concentration: float) -> list[float]:
    place = np.cos(np.linspace(0.4, np.pi - 1e-3, 200))
    rough = 2 * (1 + place) / (1 - place)
    logs = concentration * np.log1p(-np.exp(-rough))
    lower = scipy.special.gammaincinv(concentration, np.exp(logs))
    exact = np.where(logs < -1, lower, scipy.special.gammainccinv(concentration, -np.expm1(logs)))
    return np.polynomial.chebyshev.chebfit(place, exact / rough, 14).tolist()


def transposed(matrix: jax.Array) -> jax.Array:
    """A stored transpose: XLA's product of a transposed left factor is three times slower."""
    return stored(jnp.transpose, matrix)


def total(values: jax.Array) -> jax.Array:
    """A sum that ends in the widest float at hand, since a log density's small changes count."""
    return values.sum(axis=-1).astype(float).sum()
