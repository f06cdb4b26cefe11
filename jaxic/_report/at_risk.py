"""What a survival plot shows of the data themselves: numbers at risk, and observed curves."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._report.style import PALETTE, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE_POINTS = 12


def observed_risk(
    begin: np.ndarray, end: np.ndarray, events: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Times, and the weighted Aalen-Johansen risk of the first cause by each.

    `events` has a column for each cause. With one cause, this is one minus Kaplan and Meier's
    curve.
    """
    if not len(end):
        return end, end
    times, place = np.unique(end, return_inverse=True)
    entering = np.bincount(np.searchsorted(times, begin, "right"), weight, len(times))
    leaving = np.bincount(place, weight)
    at_risk = entering.cumsum() - leaving.cumsum() + leaving
    own, any_cause = (
        np.bincount(place, weight * d) / at_risk for d in (events[:, 0], events.sum(1))
    )
    free = np.cumprod(np.append(1, 1 - any_cause[:-1]))
    return np.append(begin.min(), times), np.append(0, np.cumsum(free * own))


def add_steps(ax: "Axes", curves: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
    for (times, values), colour in zip(curves, itertools.cycle(PALETTE)):
        ax.step(times, values, where="post", color=colour, linewidth=0.7, alpha=0.7, zorder=1)


def add_numbers(ax: Any, spells: Mapping[Any, Sequence[np.ndarray]], coloured: bool) -> None:
    """Under the axis, a line for each label: how many of its spells go on past each tick."""
    first, last = ax.dataLim.intervalx
    ticks = [tick for tick in ax.get_xticks() if first - 1e-9 <= tick <= last]

    def write(text: str, x: float, line: int, coordinates: Any, **style: Any) -> None:
        offset = (0 if coordinates[0] == "data" else -8, -42 - _LINE_POINTS * line)
        ax.annotate(text, (x, 0), offset, coordinates, "offset points", fontsize=8, **style)

    margin = ("axes fraction", "axes fraction")
    write("At risk", 0, 0, margin, ha="right", weight="bold")
    looks = zip(spells.items(), itertools.cycle(PALETTE if coloured else ["black"]))
    for line, ((label, (begin, end)), colour) in enumerate(looks, 1):
        write(shown(label, 14), 0, line, margin, ha="right", color=colour)
        for tick in ticks:
            count = np.sum((begin <= tick) & ((end > tick) | (end >= last)))
            write(f"{count:,}", tick, line, ("data", "axes fraction"), ha="center", color=colour)
    if len(ax.figure.axes) == 1 and ax.figure.get_constrained_layout():
        ax.figure.set_figheight(ax.figure.get_figheight() + (len(spells) + 1) * _LINE_POINTS / 72)
