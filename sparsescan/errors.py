"""The package's error and warning, and the checks that several modules share."""

import importlib
import math
from numbers import Integral, Real
from types import ModuleType
from typing import Any


class InputError(ValueError):
    """A scan, file, model or setting that cannot be used. The message names the cause."""


class ReliabilityWarning(UserWarning):
    """A result that should not be trusted as it stands. `Fit.diagnose` has the details."""


def whole_number(name: str, value: object, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def fraction(name: str, value: object, *, allow_one: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if 0 < number < 1 or (allow_one and number == 1):
            return number
    upper = "at most 1" if allow_one else "below 1"
    raise InputError(f"{name} must be above 0 and {upper}, not {value!r}")


def is_number(value: Any) -> bool:
    """Whether this is one finite real number, be it Python's or an array's."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def check_number(name: str, value: Any, low: float = -math.inf) -> None:
    if not is_number(value):
        raise InputError(f"{name} must be a finite number, not {value!r}")
    if value < low:
        bound = "not be negative" if low == 0 else f"be at least {low:g}"
        raise InputError(f"{name} must {bound}, but is {value}")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the '{extra}' extra: pip install 'sparsescan[{extra}]'"
        ) from error
