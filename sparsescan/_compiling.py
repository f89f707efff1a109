"""Compile safely from several threads, and quickly for what runs only a few times."""

import threading
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np

# Below this many numbers of input, optimising the code takes longer than running it unoptimised.
_SMALL_INPUT = 20_000


_TRACING = threading.RLock()


def traced_alone(function: Callable) -> Callable:
    """For a function under `jax.jit` that runs a numpyro model, and may be called from threads.

    numpyro keeps one stack of handlers for the whole process, so two traces at once would read each
    other's sites. The lock is held only while tracing: compiling and running still overlap.
    """

    @wraps(function)
    def call(*arguments: Any) -> Any:
        with _TRACING:
            return function(*arguments)

    return call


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
