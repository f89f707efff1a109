"""Panels, and the figures made of them for notebooks and reports."""

import base64
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

PANEL_INCHES = (3.7, 3.2)


@dataclass(frozen=True)
class Panel:
    """One plot. A `photographic` one holds an image, and is compressed as such in a report."""

    title: str
    draw: Callable[[Axes], Any]
    photographic: bool = False


def is_square_enough(shape: tuple[int, ...]) -> bool:
    """RF pixels are far from square, so a tall frame is stretched to fill its panel."""
    return max(shape[-2:]) < 1.6 * min(shape[-2:])


def image_panel(title: str, values: np.ndarray, label: str = "", **options: Any) -> Panel:
    """An image, or the middle frame of a series."""
    if values.ndim == 3:
        title, values = f"{title}, frame {len(values) // 2}", values[len(values) // 2]

    def draw(axes: Axes) -> None:
        aspect: Any = "equal" if is_square_enough(values.shape) else "auto"
        shown = axes.imshow(values, aspect=aspect, **options)
        axes.set(xticks=[], yticks=[])
        bar = axes.figure.colorbar(shown, ax=axes, shrink=0.85, pad=0.03)
        bar.set_label(label, fontsize=8)
        bar.ax.tick_params(labelsize=8)
        bar.ax.yaxis.get_offset_text().set_fontsize(8)

    return Panel(title, draw, photographic=True)


def spectrum_panel(title: str, values: np.ndarray, label: str = "", **options: Any) -> Panel:
    """An image over centred frequencies, in cycles a pixel."""
    picture = image_panel(title, values, label, **options)

    def draw(axes: Axes) -> None:
        picture.draw(axes)
        for axis, size in zip((axes.yaxis, axes.xaxis), values.shape[-2:], strict=True):
            axis.set_ticks(size // 2 + size * np.array([-0.25, 0, 0.25]), ["−¼", "0", "¼"])
        axes.set_xlabel("cycles a pixel", fontsize=8)

    return Panel(picture.title, draw, photographic=True)


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def _draw(panel: Panel, axes: Axes) -> None:
    panel.draw(axes)
    axes.set_title(literal(textwrap.fill(panel.title, 38)), fontsize=10)
    axes.tick_params(labelsize=8)


class _ShownOnce(Figure):
    """A notebook would show a returned figure twice: as the cell's value, and as an open figure."""

    def _ipython_display_(self) -> None:
        import matplotlib.pyplot as plt
        from IPython.display import display

        display({"image/png": _encoded(self, "png", 100), "text/plain": repr(self)}, raw=True)
        plt.close(self)


def panel_grid(panels: Sequence[Panel], columns: int = 3) -> Figure:
    """A pyplot figure, which `plt.show()` and notebooks display."""
    import matplotlib.pyplot as plt  # importing it picks a backend, which reports do not need

    columns = min(columns, len(panels))
    rows = -(-len(panels) // columns)
    size = (columns * PANEL_INCHES[0], rows * PANEL_INCHES[1])
    figure = plt.figure(figsize=size, layout="constrained", FigureClass=_ShownOnce)
    for place, panel in enumerate(panels, 1):
        _draw(panel, figure.add_subplot(rows, columns, place))
    return figure


def data_url(panel: Panel) -> str:
    figure = Figure(figsize=PANEL_INCHES, layout="constrained")
    _draw(panel, figure.add_subplot())
    if panel.photographic:
        return "data:image/jpeg;base64," + _encoded(figure, "jpeg", 160, pil_kwargs={"quality": 90})
    return "data:image/png;base64," + _encoded(figure, "png", 130)


def _encoded(figure: Figure, kind: str, dpi: int, **options: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=dpi, **options)
    return base64.b64encode(buffer.getvalue()).decode()
