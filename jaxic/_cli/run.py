"""Running one analysis, and making everything that it was asked for."""

import argparse
import functools
import io
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.api import fit, select
from jaxic._analysis.stability import Bootstrap
from jaxic._base.errors import warn
from jaxic._base.optional import require
from jaxic._cli import keywords, questions
from jaxic._cli.checks import requested_plots
from jaxic._cli.reports import Results, shown_tables


def run(options: argparse.Namespace, frame: pd.DataFrame) -> Results:
    """Once the model is fitted, a part that fails costs the others nothing."""
    plots = requested_plots(options)
    if plots:
        require("matplotlib", "Plotting").use("agg")
    given = keywords.keywords(options, frame)
    asked = questions.asked_by(options, frame, given)
    questions.check_questions(options, frame, given, asked)
    selection = select(options.formula, frame, **given) if options.command == "select" else None
    best = selection.best if selection else fit(options.formula, frame, **given)

    results = Results(selection, best, {}, {}, {})
    if selection:
        results.tables["ranking"] = selection.to_frame().iloc[: options.top]
    for name, make in _tables(options, results, asked).items():
        if (table := results.attempt(name, make)) is not None:
            results.tables[name] = table
    resampled = None
    if selection and options.bootstrap:
        draw = functools.partial(selection.bootstrap, options.bootstrap, seed=options.seed or 0)
        if (resampled := results.attempt("bootstrap", draw)) is not None:
            _add_bootstrap(options, results, resampled, asked)
    drawings = _drawings(options, results, resampled, asked["effects"])
    for kind, path in plots:
        image = results.attempt(f"{kind} plot", functools.partial(_image, drawings[kind], path))
        results.files.update({path: image} if image else {})
    reported = {name: asked[name] for name in shown_tables(options, results) if name in asked}
    check = functools.partial(questions.warn_of_few_at_risk, best._analysis, reported)
    results.attempt("numbers at risk", check)
    return results


def _tables(
    options: argparse.Namespace, results: Results, asked: dict[str, dict[str, Any]]
) -> dict[str, Callable[[], pd.DataFrame | None]]:
    best, diagnostics = results.best, functools.cache(results.best.diagnostics)
    answers = {name: functools.partial(getattr(best, name), **own) for name, own in asked.items()}
    tables: dict[str, Callable[[], pd.DataFrame | None]] = {
        "coefficients": lambda: best.to_frame(options.alpha),
        "effects": answers.pop("effects"),
        "balance": lambda: diagnostics().balance,
        "periods": lambda: None if (own := diagnostics().periods) is None else own.reset_index(),
        **answers,
    }
    if options.table == "baseline":
        tables["baseline"] = best.baseline_table
    if options.table == "kaplan_meier":
        times, at = asked.get("survival", {}).get("times"), asked["effects"]["at"]
        tables["kaplan_meier"] = lambda: best.kaplan_meier(times, at=at, alpha=options.alpha)
    return tables


def _add_bootstrap(
    options: argparse.Namespace,
    results: Results,
    resampled: Bootstrap,
    asked: dict[str, dict[str, Any]],
) -> None:
    assert results.selection is not None
    tables, models = results.tables, resampled.models
    tables["inclusion"] = resampled.inclusion.rename_axis("term").reset_index()
    makers = {
        name: functools.partial(getattr(resampled, name), **own) for name, own in asked.items()
    }
    if "family" not in models:
        makers["coefficients"] = functools.partial(resampled.to_frame, options.alpha)
    for name in sorted(makers, key=lambda name: name not in ("effects", "coefficients")):
        if (table := results.attempt(f"bootstrap_{name}", makers[name])) is not None:
            tables[f"bootstrap_{name}"] = table
    keys = [name for name in ("family", "terms") if name in models]
    rates = dict(zip(models[keys].itertuples(index=False), models["rate"], strict=True))
    ranked = results.selection.table[keys].iloc[: options.top].itertuples(index=False)
    tables["ranking"] = tables["ranking"].assign(bootstrap_rate=[rates.get(k, 0.0) for k in ranked])
    if options.table in ("balance", "periods", "baseline", "kaplan_meier"):
        warn(
            f"The {options.table} table is of the weights alone, so --bootstrap does not change it."
        )


def _drawings(
    options: argparse.Namespace, results: Results, resampled: Any, effects: dict[str, Any]
) -> dict[str, Callable[[], Any]]:
    selection: Any = results.selection
    best, contrast = results.best, {k: v for k, v in effects.items() if k != "compare"}
    curves = {name: effects[name] for name in ("at", "by", "alpha")}

    def estimates() -> Any:
        if "bootstrap" in results.failures:
            raise results.failures["bootstrap"]
        return best if resampled is None else resampled

    return {
        "ranking": lambda: selection.plot_ranking(options.top or 15),
        "families": lambda: selection.plot_survival(effects["at"]),
        "overlap": best.plot_overlap,
        "balance": best.plot_balance,
        "weights": best.plot_weights,
        "inclusion": lambda: estimates().plot_inclusion(),
        "effects": lambda: estimates().plot_effects(**contrast),
        "survival": lambda: estimates().plot_survival(kaplan_meier=options.kaplan_meier, **curves),
    }


def _image(draw: Callable[[], Any], path: Path) -> bytes:
    figure, content = np.ravel(draw())[0].figure, io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=200)
    require("matplotlib.pyplot", "Plotting").close(figure)
    return content.getvalue()
