"""What all figures share: their axes, colours and footnotes, and their export. Nothing here uses pyplot."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure

from dmptorch.data.errors import InputError

BLUE, PALE_BLUE, ORANGE, GREY, INK = "#1660c4", "#a9c6ee", "#d2741b", "#8893a5", "#1d2430"
SMALL = 8.0  # points, the size of legends, footnotes and the labels of nodes

_LETTER_WIDTH = 0.56  # on average, as a share of the font's size
_MISSING_GLYPH = "Glyph .* missing from"


class NotebookAxes(Axes):
    """A notebook shows their figure, although pyplot does not hold it."""

    def _repr_png_(self) -> bytes:
        assert isinstance(self.figure, Figure)
        self.figure.savefig(stream := io.BytesIO(), format="png")
        return stream.getvalue()


def axes_or_new(ax: Axes | None, width: float, height: float) -> Axes:
    """The caller's axes, or those of a new figure of so many inches."""
    if ax is None:
        figure = Figure(figsize=(width, height), layout="constrained")
        FigureCanvasAgg(figure)
        return figure.add_subplot(axes_class=NotebookAxes)
    if not isinstance(ax, Axes):
        raise InputError(f"ax is a {type(ax).__name__}; give one matplotlib Axes, or leave it out for a new figure")
    return ax


def size_in_points(ax: Axes) -> np.ndarray:
    return np.array([ax.bbox.width, ax.bbox.height]) * 72 / ax.figure.dpi


def shortened(label: Any, most: int) -> str:
    """The middle gives way, since long names often differ only at one end."""
    text = " ".join(str(label).split())
    return text if len(text) <= most else f"{text[: most // 2]}…{text[-((most - 1) // 2) :]}"


def text_width(text: str, size: float) -> float:
    """Roughly, in points."""
    return len(text) * size * _LETTER_WIDTH


def footnote(ax: Axes, remarks: Sequence[str]) -> None:
    """Say under the axes what the figure leaves out or assumes."""
    if not remarks:
        return
    letters = max(int(size_in_points(ax)[0] / text_width("x", SMALL)), 30)
    ax.annotate(
        textwrap.fill(" ".join(remarks), letters),
        (0.5, 0),
        xycoords=(ax.transAxes, ax.xaxis.label if ax.get_xlabel() else ax.transAxes),
        xytext=(0, -6),
        textcoords="offset points",
        ha="center",
        va="top",
        fontsize=SMALL,
        color="#566174",
        parse_math=False,
        annotation_clip=False,
        gid="footnote",
    )


def colour_bar(ax: Axes, colours: ScalarMappable, label: str) -> None:
    """Beside the lower half of the axes, which keep their place in the caller's grid."""
    bar = ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0.03, 0.025, 0.42)))
    bar.set_label(label, fontsize=SMALL)
    bar.ax.tick_params(labelsize=SMALL)
    bar.ax.spines[:].set_visible(False)


def pixels(draw: Callable[[], Axes]) -> np.ndarray:
    """The new figure that `draw` makes, as `[height, width, 3]` bytes."""
    with style.context("default"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        canvas = draw().figure.canvas
        assert isinstance(canvas, FigureCanvasAgg)
        canvas.draw()
        return np.asarray(canvas.buffer_rgba())[..., :3]


def svg(draw: Callable[[], Axes]) -> str:
    """The new figure that `draw` makes, as an element of a web page. Text stays text, in the browser's fonts."""
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "dmptorch"}]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", _MISSING_GLYPH)
        figure = draw().figure
        assert isinstance(figure, Figure)
        blank = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(stream := io.StringIO(), format="svg", metadata=blank)
    text = stream.getvalue()
    return text[text.index("<svg") :]
