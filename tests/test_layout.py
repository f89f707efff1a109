"""Imports point one way."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import sparsescan

ROOT = Path(sparsescan.__file__).parent
# A package may import only those before it.
LAYERS = [
    "linalg",
    "operators",
    "scans",
    "io",
    "models",
    "inference",
    "results",
    "diagnostics",
    "fitting",
    "studies",
    "cli",
]


def imports():
    """Each module's imports from the package, those inside functions and for typing included."""
    paths = {
        ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path
        for path in ROOT.rglob("*.py")
    }
    return {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in paths else node.module
            for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module in paths
            for alias in node.names
        }
        for name, path in paths.items()
    }


def test_imports_form_no_cycle():
    order = list(graphlib.TopologicalSorter(imports()).static_order())
    assert order.index("sparsescan.scans.base") < order.index("sparsescan.fitting")


def test_no_layer_imports_a_later_one():
    def layer(module):
        package = module.split(".")[1] if "." in module else None
        return LAYERS.index(package) if package in LAYERS else float("nan")

    upwards = [(a, b) for a, used in imports().items() for b in used if layer(b) > layer(a)]
    assert upwards == []


def test_no_folder_is_crowded():
    counts = Counter(path.parent for path in ROOT.rglob("*.py") if path.stem != "__init__")
    assert max(counts.values()) <= 15, counts.most_common(1)
