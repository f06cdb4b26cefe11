"""Figures from labelled tables. Each function draws on `ax`, or a new figure, and returns it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._base.optional import require
from jaxic._report.style import (
    BLUE,
    GREY,
    ORANGE,
    PALETTE,
    add_legend,
    axes_for,
    in_legend,
    plain,
    shown,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _rows(ax: "Axes | None", names: Iterable[Any], width: float = 4.2) -> Any:
    """Axes with one labelled row for each name, from the top, and room for the labels."""
    labels = [shown(name) for name in names]
    lines = [line for label in labels for line in label.splitlines()]
    tallest = max((label.count("\n") for label in labels), default=0) + 1
    margin = 0.075 * max(map(len, lines), default=0)
    ax = axes_for(ax, width + margin + 0.5, 1.3 + len(labels) * (0.1 + 0.15 * tallest))
    ax.set_yticks(range(len(labels)), labels, fontsize=9)
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.grid(axis="y", color="#eeeeee")
    ax.set_axisbelow(True)
    return ax


def ranking(table: pd.DataFrame, terms: Sequence[str], criterion: str, ax: Any) -> Any:
    """Candidates run from the best, at the left. Returns three axes: value, its parts, terms."""
    if "family" in table:  # each family is a further row of the chart
        named = [f"family: {plain(label)}" for label in table["family"]]
        table = table.assign(
            terms=[(k, *own) for k, own in zip(named, table["terms"], strict=True)]
        )
        terms = [*dict.fromkeys(named), *terms]
    labels = [shown(term) for term in terms]
    lines = max((label.count("\n") for label in labels), default=0) + 1
    longest = max((len(line) for label in labels for line in label.splitlines()), default=0)
    height = 0.4 + len(terms) * (0.08 + 0.14 * lines)
    size = (max(4.5, 0.27 * len(table)) + max(0.075 * longest, 1.0) + 0.4, 3.6 + height)
    if ax is None:
        pyplot = require("matplotlib.pyplot", "Plotting")
        ax = pyplot.subplots(
            3, figsize=size, layout="constrained", sharex=True, height_ratios=[1.2, 1.7, height]
        )[1]
    value, parts, chart = (axes_for(each, *size) for each in ax)
    rank = np.arange(1, len(table) + 1)

    value.plot(rank, table["delta"], "o-", color="black", markersize=4, linewidth=1)
    value.set_ylabel(f"{criterion}\nabove the best")
    for shift, name, colour in ((-0.2, "loss", BLUE), (0.2, "penalty", ORANGE)):
        parts.bar(rank + shift, table[name] - table[name].iloc[0], 0.4, color=colour, label=name)
    parts.axhline(0, color="black", linewidth=0.8)
    parts.set_ylabel("Difference from\nthe best")
    add_legend(parts)

    present = np.array([[term in chosen for chosen in table["terms"]] for term in terms], bool)
    for wanted, colour, area in ((False, "#dddddd", 14), (True, "black", 48)):
        row, column = np.nonzero(present.reshape(len(terms), len(table)) == wanted)
        chart.scatter(column + 1, row, area, colour, marker="s")
    chart.set_yticks(range(len(terms)), labels, fontsize=9)
    chart.set_ylim(len(terms) - 0.4, -0.6)
    chart.set_xticks(rank[:: -(-len(rank) // 30)])
    chart.tick_params(axis="x", labelsize=9)
    chart.set_xlabel("Rank of candidate")
    return ax


def overlap(
    propensity: pd.Series, arm: np.ndarray, labels: Sequence[Any], ax: "Axes | None"
) -> Any:
    """`arm` has a row for each imputation, and `propensity` one of them after another."""
    ax = axes_for(ax, 6.0, 3.6)
    edges = np.histogram_bin_edges(propensity, 30, (0, 1) if np.ptp(propensity) < 1e-6 else None)
    for position, label in enumerate(labels):
        values = propensity[arm.ravel() == position]
        shares = np.histogram(values, edges)[0] / len(values)
        colour = PALETTE[position % len(PALETTE)]
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.2)
        name = f"{in_legend(label)} (n = {len(values) / len(arm):,.0f})"
        ax.stairs(shares, edges, color=colour, linewidth=1.4, label=name)
    ax.set_xlabel(f"Propensity of {shown(propensity.name, 60)}")
    ax.set_ylabel("Share of the arm")
    add_legend(ax, 2)
    return ax


def balance(table: pd.DataFrame, is_dose: bool, ax: "Axes | None") -> Any:
    keys = [table[name] for name in ("confounder", "time") if name in table]
    sizes = table[["before", "after"]].abs().groupby(keys, sort=False).max()
    sizes = sizes.groupby("confounder", sort=False).mean()
    sizes = sizes.sort_values("before", ascending=False)
    ax = _rows(ax, sizes.index)
    rows = np.arange(len(sizes))
    ax.hlines(rows, sizes["before"], sizes["after"], color="#bbbbbb", linewidth=1, zorder=1)
    ax.scatter(sizes["before"], rows, facecolor="white", edgecolor=GREY, label="before weighting")
    ax.scatter(sizes["after"], rows, color=BLUE, label="after weighting", clip_on=False)
    ax.axvline(0.1, color=GREY, linestyle=":", linewidth=1)
    ax.set_xlim(left=0)
    over = ", largest over arms" if table["arm"].nunique() > 1 else ""
    over += ", mean over periods" if "time" in table and table["time"].nunique() > 1 else ""
    ax.set_xlabel(
        f"Absolute {'correlation with the dose' if is_dose else 'standardised difference'}{over}"
    )
    add_legend(ax)
    return ax


def effects(
    table: pd.DataFrame,
    outcome: str,
    by: str | None,
    counts: Mapping[Any, float],
    level: float,
    ax: "Axes | None",
) -> Any:
    """`counts` has the people of each subgroup, or of all under the label None."""
    table = table[table["quantity"] != "mean"]
    names = [
        (f"{by} = {plain(row.subgroup)}: " if by else "")
        + (f"{plain(row.category)}: " if "category" in table else "")
        + f"{plain(row.arm)} vs {plain(row.reference)}"
        + f" (n={counts[row.subgroup if by else None]:,.0f})"
        for row in table.itertuples()
    ]
    ax, quantity = _rows(ax, names), table["quantity"].iloc[0]
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=BLUE, linewidth=1.8)
    ax.scatter(table["estimate"], rows, color=BLUE, zorder=3)
    ax.axvline(0 if quantity == "difference" else 1, color=GREY, linestyle=":", linewidth=1)
    if quantity != "difference":
        ticker = require("matplotlib.ticker", "Plotting")
        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high / low < 4:
            ax.xaxis.set_major_locator(ticker.MaxNLocator(6))
        else:
            ax.xaxis.set_major_locator(
                ticker.LogLocator(subs=(1, 2, 5) if high / low < 200 else (1,))
            )
        ticks = [t for t in ax.get_xticks() if low <= t <= high]
        apart = np.log(high / low) / 12
        ax.set_xticks(sorted([1, *(t for t in ticks if abs(np.log(t)) > apart)]))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_locator(ticker.NullLocator())
    title = quantity.replace("_", " ").capitalize()
    ax.set_xlabel(shown(f"{title}, {outcome} ({100 * level:g}% interval)", 50))
    return ax


def inclusion(rates: pd.Series, chosen: Sequence[str], ax: "Axes | None") -> Any:
    rates = rates.sort_values(ascending=False, kind="stable")
    ax = _rows(ax, rates.index)
    selected = rates.index.isin(chosen)
    for part, colour, name in (
        (selected, BLUE, "in the chosen model"),
        (~selected, "#bbbbbb", "not in the best model"),
    ):
        if part.any():
            ax.barh(np.flatnonzero(part), 100 * rates[part], 0.65, color=colour, label=name)
    ax.set_xlim(0, 100)
    ax.set_xlabel("Resamples that chose the term (%)")
    if len(rates):
        add_legend(ax)
    return ax
