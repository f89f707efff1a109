"""The package's error and warning, and the checks that several modules share."""

import importlib
from numbers import Integral, Real
from types import ModuleType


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


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the '{extra}' extra: pip install 'sparsescan[{extra}]'"
        ) from error
