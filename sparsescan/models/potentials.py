"""The energies φ(s) that a `FilterField` can give to a sum of squares s."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from sparsescan.errors import InputError, check_number
from sparsescan.linalg.fields import gamma_field, split_key

__all__ = ["Gaussian", "Laplace", "Lorentzian", "Potential"]


class Potential(ABC):
    """An energy that makes a mixture of Gaussians: exp(−weight · φ(s)) = E exp(−λ s)."""

    @abstractmethod
    def energy(self, squares: jax.Array) -> jax.Array:
        """φ, of each element."""

    @abstractmethod
    def mixing(self, rng_key: jax.Array, squares: jax.Array, weight: float) -> jax.Array:
        """A draw of λ given s, for each element. Its mean is weight · φ′(s)."""

    def __str__(self) -> str:
        return f"{type(self).__name__}(s)"


@dataclass(frozen=True)
class Lorentzian(Potential):
    """φ = exponent · log(1 + s). Smaller exponents keep edges sharper.

    The prior of a complex image is proper above 1, and that of a real one above ½.
    """

    exponent: float = 1.5

    def __post_init__(self) -> None:
        if isinstance(self.exponent, jax.core.Tracer) or hasattr(self.exponent, "log_prob"):
            raise InputError(
                "the exponent must be a fixed number: the field's normaliser is known only as a "
                "function of the widths, so an exponent with a prior would come out wrong"
            )
        check_number("exponent", self.exponent)
        if self.exponent <= 0.5:
            raise InputError(f"exponent must be above ½ for a proper prior, not {self.exponent}")
        object.__setattr__(self, "exponent", float(self.exponent))

    def energy(self, squares: jax.Array) -> jax.Array:
        return self.exponent * jnp.log1p(squares)

    def mixing(self, rng_key: jax.Array, squares: jax.Array, weight: float) -> jax.Array:
        gammas = gamma_field(rng_key, weight * self.exponent, squares.shape, squares.dtype)
        return gammas / (1 + squares)

    def __str__(self) -> str:
        return f"{self.exponent:g} log(1 + s)"


@dataclass(frozen=True)
class Laplace(Potential):
    """φ = √s: total variation on `filters.gradient()`, and ℓ1 on wavelets."""

    def energy(self, squares: jax.Array) -> jax.Array:
        return jnp.sqrt(squares + 1e-12)  # so that a flat image has a gradient

    def mixing(self, rng_key: jax.Array, squares: jax.Array, weight: float) -> jax.Array:
        # Inverse Gaussian (Michael, Schucany and Haas, 1976), in a form with nothing to cancel.
        normal_key, choice_key = split_key(rng_key)
        size = weight * self.energy(squares)
        half = jax.random.normal(normal_key, squares.shape, squares.dtype) ** 2 / 2
        root = size + half + jnp.sqrt(half * (half + 2 * size))
        first = jax.random.uniform(choice_key, squares.shape, squares.dtype) * (root + size) < root
        return weight**2 / 2 * jnp.where(first, 1 / root, root / size**2)

    def __str__(self) -> str:
        return "√s"


@dataclass(frozen=True)
class Gaussian(Potential):
    """φ = s / 2: a roughness penalty."""

    def energy(self, squares: jax.Array) -> jax.Array:
        return squares / 2

    def mixing(self, rng_key: jax.Array, squares: jax.Array, weight: float) -> jax.Array:
        return jnp.full_like(squares, weight / 2)

    def __str__(self) -> str:
        return "s / 2"
