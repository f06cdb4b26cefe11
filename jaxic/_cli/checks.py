"""Refusing flags that contradict each other, before any work is done."""

import argparse
from pathlib import Path

from jaxic._base.choices import is_timed
from jaxic._base.errors import InputError, check_between, check_choice, check_count
from jaxic._cli.arguments import PLOTS

CURVES = {"survival", "kaplan_meier", "families"}


def requested_plots(options: argparse.Namespace) -> list[tuple[str, Path]]:
    plots = []
    for request in options.plot:
        kind, _, file = request.partition("=")
        check_choice("plot", kind, PLOTS)
        if Path(file).suffix.lower() not in (".png", ".pdf", ".svg"):
            raise InputError(f"Write --plot {kind}=FILE, with FILE ending in .png, .pdf or .svg.")
        plots.append((kind, Path(file)))
    return plots


def check_flags(options: argparse.Namespace) -> None:
    plots, flag = requested_plots(options), vars(options).get
    shown = {options.table, *(kind for kind, _ in plots)}
    has_families = "," in (options.family or "")
    conflicts = {
        "Only jaxic select ranks several families.": has_families and options.command != "select",
        "--robust takes one family.": has_families and options.robust,
        "The plot of families needs select, and several in --family.": (
            "families" in shown and not has_families
        ),
        "A coefficient means another thing in each family, so the bootstrap has no such table.": (
            has_families and flag("bootstrap") and options.table == "coefficients"
        ),
        "--bootstrap would miss the error of the imputations, so it is not for --imputation.": (
            flag("bootstrap") and options.imputation
        ),
        "--compare needs --by.": options.compare and options.by is None,
        "Kaplan-Meier estimates and the baseline table need a treatment in arms.": (
            (options.kaplan_meier or options.table in ("kaplan_meier", "baseline"))
            and options.propensity == "normal"
        ),
        "Kaplan-Meier estimates and the baseline table take no --by.": (
            options.table in ("kaplan_meier", "baseline") and options.by and not plots
        ),
        "--power needs --robust.": options.power is not None and options.robust is None,
        "--scale is for the gaussian family.": (
            options.scale is not None and options.family not in (None, "gaussian")
        ),
        "--link is for the binomial family.": options.link and options.family != "binomial",
        "Survival needs --id and --time, or an outcome written as Surv(time, event).": (
            (shown & CURVES or options.times or options.restricted_mean is not None)
            and options.id is None
            and not is_timed(options.formula)
        ),
        "--table restricted_mean needs --restricted-mean.": (
            options.table == "restricted_mean" and options.restricted_mean is None
        ),
        "--kaplan-meier needs --plot survival=FILE.": (
            options.kaplan_meier and "survival" not in dict(plots)
        ),
        "Give --propensity or --known-propensity, not both.": (
            options.propensity is not None and options.known_propensity is not None
        ),
        "--table chooses what --format csv writes.": options.table and options.format != "csv",
        "--seed needs --bootstrap.": flag("seed") is not None and flag("bootstrap") is None,
        "Only jaxic select has a ranking.": "ranking" in shown and options.command != "select",
        "Inclusion rates need select --bootstrap.": "inclusion" in shown and not flag("bootstrap"),
    }
    for reason, applies in conflicts.items():
        if applies:
            raise InputError(reason)
    check_between("--alpha", options.alpha, 0, 1)
    for name, least in (("top", 1), ("bootstrap", 2), ("seed", 0)):
        if flag(name) is not None:
            check_count(f"--{name}", flag(name), least)

    taken = {Path(options.file).resolve()}
    for path in [*(path for _, path in plots), *map(Path, filter(None, [options.output]))]:
        if path.resolve() in taken and (path.is_file() or not path.exists()):
            raise InputError(f"Writing {str(path)!r} would replace the input or another output.")
        if path.is_dir() or not path.parent.is_dir():
            raise InputError(
                f"Cannot write {str(path)!r}: it must be a file in an existing folder."
            )
        taken.add(path.resolve())
