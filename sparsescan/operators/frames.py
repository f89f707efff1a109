"""A series' operator: each frame's own, side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from sparsescan._pytree import Array, pytree
from sparsescan.linalg.fields import split_key, white_noise
from sparsescan.operators.base import Operator


@pytree
class Framewise(Operator):
    """(A x)[t] = weights[t] · A_t x[t].

    Attributes:
        frames: One operator whose arrays have a first axis of frames, so that one loop serves any
            number. Operators that are laid out differently stay a tuple, and are compiled each.
    """

    frames: Any
    weights: Array

    @classmethod
    def of(cls, operators: Sequence[Any], weights: np.ndarray) -> Self:
        layouts = {
            (jax.tree.structure(one), *map(np.shape, jax.tree.leaves(one))) for one in operators
        }
        if len(layouts) > 1:
            return cls(tuple(operators), weights)
        return cls(jax.tree.map(lambda *leaves: np.stack(leaves), *operators), weights)

    def _each(self, function: Callable, *arrays: Array) -> Any:
        """Stacks `function(operator, weight, *arrays)` over the frames."""
        if isinstance(self.frames, tuple):
            inputs = zip(self.frames, self.weights, *arrays, strict=True)
            answers = [function(*one) for one in inputs]
            return jax.tree.map(lambda *leaves: jnp.stack(leaves), *answers)
        return jax.lax.map(lambda one: function(*one), (self.frames, self.weights, *arrays))

    def forward(self, image: Array) -> jax.Array:
        return self._each(lambda one, weight, x: weight * one.forward(x), image)

    def adjoint(self, data: Array) -> jax.Array:
        return self._each(lambda one, weight, y: weight * one.adjoint(y), data)

    def normal(self, image: Array) -> jax.Array:
        return self._each(lambda one, weight, x: weight**2 * one.normal(x), image)

    def _bounds(self) -> Array:
        return self._each(lambda one, w: None if (own := one.bound()) is None else w**2 * own)

    def bound(self) -> Array:
        """The same for every frame, so that it is diagonal for mixtures of the frames too."""
        bounds = self._bounds()
        return None if bounds is None else bounds.max(axis=0)

    def slack(self, rng_key: jax.Array, like: jax.Array) -> jax.Array:
        keys, is_complex = split_key(rng_key, len(like) + 1), jnp.iscomplexobj(like)
        own = self._each(lambda one, weight, key, x: weight * one.slack(key, x), keys[1:], like)
        bounds = self._bounds()
        spare = (1 + is_complex) * (bounds.max(axis=0) - bounds).clip(0)
        return own + jnp.sqrt(spare) * white_noise(keys[0], like.shape, is_complex, like.real.dtype)

    @property
    def is_convolution(self) -> bool:
        frames = self.frames if isinstance(self.frames, tuple) else [self.frames]
        return all(one.is_convolution for one in frames)

    @property
    def axes(self) -> tuple[int, ...] | None:
        return getattr(self.frames, "axes", None)

    def turned(self) -> Self:
        return replace(self, frames=self.frames.turned())
