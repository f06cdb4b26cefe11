"""What a survival plot shows of the data themselves: numbers at risk, and observed curves."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._report.style import colour_of, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_POINTS = 12


def add_steps(
    ax: "Axes", times: np.ndarray, values: np.ndarray, colour: int | None, label: str | None = None
) -> None:
    width = 1.4 if colour is None else 0.7
    style = {"color": colour_of(colour), "linewidth": width, "alpha": 0.7, "label": label}
    ax.step(times, values, where="post", zorder=1, **style)


def add_numbers(ax: Any, lines: Sequence[tuple[str, int | None, Callable[[float], Any]]]) -> None:
    """Under the axis. Each line has a label, a colour, and each imputation's count at any time."""
    first, last = ax.dataLim.intervalx
    ticks = [tick for tick in ax.get_xticks() if first - 1e-9 <= tick <= last + 1e-9]

    def write(text: str, x: float, line: int, coordinates: Any, **style: Any) -> None:
        offset = (0 if coordinates[0] == "data" else -8, -42 - _LINE_POINTS * line)
        ax.annotate(text, (x, 0), offset, coordinates, "offset points", fontsize=8, **style)

    margin = ("axes fraction", "axes fraction")
    write("At risk", 0, 0, margin, ha="right", weight="bold")
    for line, (label, colour, counts) in enumerate(lines, 1):
        style = {"color": colour_of(colour)}
        write(shown(label, 200), 0, line, margin, ha="right", **style)
        for tick in ticks:
            count = f"{np.mean(counts(tick)):,.0f}"
            write(count, tick, line, ("data", "axes fraction"), ha="center", **style)
    if len(ax.figure.axes) == 1 and ax.figure.get_constrained_layout():
        widest = max(len(label) for label, *_ in lines)
        more = (0.06 * max(widest - 8, 0), (len(lines) + 1) * _LINE_POINTS / 72)
        ax.figure.set_size_inches(ax.figure.get_size_inches() + more)
