"""A study from a TOML file. Every error names the file and the key."""

import codecs
import difflib
import itertools
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from sparsescan import datasets
from sparsescan.errors import InputError
from sparsescan.inference.base import Settings
from sparsescan.inference.engines.registry import resolve_model
from sparsescan.io.files import PathLike
from sparsescan.io.reading import count_images, read
from sparsescan.models.base import Model
from sparsescan.scans import RFSamples, Scan
from sparsescan.studies.labels import labelled_models
from sparsescan.studies.plan import Study

_KEYS: dict[str, Any] = {
    "title": str,
    "scans": list,
    "models": list,
    "baselines": list,
    "shares": list,
    "masks": int,
    "sampling": str,
    "fit": dict,
    "keep_fits": bool,
}
_READ_FILES = ("mask", "sensitivities", "matrix", "sequence")
_READ_KEYS: dict[str, Any] = dict.fromkeys(("kind", "variable", "axes", *_READ_FILES), str)
_READ_KEYS |= {"centred": bool, "index_base": int, "virtual_coils": int}
_SCAN_KEYS = _READ_KEYS | {"file": str, "example": str, "name": str, "options": dict, "crop": list}
_SCAN_KEYS |= {"slices": (list, str), "frames": (list, str)}
_KINDS = {
    str: "text",
    list: "a list",
    int: "a whole number",
    dict: "a table",
    bool: "true or false",
}


def read_study(path: PathLike) -> Study:
    """Read and check a study file and its scans. Paths in it are relative to the file."""
    path = Path(path).expanduser()
    with _at(str(path)):
        content = _checked(_parse(path), _KEYS)
        if not content.get("scans"):
            raise InputError("scans: list at least one, each under [[scans]]")
        with _at("fit"):
            Settings.of(**content.get("fit", {}))
        for key, kinds in (("baselines", (str,)), ("shares", (int, float))):
            if not all(type(item) in kinds for item in content.get(key, [])):
                raise InputError(
                    f"{key}: must be a list of {'names' if str in kinds else 'numbers'}"
                )
        models, scans = _models(content.get("models", [])), {}
        for number, entry in enumerate(content["scans"], 1):
            with _at(f"scans[{number}]"):
                for name, scan in _scans(_checked(entry, _SCAN_KEYS), path.parent):
                    if name in scans:
                        raise InputError(f"name: '{name}' is taken; give each scan its own")
                    scans[name] = scan
        return Study(**{"title": path.stem, **content, "scans": scans, "models": models})


@contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from error


def _parse(path: Path) -> dict[str, Any]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(str(error.strerror)) from error
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return tomllib.loads(raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not UTF-8; save the file as UTF-8") from error
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"not valid TOML: {error}") from error


def _checked(table: Any, keys: Mapping[str, Any]) -> dict[str, Any]:
    if not isinstance(table, dict):
        raise InputError(f"must be a table, not {table!r}")
    for key, value in table.items():
        if key not in keys:
            close = difflib.get_close_matches(key, keys, 1)
            hint = (
                f"did you mean '{close[0]}'?" if close else f"the keys here are {', '.join(keys)}"
            )
            raise InputError(f"unknown key '{key}'; {hint}")
        kinds = keys[key] if isinstance(keys[key], tuple) else (keys[key],)
        if object not in kinds and type(value) not in kinds:
            raise InputError(
                f"{key}: must be {' or '.join(_KINDS[k] for k in kinds)}, not {value!r}"
            )
    return table


def _models(entries: list[Any]) -> dict[str, Model]:
    named, unnamed = {}, []
    for number, entry in enumerate(entries, 1):
        with _at(f"models[{number}]"):
            arguments = dict(entry) if isinstance(entry, dict) else {"name": entry}
            model = resolve_model(arguments.pop("name", None))
            keys: dict[str, Any] = {item.name: object for item in fields(model)} | {"label": str}
            label = _checked(arguments, keys).pop("label", None)
            if label in named:
                raise InputError(f"label: '{label}' is taken")
            if label is None:
                unnamed.append(replace(model, **arguments))
            else:
                named[label] = replace(model, **arguments)
    with _at("models"):
        automatic = labelled_models(unnamed)
        if clash := automatic.keys() & named.keys():
            raise InputError(f"label: '{clash.pop()}' is another model's name")
    return automatic | named


def _scans(entry: dict[str, Any], folder: Path) -> Iterator[tuple[str, Scan]]:
    if ("file" in entry) == ("example" in entry):
        raise InputError("give one of the keys 'file' and 'example'")
    if "example" in entry:
        _checked(entry, {key: _SCAN_KEYS[key] for key in ("example", "name", "options", "crop")})
        with _at("example"):
            try:
                scan = datasets.load(entry["example"], **entry.get("options", {}))
            except TypeError as error:
                raise InputError(f"options: {error}") from error
        yield entry.get("name", entry["example"]), _cropped(scan, entry)
        return
    _checked(entry, {key: kind for key, kind in _SCAN_KEYS.items() if key != "options"})
    path = folder / Path(entry["file"]).expanduser()
    options = {key: entry[key] for key in _READ_KEYS if key in entry}
    options |= {key: folder / Path(entry[key]).expanduser() for key in _READ_FILES if key in entry}
    with _at("file"):
        counts = count_images(path, **options)
    picks = [
        _picks(key, entry.get(key), count)
        for key, count in zip(("slices", "frames"), counts, strict=True)
    ]
    for choice in itertools.product(*picks):
        chosen: dict[str, Any] = {
            key: index
            for key, index in zip(("slice", "frame"), choice, strict=True)
            if index is not None
        }
        name = entry.get("name", path.stem) + "".join(
            f" {key} {index}" for key, index in chosen.items()
        )
        with _at("file"):
            scan = read(path, **options, **chosen)
        yield name, _cropped(scan, entry)


def _picks(key: str, value: Any, count: int) -> list[int | None]:
    if value is None:
        return [None]
    if value == "all":
        return list(range(count))
    if (
        not isinstance(value, list)
        or not value
        or not all(type(i) is int and 0 <= i < count for i in value)
    ):
        raise InputError(f'{key}: must be "all", or a list of numbers from 0 to {count - 1}')
    return value


def _cropped(scan: Scan, entry: dict[str, Any]) -> Scan:
    if "crop" not in entry:
        return scan
    crop = entry["crop"]
    if not isinstance(scan, RFSamples):
        raise InputError("crop: only RF images can be cropped")
    depth, lines = scan.image_shape
    whole = len(crop) == 4 and all(type(edge) is int for edge in crop)
    if not (whole and 0 <= crop[0] < crop[1] <= depth and 0 <= crop[2] < crop[3] <= lines):
        raise InputError(f"crop: must be [top, bottom, left, right] within {depth}×{lines}")
    window = slice(*crop[:2]), slice(*crop[2:])
    return RFSamples(scan.data[window], scan.mask[window], notes=scan.notes)
