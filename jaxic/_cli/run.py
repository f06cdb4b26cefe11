"""Running one analysis, and rendering everything that it was asked for."""

import argparse
import io
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxic import __version__
from jaxic._analysis.api import fit, select
from jaxic._analysis.fit import Fit
from jaxic._analysis.selection import Selection
from jaxic._base.optional import require
from jaxic._cli import keywords, writing
from jaxic._cli.checks import requested_plots
from jaxic._report.text import page


def run(options: argparse.Namespace, frame: pd.DataFrame) -> tuple[str, dict[Path, bytes]]:
    """The report, and the content of each plot's file."""
    plots = requested_plots(options)
    if plots:
        require("matplotlib", "Plotting").use("agg")
    given = keywords.keywords(options, frame)
    selection = select(options.formula, frame, **given) if options.command == "select" else None
    best = selection.best if selection else fit(options.formula, frame, **given)

    contrast = {
        "contrast": options.contrast or "difference",
        "reference": keywords.arm(options.reference, frame[options.treatment]),
        "alpha": options.alpha,
    }
    tables = {
        "coefficients": best.to_frame(options.alpha),
        "effects": best.effects(by=options.by, **contrast),
        "balance": best.diagnostics().balance,
    }
    draw: dict[str, Any] = {
        "overlap": best.plot_overlap,
        "balance": best.plot_balance,
        "effects": lambda: best.plot_effects(by=options.by, **contrast),
    }
    if selection:
        tables = {"ranking": selection.to_frame().iloc[: options.top]} | tables
        draw["ranking"] = lambda: selection.plot_ranking(options.top or 15)
    if selection and options.bootstrap:
        resampled = selection.bootstrap(options.bootstrap, seed=options.seed or 0)
        tables["inclusion"] = resampled.inclusion.rename_axis("term").reset_index()
        tables["bootstrap_effects"] = resampled.effects(**contrast)
        draw["inclusion"] = resampled.plot_inclusion
    images = {path: _image(draw[kind](), path) for kind, path in plots}
    return _report(options, selection, best, tables), images


def _report(
    options: argparse.Namespace,
    selection: Selection | None,
    best: Fit,
    tables: dict[str, pd.DataFrame],
) -> str:
    if options.format == "csv":
        return writing.as_csv(tables[options.table or next(iter(tables))])
    if options.format == "json":
        facts = {
            "jaxic": __version__,
            "formula": best.formula,
            "terms": best.terms,
            "criterion": options.criterion or "dric",
            "target": options.target or "ATE",
            "search": selection.search if selection else None,
            "rows_used": best.nobs,
            "rows_dropped": best.n_dropped,
            "score": {name: getattr(best.score, name) for name in ("value", "loss", "penalty")},
        }
        return writing.as_json(facts, tables)
    alpha = options.alpha
    summary = selection.summary(options.top or 10, alpha) if selection else best.summary(alpha)
    summary = summary.then(page("Effects in the target population", (), [tables["effects"]]))
    if "inclusion" in tables:
        resampled = [tables["inclusion"], tables["bootstrap_effects"]]
        summary = summary.then(page("Bootstrap of the whole selection", (), resampled))
    return f"{summary}\n"


def _image(axes: Any, path: Path) -> bytes:
    figure, content = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=200)
    require("matplotlib.pyplot", "Plotting").close(figure)
    return content.getvalue()
