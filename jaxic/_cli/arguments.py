"""The flags. Imports nothing heavy, so that `--help` answers at once."""

import argparse
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from jaxic import __version__
from jaxic._base import choices
from jaxic._base.errors import InputError, check_choice, unknown

PLOTS = ("ranking", "overlap", "balance", "effects", "inclusion", "survival", "weights", "families")
TABLES = (
    "ranking",
    "coefficients",
    "effects",
    "balance",
    "inclusion",
    "survival",
    "periods",
    "restricted_mean",
    "baseline",
    "kaplan_meier",
)
_CORRECTIONS = {"leverage": True, "loo": "loo", "none": False}


def parse(argv: Sequence[str]) -> argparse.Namespace:
    # These two began as switches, so a word after one may be the file or the formula.
    words = list(argv)
    for k in reversed(range(len(words) - 1)):
        if words[k] == "--small-sample" and words[k + 1] in _CORRECTIONS:
            words[k : k + 2] = ["=".join(words[k : k + 2])]
    words = ["--small-sample=leverage" if word == "--small-sample" else word for word in words]
    parser, commands = _parser()
    options, unread = parser.parse_known_args(
        ["--stabilize=" if w == "--stabilize" else w for w in words]
    )
    if unread and "--stabilize" in words and not unread[0].startswith("-"):
        options, unread = parser.parse_known_args(words)
    command = commands.choices[options.command]
    if unread and unread[0].startswith("-"):
        command.error(str(unknown("option", unread[0], command._option_string_actions)))
    if unread:
        command.error(f"Unexpected {unread[0]!r}. Put quotes around a formula that has spaces.")
    if options.treatment is None:
        command.error("--treatment is required.")
    options.format = options.format or "table"
    options.small_sample = _CORRECTIONS.get(options.small_sample)
    options.stabilize = True if options.stabilize == "" else options.stabilize
    return options


def _parser() -> tuple[argparse.ArgumentParser, Any]:
    parser = argparse.ArgumentParser(
        prog="jaxic", description="Fit and select causal models by IPWIC and DRIC."
    )
    parser.add_argument("--version", action="version", version=f"jaxic {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    purposes = {"select": "rank the models within a formula", "fit": "fit and score one model"}
    for name, purpose in purposes.items():
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}. A formula is code: run only ones you trust.",
            usage=f"jaxic {name} FILE FORMULA --treatment COLUMN --confounders RHS [options]",
            allow_abbrev=False,
        )
        _add_model(command)
        if name == "select":
            _add_search(command)
        _add_files(command)
    return parser, commands


def _text(value: str) -> str:
    """Accents are composed, as they are in the names read from files."""
    return unicodedata.normalize("NFC", value)


def _choice(
    group: argparse._ArgumentGroup, flag: str, known: Sequence[str], note: str, lists: bool = False
) -> None:
    def checked(value: str) -> str:
        names = [name.strip() for name in value.split(",")] if lists else [value]
        try:
            for name in names:
                check_choice("value", name, known)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from error
        return ",".join(names)

    group.add_argument(flag, type=checked, metavar="NAME", help=f"{', '.join(known)}; {note}")


def _adder(group: argparse._ArgumentGroup) -> Callable[..., None]:
    def add(flag: str, metavar: str, purpose: str, kind: Callable[[str], object] = _text) -> None:
        group.add_argument(flag, metavar=metavar, help=purpose, type=kind)

    return add


def _add_model(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "file", metavar="FILE", help="CSV, TSV, Excel, Parquet, Stata, SAS or SPSS data"
    )
    command.add_argument(
        "formula", metavar="FORMULA", type=_text, help="such as 'y ~ treat + age + `pay 1975`'"
    )
    group = command.add_argument_group("model")
    add = _adder(group)
    add("--treatment", "COLUMN", "each row's arm or dose; for wide data, 'a1,a2' in time order")
    add(
        "--confounders",
        "RHS",
        "such as 'age + C(region)'; for wide data, one for each: 'x1; x1 + a1 + x2'",
    )
    _choice(
        group, "--criterion", choices.CRITERIA, "default dric, or ipwic for a dose or a history"
    )
    add("--target", "TARGET", "ATE (default), ATT, ATU, ATO, or factors by arm such as 'A=1,B=0.5'")
    add("--treated", "ARM", "the arm that ATT means, unless the arms are 0 and 1")
    note = "default gaussian, or for Surv a baseline of steps; select ranks several, as 'a,b'"
    _choice(group, "--family", (*choices.FAMILIES, *choices.LIFETIMES), note, lists=True)
    _choice(group, "--link", ("logit", "probit", "cloglog", "log", "identity"), "for binomial")
    add("--scale", "SCALE", "the gaussian family's scale: a number, or 'estimate'")
    _choice(group, "--robust", ("density-power", "gamma"), "a loss that resists outliers")
    add("--power", "NUMBER", "of the robust loss; default 0.5", float)
    add("--outcome-model", "RHS", "fitted in each arm; default the confounders and covariates")
    _choice(group, "--estimator", choices.ESTIMATORS, "for qicw; default ipw")
    _choice(group, "--risk", choices.RISKS, "default target")
    _choice(
        group, "--small-sample", [*_CORRECTIONS], "alone, leverage; default none, or loo for a dose"
    )
    add("--offset", "COLUMN", "added to the linear index")
    add("--trials", "COLUMN", "binomial trials")

    group = command.add_argument_group("weights")
    add = _adder(group)
    _choice(
        group,
        "--propensity",
        (*choices.PROPENSITIES, "normal"),
        "default logit; normal is for a dose",
    )
    add("--known-propensity", "COLUMN", "the treated arm's probability, or 'A=pa,B=pb,C=pc'")
    add("--weights", "COLUMN", "sampling weights")
    add("--frequency", "COLUMN", "how many units each row stands for")
    add("--cluster", "COLUMN", "groups of dependent rows")
    group.add_argument(
        "--censoring", nargs="?", const=True, type=_text, metavar="RHS",
        help="weight for missing outcomes; default model the confounders and treatment",
    )  # fmt: skip
    group.add_argument(
        "--stabilize", nargs="?", const=True, type=_text, metavar="RHS",
        help="use stabilised weights; for a dose or a history, with this numerator model",
    )  # fmt: skip
    group.add_argument(
        "--no-stabilize", dest="stabilize", action="store_const", const=False,
        help="for a dose or a history, which is stabilised by default",
    )  # fmt: skip
    add("--truncate", "NUMBER", "hold propensities between this and one minus this", float)
    _choice(group, "--missing", ("drop", "raise"), "what to do with incomplete rows; default drop")
    add("--imputation", "COLUMN", "numbers the completed tables of a stack, which are then pooled")

    group = command.add_argument_group("long data")
    add = _adder(group)
    add("--id", "COLUMN", "each row's person")
    add("--time", "COLUMN", "numbers or dates that order a person's rows")
    add("--dropout", "COLUMN", "1 on a person's last row before loss; --censoring gives its model")
    _choice(group, "--outcome-kind", choices.OUTCOME_KINDS, "by default inferred")
    _choice(group, "--pattern", choices.PATTERNS, "how the treatment changes; by default inferred")
    group.add_argument(
        "--regime", dest="regimes", action="append", type=_text, metavar="LABEL=RULE",
        help="such as 'never=0', 'late=0,0,1', 'usual=nan' or '350=cum(cd4 < 350) > 0'; repeatable",
    )  # fmt: skip
    group = command.add_argument_group("an outcome written as Surv(time, event)")
    _adder(group)("--periods", "TIMES", "their width, or cuts such as '0,1,2,5'")
    group.add_argument(
        "--no-baseline", dest="baseline", action="store_const", const=False,
        help="let the formula alone shape the hazard over time",
    )  # fmt: skip


def _add_search(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("search")
    add = _adder(group)
    _choice(group, "--search", choices.SEARCHES, "default auto")
    add("--keep", "RHS", "terms in every candidate; default the treatment")
    group.add_argument(
        "--candidate", dest="candidates", action="append", type=_text, metavar="FORMULA",
        help="rank only these; repeat for each",
    )  # fmt: skip
    add("--top", "N", "rows of the ranking to show; default 10 in a table, else all", int)
    add("--bootstrap", "N", "repeat the selection on N resamples", int)
    add("--seed", "N", "of the bootstrap; default 0", int)


def _add_files(command: argparse.ArgumentParser) -> None:
    group = command.add_argument_group("output")
    add = _adder(group)
    _choice(group, "--contrast", choices.CONTRASTS, "default difference")
    add("--reference", "ARM", "the arm that others are compared with")
    group.add_argument(
        "--at", action="append", type=_text, metavar="VALUES",
        help="doses such as '5,10', or a regime such as 'late=0,0,1'; repeat for each regime",
    )  # fmt: skip
    add("--times", "TIMES", "report survival at these, such as '1,5,10'")
    add("--restricted-mean", "TIME", "report the mean time free of the event until then")
    group.add_argument(
        "--kaplan-meier", action="store_true", help="draw the weighted curves in the survival plot"
    )
    add("--by", "COLUMN", "effects by subgroup")
    group.add_argument(
        "--compare", action="store_true", help="also each subgroup's effect against the first's"
    )
    group.add_argument("--alpha", type=float, default=0.05, help="default 0.05, for 95%% intervals")
    _choice(group, "--format", ("table", "json", "csv"), "default table")
    _choice(group, "--table", TABLES, "the one that csv writes; default ranking or coefficients")
    add("--output", "FILE", "write here instead of to standard output", str)
    group.add_argument(
        "--plot", action="append", default=[], metavar="KIND=FILE",
        help=f"save a PNG, PDF or SVG of {', '.join(PLOTS)}; repeat for each",
    )  # fmt: skip

    add = _adder(command.add_argument_group("input, where it cannot be detected"))
    add("--encoding", "NAME", "such as cp1250 or shift_jis")
    add("--delimiter", "CHAR", "such as ';' or tab")
    add("--decimal", "CHAR", "'.' or ','")
    add("--sheet", "NAME", "of an Excel workbook")
