"""What the figures share: colours, labels, axes and legends."""

import textwrap
from typing import TYPE_CHECKING, Any, cast

from jaxic._base.optional import require
from jaxic._report.text import cell, rounded

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which survive colour blindness and grey print.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#777777"
PALETTE = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000")


def shown(value: Any, width: int = 34) -> str:
    """Wrapped, and with no dollar sign left to start matplotlib's mathematics."""
    text = cell(rounded(plain(value)))
    return textwrap.fill(text, width).replace("$", r"\$")


def in_legend(value: Any) -> str:
    """matplotlib hides an entry that starts with an underscore."""
    text = shown(value)
    return f" {text}" if text.startswith("_") else text


def axes_for(ax: "Axes | None", width: float, height: float) -> Any:
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def colour_of(position: int | None) -> str:
    return "black" if position is None else PALETTE[position % len(PALETTE)]


def add_legend(ax: "Axes", columns: int = 3) -> None:
    """Above the axes, in as many columns as fit their width. The figure grows with its rows."""
    labels, figure = ax.get_legend_handles_labels()[1], cast(Any, ax.figure).figure
    widest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    room = ax.get_position().width * figure.get_figwidth()
    columns = max(1, min(columns, int(room / (0.07 * widest + 0.6))))
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, fontsize=9)
    if len(figure.axes) == 1 and figure.get_constrained_layout():
        figure.set_figheight(figure.get_figheight() + 0.2 * max((len(labels) - 1) // columns, 0))


def plain(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)
