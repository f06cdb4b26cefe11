"""Figures over time or over a dose."""

import itertools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._base.optional import require
from jaxic._report.style import BLUE, GREY, PALETTE, add_legend, axes_for, in_legend, plain, shown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES = ("-", "--", "-.", ":")
_MARKED_POINTS = 12


def bands(
    table: pd.DataFrame,
    along: str,
    x_label: str,
    y_label: str,
    names: Mapping[str, str | None],
    ax: "Axes | None",
    steps: bool = False,
) -> Any:
    """A curve of `estimate` along one column, for each value of the other keys.

    The legend calls a key by its entry in `names`, if it has one. With `steps`, a curve and its
    band hold each value until the next.
    """
    ax = axes_for(ax, 6.0, 3.8)
    keys = [key for key in ("subgroup", "time", "category", "arm") if key in table and key != along]
    parts = list(table.groupby(keys, sort=False)) if keys else [((), table)]
    looks = zip(itertools.cycle(PALETTE), itertools.cycle(_STYLES))
    for (values, part), (colour, style) in zip(parts, looks, strict=False):
        part = part.sort_values(along) if along == "arm" else part
        pairs = zip(map(names.get, keys), values, strict=True)
        label = in_legend(
            ", ".join(f"{name} = " * bool(name) + _short(value) for name, value in pairs)
        )
        x, marker = list(part[along]), "o" if len(part) <= _MARKED_POINTS else ""
        band = {"color": colour, "alpha": 0.15, "linewidth": 0, "step": "post" if steps else None}
        ax.fill_between(x, part["lower"], part["upper"], **band)
        line = {
            "color": colour,
            "markersize": 3.5,
            "drawstyle": "steps-post" if steps else "default",
        }
        ax.plot(x, part["estimate"], marker + style, label=label, **line)
    ax.set_xlabel(shown(x_label, 60))
    ax.set_ylabel(shown(y_label, 40))
    _whole_ticks(ax, table[along])
    if keys:
        add_legend(ax)
    return ax


def weights(by_period: dict[Any, np.ndarray], time: str | None, ax: "Axes | None") -> Any:
    ax, ticker = axes_for(ax, 6.0, 3.8), require("matplotlib.ticker", "Plotting")
    if len(by_period) == 1:
        (values,) = by_period.values()
        ax.hist(values, np.geomspace(values.min() * 0.99, values.max() * 1.01, 41), color=BLUE)
        ax.set(xscale="log", xlabel=f"Weight (mean {values.mean():.2f})", ylabel="Rows")
        axis, (low, high) = ax.xaxis, ax.get_xlim()
    else:
        x = list(by_period)
        ends = np.array(
            [np.quantile(values, [0, 0.05, 0.25, 0.75, 0.95, 1]) for values in by_period.values()]
        )
        for k, (alpha, label) in enumerate(((0.1, "range"), (0.2, "90%"), (0.35, "50%"))):
            ax.fill_between(
                x, ends[:, k], ends[:, -1 - k], color=BLUE, alpha=alpha, linewidth=0, label=label
            )
        ax.plot(x, [values.mean() for values in by_period.values()], color="black", label="mean")
        ax.axhline(1, color=GREY, linestyle=":", linewidth=1)
        ax.set(yscale="log", xlabel=shown(time, 60), ylabel="Weight")
        _whole_ticks(ax, pd.Series(x))
        add_legend(ax, 4)
        axis, (low, high) = ax.yaxis, ax.get_ylim()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high / low < 1000 else (1,)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(ticker.NullLocator())
    return ax


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else plain(value)


def _whole_ticks(ax: "Axes", values: pd.Series) -> None:
    if pd.api.types.is_integer_dtype(values):
        ax.xaxis.set_major_locator(
            require("matplotlib.ticker", "Plotting").MaxNLocator(integer=True, steps=[1, 2, 5, 10])
        )
