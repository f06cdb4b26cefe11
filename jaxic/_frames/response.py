"""The outcome column, converted where it has one meaning."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._frames import columns, formulas, matrices
from jaxic._likelihoods.family import Family
from jaxic._likelihoods.support import BINARY

_YES_NO = [{"no": 0.0, "yes": 1.0}, {"false": 0.0, "true": 1.0}, {"n": 0.0, "y": 1.0}]


def read_response(
    terms: Sequence[Term], frame: pd.DataFrame, family: Family, trials: np.ndarray | None
) -> np.ndarray:
    name = " + ".join(map(formulas.label, terms))
    parts = [_part(term, frame) for term in terms]
    y = parts[0] if len(parts) == 1 else np.stack(parts, axis=1)
    if y.ndim > 1 and family.support is not None and not isinstance(family.support, tuple):
        raise InputError(f"The {family.name} family takes one outcome, not {name!r}.")
    if y.ndim > 1 and family.support == BINARY:
        raise InputError(f"Write the successes alone in place of {name!r}, and pass trials=.")

    if trials is not None:
        valid, wanted = contains("count", y) & (y <= trials), "a count no greater than its trials"
    elif family.support is not None:
        valid, wanted = contains(family.support, y), in_words(family.support)
    else:
        valid, wanted = np.ones(len(y), bool), ""
    if not valid.all():
        advice = ""
        if family.support == BINARY and trials is None:
            advice = " Recode it so that 1 is the event or, for counts of successes, pass trials=."
        raise InputError(
            f"For the {family.name} family, the outcome {name!r} must be {wanted}, but it holds "
            f"{listing(np.unique(y[~valid], axis=0).tolist(), 4)}.{advice}"
        )
    if (y == y[0]).all():
        raise InputError(f"The outcome {name!r} is constant in the rows used.")
    return y


def _part(term: Term, frame: pd.DataFrame) -> np.ndarray:
    name = formulas.label(term)
    if [factor.eval_method.value for factor in term.factors] == ["lookup"]:
        return _as_numbers(columns.column(frame, name))
    read = columns.formula_frame(frame, formulas.uses([term], frame.columns), "")
    values = matrices.build([term], read, "the outcome").values
    if values.shape[1] != 1:
        raise InputError(f"The outcome {name!r} must give one number a row.")
    return values[:, 0]


def _as_numbers(series: pd.Series) -> np.ndarray:
    series = series.astype(object) if isinstance(series.dtype, pd.CategoricalDtype) else series
    if not columns.holds_numbers(series):
        words = series.astype(str).str.strip().str.lower()
        for meaning in _YES_NO:
            if set(words) <= set(meaning):
                return words.map(meaning).to_numpy(np.float64)
    return columns.numbers(series)
