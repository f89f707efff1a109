"""Compile safely from several threads, and quickly for what runs only a few times."""

import threading
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import jax
import numpy as np

# Below this many numbers of input, optimising the code takes longer than running it unoptimised.
_SMALL_INPUT = 20_000

Option = tuple[str, Any]
# Leaves only matrix products to XLA's library, YNNPACK. Its sums over whole images are slow, and
# slower still when chains share its threads.
OWN_SUMS = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),)
# XLA's older emitter compiles in two thirds of the time, but cannot vectorise a wide stencil.
QUICK_EMITTER = ("xla_cpu_use_fusion_emitters", False), ("xla_llvm_disable_expensive_passes", True)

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


@cache
def understood(option: Option) -> bool:
    """Options come and go between releases of XLA."""
    try:
        jax.jit(abs, compiler_options=dict([option])).lower(0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
