"""Tell when a user's function has changed, so that no earlier compiled code or result serves it."""

import hashlib
import re
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import jax
import numpy as np

from sparsescan.models.potentials import Potential

_LIBRARIES = ("jax", "numpy", "numpyro", "scipy", "sparsescan")


def digest(function: Any) -> str:
    """Changes with a function's code, and with the values that it reads from outside itself."""
    return hashlib.sha256(re.sub(r" at 0x\w+", "", _text(function, 3)).encode()).hexdigest()[:16]


def _text(value: Any, depth: int) -> str:
    if isinstance(value, partial):
        value = [value.func, value.args, value.keywords]
    elif isinstance(value, CodeType):
        value = [value.co_code, value.co_names, value.co_consts]
    elif isinstance(value, FunctionType) and depth:
        if str(value.__module__).split(".")[0] not in _LIBRARIES:
            outside = [value.__globals__.get(name) for name in _names(value.__code__)]
            cells = [cell.cell_contents for cell in value.__closure__ or () if cell != CellType()]
            return _text([value.__code__, value.__defaults__, outside, cells], depth - 1)
    elif isinstance(value, type) and depth and value.__module__.split(".")[0] not in _LIBRARIES:
        value = [one for one in vars(value).values() if isinstance(one, FunctionType | float | int)]
    elif isinstance(value, np.ndarray | jax.Array) and isinstance(value.dtype, np.dtype):
        return hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif isinstance(value, Potential) and depth:
        return _text([type(value), vars(value)], depth - 1)
    if isinstance(value, list | tuple | dict):
        items = value.items() if isinstance(value, dict) else value
        return ",".join(_text(item, depth) for item in items)
    return repr(value)


def _names(code: CodeType) -> list[str]:
    inner = (one for one in code.co_consts if isinstance(one, CodeType))
    return [*code.co_names, *(name for one in inner for name in _names(one))]
