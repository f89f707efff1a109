"""Compile what runs only a few times in a fit."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

# Below this many numbers of input, optimising the code takes longer than running it unoptimised.
_SMALL_INPUT = 20_000


def jit_for_few_calls(function: Callable, static_argnums: tuple[int, ...] = ()) -> Callable:
    """`jax.jit`, for use outside any other compiled function."""
    optimised = jax.jit(function, static_argnums=static_argnums)
    plain = jax.jit(
        function,
        static_argnums=static_argnums,
        compiler_options={"xla_backend_optimization_level": 0},
    )

    @wraps(function)
    def call(*arguments: Any) -> Any:
        is_small = sum(map(np.size, jax.tree.leaves(arguments))) < _SMALL_INPUT
        return (plain if is_small else optimised)(*arguments)

    return call
