"""Figures of a simulation study across its grid, with Monte Carlo intervals."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxic._base.errors import InputError, check_choice
from jaxic._base.optional import require
from jaxic._report.style import GREY, PALETTE, axes_for, in_legend, plain, shown

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_MARKERS = "os^Dv<>"


def across_grid(
    table: pd.DataFrame,
    value: str,
    label: str,
    settings: Sequence[str],
    x: str | None,
    ax: Axes | None,
    *,
    panels: Sequence[str] = (),
    beside: str | None = None,
    line: float | None = None,
) -> Any:
    """A curve for each criterion along the setting `x`, and a panel for each value of the others.

    `beside` is a second column, drawn dashed. Returns the axes, in an array if there are several.
    """
    table = table.assign(**{name: table[name].map(_hashable) for name in settings})
    varying = [name for name in settings if table[name].nunique(dropna=False) > 1]
    if x is not None:
        check_choice("setting", x, settings)
    x = x or next(iter(varying), None)
    keys = [
        *(name for name in varying if name != x),
        *(p for p in panels if table[p].nunique() > 1),
    ]
    parts = list(table.groupby(keys, sort=False, dropna=False)) if keys else [((), table)]
    axes = _panels(len(parts), ax)
    for (key, part), own in zip(parts, axes, strict=True):
        _draw(axes_for(own, 0, 0), part, value, x, beside)
        if line is not None:
            own.axhline(line, color=GREY, linestyle=":", linewidth=1)
        own.set_title(
            shown(", ".join(f"{k} = {plain(v)}" for k, v in zip(keys, key, strict=True))),
            fontsize=10,
        )
    for own in axes[:: _columns(len(axes)) if ax is None else len(axes)]:
        own.set_ylabel(label)
    if x is not None or beside:
        owner, place = (axes[0].figure, "outside upper center") if ax is None else (axes[0], "best")
        entries = axes[0].get_legend_handles_labels()
        owner.legend(
            *entries,
            loc=place,
            ncols=min(len(entries[0]), 3 + 2 * (len(axes) > 1)),
            frameon=False,
            fontsize=9,
        )
    return axes[0] if len(axes) == 1 else axes


def _panels(count: int, ax: Any) -> np.ndarray:
    if ax is not None:
        if len(axes := np.ravel(ax)) != count:
            raise InputError(f"This figure has {count} panels, so ax must hold {count} axes.")
        return axes
    columns = _columns(count)
    rows = -(-count // columns)
    size = (max(4.6, 0.6 + 2.5 * columns), 0.9 + 2.5 * rows)
    options = {"figsize": size, "sharey": True, "squeeze": False, "layout": "constrained"}
    axes = require("matplotlib.pyplot", "Plotting").subplots(rows, columns, **options)[1].ravel()
    for unused in axes[count:]:
        unused.remove()
    return axes[:count]


def _draw(ax: Axes, table: pd.DataFrame, value: str, x: str | None, beside: str | None) -> None:
    levels = list(dict.fromkeys(table[x or "criterion"]))
    is_numeric = all(
        isinstance(level, int | float) and not isinstance(level, bool) for level in levels
    )
    places = dict(zip(levels, levels if is_numeric else range(len(levels)), strict=True))
    is_log = is_numeric and min(levels) > 0 and max(levels) >= 4 * min(levels)
    scale = np.log if is_log else np.asarray
    width = np.ptp(scale([*places.values()])) or 1
    for shift, colour, marker, (name, part) in _looks(table):
        part = part.iloc[np.argsort([places[level] for level in part[x or "criterion"]])]
        # Side by side, so that equal values do not hide each other.
        at = scale([places[level] for level in part[x or "criterion"]]) + shift * width * (
            x is not None
        )
        at, joined = np.exp(at) if is_log else at, "-" if is_numeric else ""
        style: dict[str, Any] = {"color": colour, "markersize": 4.5, "linewidth": 1.1}
        ax.errorbar(
            at,
            part[value],
            1.96 * part[f"{value}_se"],
            fmt=marker + joined,
            label=in_legend(name),
            **style,
        )
        if beside:
            ax.errorbar(
                at,
                part[beside],
                1.96 * part[f"{beside}_se"],
                fmt=marker + 2 * joined,
                mfc="white",
                alpha=0.7,
                **style,
            )
    if beside:
        ax.errorbar(
            [], [], [], fmt="o--", color=GREY, mfc="white", markersize=4.5, label=f"true {beside}"
        )
    ax.set_xscale("log" if is_log else "linear")
    ax.set_xticks([*places.values()], [shown(level, 12) for level in levels])
    ax.set_xticks([], minor=True)
    ax.set_xlabel(shown(x or "criterion"))
    ax.margins(x=0.08 if is_numeric else 0.25)


def _looks(table: pd.DataFrame) -> Iterator[tuple[float, str, str, Any]]:
    parts = list(table.groupby("criterion", sort=False))
    shifts = 0.018 * (np.arange(len(parts)) - (len(parts) - 1) / 2)
    return zip(shifts, itertools.cycle(PALETTE), itertools.cycle(_MARKERS), parts, strict=False)


def _hashable(value: Any) -> Any:
    if np.isscalar(value):
        return value
    return getattr(value, "name", None) or getattr(value, "__name__", None) or str(value)


def _columns(panels: int) -> int:
    return 2 if panels == 4 else min(panels, 3)
