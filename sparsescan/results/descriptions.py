"""Scans and models as plain arrays and JSON, so that a result needs no pickle."""

import json
from dataclasses import fields
from typing import Any

import numpy as np
import numpyro.distributions as dist
import xarray as xr

from sparsescan import models, scans
from sparsescan.errors import InputError
from sparsescan.models.base import Model
from sparsescan.models.digests import digest
from sparsescan.models.hyperparameters import describe_distribution, is_inferred
from sparsescan.results.tree import group, prefixed, values_of, variable
from sparsescan.scans.base import Scan
from sparsescan.scans.series import Series


def scan_groups(scan: Scan) -> dict[str, xr.Dataset]:
    arrays, arguments = _fields_of(scan)
    if isinstance(scan, Series):
        frames = [_fields_of(frame) for frame in scan.frames]
        arguments["frames"] = [type(scan[0]).__name__, *(own for _, own in frames)]
        for name in {name for own, _ in frames for name in own}:
            values = {index: own[name] for index, (own, _) in enumerate(frames) if name in own}
            if len(values) == len(scan) and all(
                np.array_equal(v, values[0]) for v in values.values()
            ):
                arrays[f"frames_{name}"] = values[0]  # as coil maps are, which are large
            else:
                arrays |= {f"frame{index}_{name}": value for index, value in values.items()}
    attrs = {"type": type(scan).__name__, "arguments": json.dumps(arguments)}
    return {
        "observed_data": xr.Dataset({"data": variable("data", scan.data)}),
        "scan": xr.Dataset({name: variable(name, v) for name, v in arrays.items()}, attrs=attrs),
    }


def _fields_of(scan: Scan) -> tuple[dict[str, Any], dict[str, Any]]:
    """Its arrays but the data, and its other values."""
    values = {one.name: getattr(scan, one.name) for one in fields(scan) if one.name != "data"}
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    return arrays, {name: value for name, value in values.items() if name not in arrays}


def scan_from_tree(tree: xr.DataTree) -> Scan:
    stored, data = group(tree, "scan"), values_of(tree["observed_data/data"])
    arrays: dict[str, Any] = {
        str(name): values_of(array) for name, array in stored.data_vars.items()
    }
    arguments = json.loads(stored.attrs["arguments"])
    if stored.attrs["type"] != "Series":
        return _scan_type(stored.attrs["type"])(data, **arrays, **arguments)
    (kind, *each), shared = arguments.pop("frames"), prefixed(arrays, "frames_")
    frames = [
        _scan_type(kind)(data[index], **shared, **prefixed(arrays, f"frame{index}_"), **own)
        for index, own in enumerate(each)
    ]
    return Series(frames, **arguments, **{n: v for n, v in arrays.items() if n[:5] != "frame"})


def _scan_type(name: str) -> Any:
    if name not in scans.__all__:
        raise InputError(f"the scan's type, {name!r}, is unknown to this release")
    return getattr(scans, name)


def describe_model(model: Model) -> dict[str, Any]:
    arguments = {field.name: _describe(getattr(model, field.name)) for field in fields(model)}
    return {"name": model.name, "type": type(model).__name__, "arguments": arguments}


def model_from_description(description: dict[str, Any]) -> Model | None:
    """The model again, or None if it holds code or a prior that a file cannot."""
    arguments = description["arguments"]
    opaque = any(isinstance(value, dict) and "text" in value for value in arguments.values())
    if opaque or description["type"] not in models.__all__:
        return None
    return getattr(models, description["type"])(**{k: _rebuild(v) for k, v in arguments.items()})


def model_source(description: dict[str, Any]) -> str:
    """Python that makes the model."""

    def source(value: Any) -> str:
        if not isinstance(value, dict):
            return repr(value)
        if "text" in value:
            return f"<{value['text']}>"
        parameters = ", ".join(f"{name}={v!r}" for name, v in value["parameters"].items())
        return f"numpyro.distributions.{value['distribution']}({parameters})"

    if description["type"] == "Function":
        return description["name"]
    given = {name: v for name, v in description["arguments"].items() if v is not None}
    arguments = ", ".join(f"{name}={source(value)}" for name, value in given.items())
    return f"ss.models.{description['type']}({arguments})"


def _describe(value: Any) -> Any:
    if is_inferred(value):
        return _describe_prior(value)
    if callable(value):
        return {"text": getattr(value, "__name__", type(value).__name__), "digest": digest(value)}
    return np.asarray(value).tolist()


def _describe_prior(prior: dist.Distribution) -> dict[str, Any]:
    name = type(prior).__name__
    try:
        parameters = {key: float(getattr(prior, key)) for key in prior.arg_constraints}
        description = {"distribution": name, "parameters": parameters}
        if type(_rebuild(description)) is type(prior):
            return description
    except (TypeError, AttributeError, InputError):
        pass  # it wraps another distribution, or is the user's own class
    return {"text": describe_distribution(prior)}


def _rebuild(value: Any) -> Any:
    if not isinstance(value, dict):
        return tuple(value) if isinstance(value, list) else value
    family = getattr(dist, value["distribution"], None)
    if not (isinstance(family, type) and issubclass(family, dist.Distribution)):
        raise InputError(f"{value['distribution']!r} is not a numpyro distribution")
    return family(**value["parameters"])
