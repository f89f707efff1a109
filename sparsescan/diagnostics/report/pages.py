"""Self-contained HTML pages. All text is escaped, so titles and file names stay text."""

import base64
import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import resources
from typing import Any

import jinja2
import pandas as pd

from sparsescan._version import __version__
from sparsescan.diagnostics.diagnosis import Part
from sparsescan.diagnostics.report.figures import Panel, data_url
from sparsescan.io.files import PathLike, atomic_path


@dataclass(frozen=True)
class Section:
    """A heading, and then whichever of the other parts it has, in this order."""

    heading: str
    text: Sequence[str] = ()
    points: Sequence[str] = ()
    equations: Sequence[str] = ()
    table: pd.DataFrame | None = None
    panels: Sequence[Panel] = ()
    code: str = ""
    viewer: dict[str, Any] | None = None  # where scripts run, it replaces the panels


@dataclass(frozen=True)
class Verdict:
    ok: bool
    headline: str
    text: str = ""
    problems: Sequence[str] = ()
    parts: Sequence[tuple[Part, str]] = ()  # each with what its pass means


def format_cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or value is pd.NA or value != value:
        return "–"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return str(value)


def write_page(
    path: PathLike,
    title: str,
    subtitle: str,
    verdict: Verdict,
    sections: Sequence[Section],
) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("sparsescan.diagnostics.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": format_cell, "data_url": data_url}
    script = (resources.files(__package__) / "templates" / "viewer.js").read_text("utf-8")
    # The page's policy lets this one script run, and lets nothing reach the network.
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    environment.globals |= {"script": script, "digest": digest, "version": __version__}
    with atomic_path(path, overwrite=True) as temporary:
        page = environment.get_template("page.html").render(
            title=title, subtitle=subtitle, verdict=verdict, sections=sections
        )
        temporary.write_text(page, encoding="utf-8", errors="replace")
