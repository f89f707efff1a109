"""How a hyperparameter is declared, checked and described."""

from dataclasses import field
from typing import Any, TypeAlias

import jax
import numpy as np
import numpyro.distributions as dist

from sparsescan.errors import InputError, is_number

Hyperparameter: TypeAlias = float | dist.Distribution | None
"""A number fixes the value, a numpyro distribution is its prior, and None takes the default."""

Setting: TypeAlias = Any
"""A hyperparameter in a model's own units: a number, or a numpyro distribution."""


def declared(symbol: str, power: int, *, signed: bool = False) -> Any:
    """A model's field for a hyperparameter, whose default prior stands in the model's body.

    `power` is that of the data's unit: 2 for a variance. A model checks a `signed` one itself.
    """
    return field(default=None, metadata={"symbol": symbol, "power": power, "signed": signed})


def is_inferred(setting: Setting) -> bool:
    return isinstance(setting, dist.Distribution)


def inside_support(setting: Setting, value: float, rng: np.random.Generator) -> float:
    """A start for a hyperparameter: `value`, unless it is fixed or its prior rules it out."""
    if not is_inferred(setting):
        return float(setting)
    if setting.support(value):
        return float(value)
    return float(setting.sample(jax.random.PRNGKey(rng.integers(2**31))))


def describe(setting: Setting) -> str:
    return f"~ {describe_distribution(setting)}" if is_inferred(setting) else f"= {setting:.4g}"


def describe_distribution(prior: dist.Distribution) -> str:
    """A parameter that depends on other sites shows as an ellipsis."""
    if type(prior).__str__ is not object.__str__:
        return str(prior)
    if hasattr(prior, "base_dist") and not prior.arg_constraints:
        return f"{type(prior).__name__} of {describe_distribution(prior.base_dist)}"
    values: dict[str, Any] = {name: getattr(prior, name, ()) for name in prior.arg_constraints}
    texts = (
        f"{name}=" + ("…" if isinstance(value, jax.core.Tracer) else f"{float(value):.4g}")
        for name, value in values.items()
        if np.ndim(value) == 0
    )
    return f"{type(prior).__name__}({', '.join(texts)})"


def check_positive(name: str, choice: Any) -> None:
    if is_inferred(choice):
        if choice.shape() != ():
            raise InputError(f"the prior of {name} must be scalar, not of shape {choice.shape()}")
        if choice.support.is_discrete or getattr(choice.support, "lower_bound", -1) < 0:
            raise InputError(
                f"the prior of {name} must be continuous and on positive values only, and "
                f"{type(choice).__name__} is not"
            )
    elif choice is not None and (not is_number(choice) or choice <= 0):
        raise InputError(
            f"{name} must be a positive number or a numpyro distribution, not {choice!r}"
        )
