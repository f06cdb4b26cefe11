"""Figures over time or over a dose."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._base.errors import InputError
from jaxic._base.optional import require
from jaxic._report.style import (
    BLUE,
    GREY,
    PALETTE,
    add_legend,
    axes_for,
    colour_of,
    in_legend,
    plain,
    shown,
)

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
    looks: Iterator[tuple[str, str]] = zip(itertools.cycle(PALETTE), itertools.cycle(_STYLES))
    if keys == ["subgroup", "arm"]:  # a treatment keeps its colour in every subgroup
        cells = itertools.product(range(table["subgroup"].nunique()), range(table["arm"].nunique()))
        looks = ((colour_of(h), _STYLES[g % len(_STYLES)]) for g, h in cells)
    for (values, part), (colour, style) in zip(parts, looks, strict=False):
        part = part.sort_values(along) if along == "arm" else part
        pairs = zip(map(names.get, keys), values, strict=True)
        label = in_legend(
            ", ".join(f"{name} = " * bool(name) + short(value) for name, value in pairs)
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


def shade_beyond(ax: "Axes", end: float | None) -> None:
    """Mark whatever is drawn past the `end` of follow-up."""
    if end is not None and (last := ax.dataLim.intervalx[1]) > end * (1 + 1e-10):
        ax.axvspan(end, last, color="#f0f0f0", linewidth=0, zorder=0)
        where = ("data", "axes fraction")
        style: dict[str, Any] = {"ha": "right", "va": "top", "fontsize": 8, "color": GREY}
        ax.annotate("extrapolated", (last, 1), (-4, -4), where, "offset points", **style)


def panels(ax: Any, count: int) -> np.ndarray:
    if ax is None:
        across, down = min(count, 3), -(-count // 3)
        size, options = (3.4 * across + 1.9, 3.3 * down), {"sharey": True, "layout": "constrained"}
        ax = require("matplotlib.pyplot", "Plotting").subplots(
            down, across, figsize=size, **options
        )[1]
        for spare in np.ravel(ax)[count:]:
            spare.remove()
        ax = np.ravel(ax)[:count]
    if np.size(ax) != count:
        raise InputError(f"This plot draws on {count} axes, as from plt.subplots(1, {count}).")
    return np.array([axes_for(own, 0, 0) for own in np.ravel(ax)])


def lines(
    ax: "Axes", x: Sequence[Any], each: Mapping[Any, Any], along: Any, name: str | None, title: Any
) -> None:
    """One panel, with a plain curve for each label."""
    for k, (label, y) in enumerate(each.items()):
        ax.plot(x, y, _STYLES[k % len(_STYLES)], color=colour_of(k), label=in_legend(label))
    ax.set_xlabel(shown(along, 60))
    ax.set_title(shown(f"{name} = " * bool(name) + short(title)), fontsize=10)


def label_panels(axes: np.ndarray, y_label: str) -> None:
    axes[0].set_ylabel(y_label)
    last = axes[min(len(axes), 3) - 1]
    last.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, fontsize=9)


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


def short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else plain(value)


def _whole_ticks(ax: "Axes", values: pd.Series) -> None:
    if pd.api.types.is_integer_dtype(values):
        ax.xaxis.set_major_locator(
            require("matplotlib.ticker", "Plotting").MaxNLocator(integer=True, steps=[1, 2, 5, 10])
        )
