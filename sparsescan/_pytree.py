"""Immutable records that pass through `jax.jit` as arguments."""

import dataclasses
from typing import Any, TypeAlias, TypeVar, dataclass_transform

import jax

T = TypeVar("T")

#: A NumPy array or number before tracing, and a JAX array inside compiled code.
Array: TypeAlias = Any


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, not of its input."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(
    frozen_default=True, eq_default=False, field_specifiers=(static, dataclasses.field)
)
def pytree(cls: type[T]) -> type[T]:
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
