"""What a call of `fit` or `select` asks for, and the rows that can answer it."""

import dataclasses
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.choices import MISSING
from jaxic._base.errors import InputError, check_choice, warn
from jaxic._frames import columns, formulas
from jaxic._frames.arms import probability_columns
from jaxic._likelihoods.outcome import Outcome
from jaxic._weighting.known import KnownPropensity


@dataclasses.dataclass(frozen=True)
class Request:
    """The arguments that shape the model and the data. `jaxic.fit` describes them."""

    formula: str
    treatment: str
    confounders: Any
    target: Any
    treated: Any
    family: Any
    propensity: Any
    outcome_model: Any
    cluster: str | None
    weights: str | None
    offset: str | None
    trials: str | None
    censoring: Any
    stabilize: bool
    truncate: float | None
    missing: str
    optimizer: Any
    candidates: Sequence[str] | None = None


class Parsed(NamedTuple):
    response: list[Term]
    right_sides: list[list[Term]]  # the formula's, and then each listed candidate's
    confounders: list[Term]
    outcome: list[Term] | None
    censoring: list[Term] | None

    @property
    def predictors(self) -> list[Term]:
        sides = [*self.right_sides, self.confounders, self.outcome, self.censoring]
        return [term for side in sides for term in side or ()]


def parse_request(request: Request, names: Collection[str]) -> Parsed:
    response, right = formulas.parse(request.formula, "the formula")
    if not response:
        raise InputError(f"The formula needs an outcome, as in 'y ~ {request.formula}'.")
    if request.confounders is None and not isinstance(request.propensity, KnownPropensity):
        raise InputError("Give confounders=, such as 'age + sex', or '1' if there are none.")
    outcome, censoring = request.outcome_model, request.censoring
    parsed = Parsed(
        response,
        [right, *_listed(request.candidates, response)],
        formulas.right_side(
            "1" if request.confounders is None else request.confounders, "confounders"
        ),
        None
        if isinstance(outcome, Outcome | None)
        else formulas.right_side(outcome, "outcome_model"),
        None if isinstance(censoring, bool | None) else formulas.right_side(censoring, "censoring"),
    )
    _check_roles(parsed, request.treatment, names)
    return parsed


def _listed(candidates: Sequence[str] | None, response: list[Term]) -> list[list[Term]]:
    if candidates is None:
        return []
    if not isinstance(candidates, list | tuple) or not candidates:
        raise InputError("candidates must be a list of one or more formulas.")
    sides = []
    for text in candidates:
        left, right = formulas.parse(text, "the candidate")
        if left and left != response:
            raise InputError(f"The candidate {text!r} has another outcome than the formula.")
        sides.append(right)
    return sides


def _check_roles(parsed: Parsed, treatment: str, names: Collection[str]) -> None:
    outcomes = formulas.variables(parsed.response, names)
    if treatment in outcomes:
        raise InputError(f"{treatment!r} cannot be both the treatment and the outcome.")
    places = {
        "the confounders": parsed.confounders,
        "outcome_model, which is fitted within each arm": parsed.outcome or [],
        "the censoring model": parsed.censoring or [],
        "the formula's right-hand side": [term for side in parsed.right_sides for term in side],
    }
    for position, (place, terms) in enumerate(places.items()):
        read = formulas.variables(terms, names)
        if position < 2 and treatment in read:
            raise InputError(f"The treatment {treatment!r} cannot be in {place}. Remove it.")
        # A change score such as I(after - before) may adjust for its baseline.
        for term in parsed.response:
            if (own := formulas.variables([term], names)) and own <= read:
                raise InputError(f"The outcome {min(own)!r} cannot be in {place}. Remove it.")


def usable_rows(
    request: Request, parsed: Parsed, frame: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """The rows that every model uses, and the rows whose outcome is observed."""
    check_choice("value of missing", request.missing, MISSING)
    outcomes = sorted(formulas.variables(parsed.response, frame.columns))
    named = [request.treatment, request.cluster, request.weights, request.offset, request.trials]
    needed = [
        *(name for name in named if name is not None),
        *probability_columns(getattr(request.propensity, "probabilities", None)),
        *sorted(formulas.variables(parsed.predictors, frame.columns)),
        *([] if request.censoring else outcomes),
    ]
    gaps = {name: columns.is_missing(columns.column(frame, name)) for name in [*needed, *outcomes]}
    used = ~np.any([gaps[name] for name in needed], axis=0)
    if not used.all():
        counts = ", ".join(
            f"{name!r} {gaps[name].sum():,}" for name in dict.fromkeys(needed) if gaps[name].any()
        )
        found = f"{(~used).sum():,} of {len(used):,} rows have missing values ({counts})."
        if request.missing == "raise" or not used.any():
            raise InputError(f"{found} Fill them in, or leave out those rows or columns.")
        warn(f"{found} They are dropped from every model.")
    return used, ~np.any([gaps[name] for name in outcomes], axis=0)
