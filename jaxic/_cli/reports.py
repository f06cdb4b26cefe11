"""What a command has made, and its report in each format."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from jaxic import __version__
from jaxic._analysis.fit import Fit
from jaxic._analysis.selection import Selection
from jaxic._cli import writing
from jaxic._report.text import page

_TITLES = {
    "effects": "Effects in the target population",
    "survival": "Over time",
    "restricted_mean": "Mean time free of the event",
}


class Results(NamedTuple):
    selection: Selection | None
    best: Fit
    tables: dict[str, pd.DataFrame]
    files: dict[Path, bytes]
    failures: dict[str, Exception]  # by the name of the part

    def attempt(self, name: str, make: Callable[[], Any]) -> Any:
        """None if it fails."""
        try:
            return make()
        except Exception as error:
            self.failures[name] = error
            return None


def shown_tables(options: argparse.Namespace, results: Results) -> list[str]:
    if options.format == "csv":
        return [options.table or ("ranking" if results.selection else "coefficients")]
    # The effects are at the end of follow-up, which must not upstage the times that were asked for.
    is_replaced = options.format == "table" and options.times and not options.contrast
    return [name for name in results.tables if not (is_replaced and name == "effects")]


def report(options: argparse.Namespace, results: Results) -> str | None:
    """None if the one table that was asked for is among the failures."""
    tables, best = results.tables, results.best
    if options.format == "csv":
        (name,) = shown_tables(options, results)
        if results.failures.keys() & {name, "bootstrap", f"bootstrap_{name}"}:
            return None
        return writing.as_csv(tables.get(f"bootstrap_{name}", tables[name]))
    if options.format == "table":
        return as_text(options, results)
    facts = {
        "jaxic": __version__,
        "formula": best.formula,
        "terms": best.terms,
        "criterion": best.criterion,
        "target": options.target or "ATE",
        "search": results.selection.search if results.selection else None,
        "measure": tables["effects"].attrs["measure"] if "effects" in tables else None,
        "rows_used": best.nobs,
        "rows_dropped": best.n_dropped,
        "score": {name: getattr(best.score, name) for name in ("value", "loss", "penalty")},
    }
    return writing.as_json(
        facts | ({"failed": [*results.failures]} if results.failures else {}), tables
    )


def as_text(options: argparse.Namespace, results: Results) -> str:
    selection, tables, alpha = results.selection, results.tables, options.alpha
    summary = (
        selection.summary(options.top or 10, alpha) if selection else results.best.summary(alpha)
    )
    names = shown_tables(options, results) if options.format == "table" else [*tables]
    names = [name for name in _TITLES if name in names]
    for name in names:
        measure = tables[name].attrs["measure"] if name == "effects" else "mean"
        title = _TITLES[name] + f", where a mean is a {measure}" * (measure != "mean")
        summary = summary.then(page(title, (), [tables[name]]))
    if "inclusion" in tables:
        resampled = [own for name in names if (own := tables.get(f"bootstrap_{name}")) is not None]
        title = "Bootstrap of the whole selection"
        summary = summary.then(page(title, (), [tables["inclusion"], *resampled]))
    return f"{summary}\n"
