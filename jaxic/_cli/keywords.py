"""Flags, as the keywords of `fit` and `select`."""

import argparse
from typing import Any

import pandas as pd

from jaxic._base.errors import InputError
from jaxic._cli.usage import treatments
from jaxic._designs.reading.spells import in_days
from jaxic._likelihoods.binary import Binomial
from jaxic._likelihoods.families import Gaussian
from jaxic._likelihoods.robust import DensityPower, GammaDivergence
from jaxic._tables.columns import column
from jaxic._weighting.known import KnownPropensity

_UNCHANGED = (
    "treatment", "confounders", "criterion", "propensity", "outcome_model", "estimator", "risk",
    "small_sample", "cluster", "weights", "offset", "trials", "censoring", "stabilize", "truncate",
    "missing", "frequency", "id", "time", "dropout", "outcome_kind", "pattern", "keep",
    "candidates", "search", "baseline", "imputation",
)  # fmt: skip


def keywords(options: argparse.Namespace, frame: pd.DataFrame) -> dict[str, Any]:
    names = treatments(options, frame.columns)
    treatment = column(frame, names[0])
    given = {name: getattr(options, name, None) for name in _UNCHANGED}
    if len(names) > 1:
        sides = (options.confounders or "").split(";")
        if len(sides) != len(names):
            raise InputError(
                f"Give --confounders for each of the {len(names)} treatments, with ';' between."
            )
        given |= {"treatment": names, "confounders": dict(zip(names, sides, strict=True))}
    given |= {"family": _family(options), "treated": arm(options.treated, treatment)}
    if options.periods is not None:
        cuts = times(options.periods, "--periods")
        given["periods"] = cuts if len(cuts) > 1 else cuts[0]
    if options.regimes is not None:
        given["regimes"] = _listed_regimes(options.regimes, treatment)
    given["target"] = options.target
    if "=" in (options.target or ""):
        by_arm = _by_arm(options.target, treatment)
        given["target"] = {label: _number(d, "--target") for label, d in by_arm.items()}
    if (known := options.known_propensity) is not None:
        is_list = "=" in known and known not in frame.columns
        given["propensity"] = KnownPropensity(_by_arm(known, treatment) if is_list else known)
    return {name: value for name, value in given.items() if value is not None}


def regimes(texts: list[str] | None, treatment: pd.Series, is_dose: bool) -> Any:
    """`--at`, as `effects` takes it."""

    def values(text: str) -> list[Any]:
        return [level(part.strip(), treatment, is_dose, "--at") for part in text.split(",")]

    if texts is None:
        return None
    if not all("=" in text for text in texts):
        return [value for text in texts for value in values(text)]
    named = {
        name.strip(): values(rest) for name, _, rest in (text.partition("=") for text in texts)
    }
    return {name: own[0] if len(own) == 1 else own for name, own in named.items()}


def level(text: str, treatment: pd.Series, is_dose: bool, flag: str) -> Any:
    return _number(text, flag) if is_dose else arm(text, treatment)


def _listed_regimes(texts: list[str], treatment: pd.Series) -> dict[Any, Any]:
    """`--regime`. Labels are numbers if all of them can be."""
    pairs = [[part.strip() for part in text.split("=", 1)] for text in texts]
    if any(len(pair) < 2 or not all(pair) for pair in pairs) or len(dict(pairs)) < len(pairs):
        raise InputError("Write --regime LABEL=RULE, with another label for each regime.")
    labels = pd.to_numeric(pd.Series([pair[0] for pair in pairs]), errors="coerce")
    found = {}
    for (label, rule), number in zip(pairs, labels.tolist(), strict=True):
        parts = [rule] if "(" in rule else [part.strip() for part in rule.split(",")]
        values = [float("nan") if part.lower() == "nan" else arm(part, treatment) for part in parts]
        found[number if labels.notna().all() else label] = values if len(values) > 1 else values[0]
    return found


def times(text: str, flag: str, are_labels: bool = False) -> list[Any]:
    """Numbers, or durations such as "30 days". Long data's periods `are_labels`, of any kind."""
    found: list[Any] = []
    for part in map(str.strip, text.split(",")):
        try:
            found.append(float(part))
        except ValueError:
            if not are_labels:
                in_days(part, flag, True)
            found.append(part)
    return found


def arm(text: str | None, treatment: pd.Series) -> Any:
    """The label that `text` spells, such as the number 1 for "1"."""
    for label in pd.Series(treatment.dropna().unique()).tolist():
        spellings = {str(label)}
        if isinstance(label, bool):
            spellings |= {str(label).lower(), str(label).upper(), str(int(label))}
        elif isinstance(label, float):
            spellings.add(str(label).removesuffix(".0"))
        if text in spellings:
            return label
    return text


def _by_arm(text: str, treatment: pd.Series) -> dict[Any, str]:
    pairs = [part.rpartition("=") for part in text.split(",")]
    return {arm(label.strip(), treatment): value.strip() for label, _, value in pairs}


def _number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag} needs a number, not {text!r}.") from None


def _family(options: argparse.Namespace) -> Any:
    family: Any = options.family
    if family and "," in family:
        return family.split(",")
    if options.link is not None:
        family = Binomial(options.link)
    if options.scale is not None:
        family = Gaussian(
            "estimate" if options.scale == "estimate" else _number(options.scale, "--scale")
        )
    if options.robust is None:
        return family
    wrapper = GammaDivergence if options.robust == "gamma" else DensityPower
    family = family or "gaussian"
    return wrapper(family) if options.power is None else wrapper(family, options.power)
