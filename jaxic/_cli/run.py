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
from jaxic._base.errors import InputError, warn
from jaxic._base.optional import require
from jaxic._cli import keywords, writing
from jaxic._cli.checks import requested_plots
from jaxic._cli.usage import treatments
from jaxic._report.text import page
from jaxic._tables.columns import column


def run(options: argparse.Namespace, frame: pd.DataFrame) -> tuple[str, dict[Path, bytes]]:
    """The report, and the content of each plot's file."""
    plots = requested_plots(options)
    if plots:
        require("matplotlib", "Plotting").use("agg")
    given = keywords.keywords(options, frame)
    times, until = (
        text and keywords.times(text, flag, are_labels=options.time is not None)
        for text, flag in (
            (options.times, "--times"),
            (options.restricted_mean, "--restricted-mean"),
        )
    )
    if until and len(until) > 1:
        raise InputError("--restricted-mean takes one time.")
    if options.by is not None:
        column(frame, options.by)
    selection = select(options.formula, frame, **given) if options.command == "select" else None
    best = selection.best if selection else fit(options.formula, frame, **given)

    treatment, is_dose = (
        frame[treatments(options, frame.columns)[0]],
        options.propensity == "normal",
    )
    at = keywords.regimes(options.at, treatment, is_dose)
    reference = options.reference
    if reference is not None and options.regimes:
        labels = pd.Series([*given["regimes"]])
        reference = keywords.arm(reference, labels)
    elif reference is not None and not (isinstance(at, dict) and reference in at):
        reference = (
            keywords.regimes([reference], treatment, is_dose)[0]
            if is_dose
            else keywords.arm(reference, treatment)
        )
    common: dict[str, Any] = {"at": at, "by": options.by, "alpha": options.alpha}
    contrast: dict[str, Any] = common | {
        "contrast": options.contrast or "difference",
        "reference": reference,
    }
    diagnostics = best.diagnostics()
    tables = {
        "coefficients": best.to_frame(options.alpha),
        "effects": best.effects(**contrast),
        "balance": diagnostics.balance,
    }
    if diagnostics.periods is not None:
        tables["periods"] = diagnostics.periods.reset_index()
    elif options.table == "periods":
        raise InputError("Only a dose or a history has a table of periods.")

    def over_time(result: Any) -> dict[str, pd.DataFrame]:
        found, asked = {}, common | {"reference": reference}
        if options.table == "survival" or times:
            found["survival"] = result.survival(times=times, **asked)
        if until:
            found["restricted_mean"] = result.restricted_mean(until[0], **asked)
        return found

    tables |= over_time(best)
    draw: dict[str, Any] = {
        "overlap": best.plot_overlap,
        "balance": best.plot_balance,
        "effects": lambda: best.plot_effects(**contrast),
        "survival": lambda: best.plot_survival(kaplan_meier=options.kaplan_meier, **common),
        "weights": best.plot_weights,
    }
    if selection:
        tables = {"ranking": selection.to_frame().iloc[: options.top]} | tables
        draw["ranking"] = lambda: selection.plot_ranking(options.top or 15)
    if selection and options.bootstrap:
        resampled = selection.bootstrap(options.bootstrap, seed=options.seed or 0)
        tables["inclusion"] = resampled.inclusion.rename_axis("term").reset_index()
        tables["bootstrap_effects"] = resampled.effects(**contrast)
        tables["bootstrap_coefficients"] = resampled.to_frame(options.alpha)
        rates = dict(zip(resampled.models["terms"], resampled.models["rate"], strict=True))
        chosen = [rates.get(terms, 0.0) for terms in selection.table["terms"].iloc[: options.top]]
        tables["ranking"] = tables["ranking"].assign(bootstrap_rate=chosen)
        tables |= {f"bootstrap_{name}": table for name, table in over_time(resampled).items()}
        if options.table in ("balance", "periods"):
            warn(
                f"The {options.table} table is of the weights alone, so --bootstrap does not "
                "change it."
            )
        draw["inclusion"] = resampled.plot_inclusion
        draw["effects"] = lambda: resampled.plot_effects(**contrast)
        draw["survival"] = lambda: resampled.plot_survival(
            kaplan_meier=options.kaplan_meier, **common
        )
    images = {path: _image(draw[kind](), path) for kind, path in plots}
    return _report(options, selection, best, tables), images


def _report(
    options: argparse.Namespace,
    selection: Selection | None,
    best: Fit,
    tables: dict[str, pd.DataFrame],
) -> str:
    if options.format == "csv":
        name = options.table or next(iter(tables))
        return writing.as_csv(tables.get(f"bootstrap_{name}", tables[name]))
    if options.format == "json":
        facts = {
            "jaxic": __version__,
            "formula": best.formula,
            "terms": best.terms,
            "criterion": best.criterion,
            "target": options.target or "ATE",
            "search": selection.search if selection else None,
            "measure": tables["effects"].attrs["measure"],
            "rows_used": best.nobs,
            "rows_dropped": best.n_dropped,
            "score": {name: getattr(best.score, name) for name in ("value", "loss", "penalty")},
        }
        return writing.as_json(facts, tables)
    alpha = options.alpha
    summary = selection.summary(options.top or 10, alpha) if selection else best.summary(alpha)
    measure = tables["effects"].attrs["measure"]
    title = "Effects in the target population" + f", where a mean is a {measure}" * (
        measure != "mean"
    )
    summary = summary.then(page(title, (), [tables["effects"]]))
    over_time = {"survival": "Over time", "restricted_mean": "Mean time free of the event"}
    for name, title in over_time.items():
        summary = summary.then(page(title, (), [tables[name]])) if name in tables else summary
    if "inclusion" in tables:
        names = ["inclusion", *(f"bootstrap_{name}" for name in ("effects", *over_time))]
        resampled = [tables[name] for name in names if name in tables]
        summary = summary.then(page("Bootstrap of the whole selection", (), resampled))
    return f"{summary}\n"


def _image(axes: Any, path: Path) -> bytes:
    figure, content = np.ravel(axes)[0].figure, io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=200)
    require("matplotlib.pyplot", "Plotting").close(figure)
    return content.getvalue()
