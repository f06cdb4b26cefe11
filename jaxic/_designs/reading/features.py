"""The columns that learners are given."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._designs.reading.reading import Reading
from jaxic._formulas import matrices
from jaxic._formulas.algebra import INTERCEPT, MAX_FEATURES
from jaxic._formulas.matrices import Matrix
from jaxic._formulas.table import Table
from jaxic._formulas.terms import factors, uses
from jaxic._tables import columns


def read_features(reading: Reading) -> pd.DataFrame:
    """Those that `features=` names, as they are, or else every column of the confounders."""
    terms, table = reading.parsed.confounders[0], reading.table
    if (names := reading.request.features) is not None:
        return pd.DataFrame({name: columns.column(reading.frame, name) for name in names})
    found: dict[str, np.ndarray] = {}
    for term in terms:
        found |= {} if term == INTERCEPT else _columns_of(term, terms, table)
    if not found:
        raise InputError("A learner needs at least one confounder, or features=.")
    return pd.DataFrame(found)


def _columns_of(term: Term, terms: Sequence[Term], table: Table) -> dict[str, np.ndarray]:
    """Each is NaN on the rows that lack something which the term reads."""
    frame, (first, *others) = table.frame, term.factors
    if not others and first.eval_method.value == "lookup" and frame[first.expr].dtype.kind == "f":
        return {first.expr: frame[first.expr].to_numpy()}
    read = uses([term], frame.columns)
    needed = frame[list(dict.fromkeys(use.column for use in read if not use.fills_gaps))]
    complete = np.flatnonzero(needed.notna().all(axis=1))
    table = table._replace(frame=frame[list(dict.fromkeys(use.column for use in read))])
    if len(complete) < len(frame):
        frequency = None if table.frequency is None else table.frequency[complete]
        table = table.rows(complete)._replace(frequency=frequency)
    # A factor's coding depends on which of the term's margins are there.
    margins = [other for other in terms if factors(other) < factors(term)]
    matrix = matrices.build([*margins, term], table, "the confounders", MAX_FEATURES)
    assert matrix.encoding is not None
    own = matrix.encoding.positions[term]
    values = np.full((len(frame), len(own)), np.nan)
    values[complete] = matrix.values[:, own]
    return {matrix.names[j]: part for j, part in zip(own, values.T, strict=True)}


def as_numbers(features: pd.DataFrame) -> Matrix:
    """For the table of balance: numbers as they are, and an indicator of each of a few levels."""
    found: dict[str, np.ndarray] = {}
    for name, series in features.items():
        if columns.holds_numbers(series):
            found[str(name)] = series.to_numpy(np.float64, na_value=np.nan)
        elif series.map(np.isscalar, "ignore").all() and series.nunique() <= matrices.MAX_LEVELS:
            levels = columns.labels(series)
            for k, level in enumerate(levels.categories):
                found[f"{name}[{level}]"] = np.where(levels.codes < 0, np.nan, levels.codes == k)
    found = {name: values for name, values in found.items() if not np.isnan(values).all()}
    return Matrix(np.column_stack([np.ones(len(features)), *found.values()]), ["Intercept", *found])
