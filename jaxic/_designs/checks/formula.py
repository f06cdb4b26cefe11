"""Formulas that can be fitted, but that may not answer the question. They serve every design."""

import ast
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxic._designs.design import Sample
from jaxic._designs.estimators.weighted import own_x
from jaxic._designs.reading.reading import Reading
from jaxic._designs.reading.roles import REGIME
from jaxic._designs.reading.treatments import Treatment
from jaxic._engine import rank
from jaxic._formulas.aliases import called, column_of
from jaxic._formulas.regressors import Regressors
from jaxic._formulas.terms import label

_TESTED_ROWS = 50_000
_BY_CHANCE = 1e-6


def no_treatment(sample: Sample) -> str | None:
    regressors = sample.regressors
    if regressors.dtypes.keys() & {*regressors.treatments}:
        return None
    return (
        f"The formula does not read the treatment {regressors.treatments[0]!r}, so every effect is "
        "zero by construction. Write the treatment itself, not a column that was made from it."
    )


def arms_on_a_line(sample: Sample) -> str | None:
    each = (_arms_on_a_line(own, sample.regressors) for own in sample.reading.treatments)
    return next(filter(None, each), None)


def _arms_on_a_line(treatment: Treatment, regressors: Regressors) -> str | None:
    name = treatment.column
    if (treatment.n_arms or 0) < 3 or getattr(regressors.dtypes.get(name), "kind", "") != "f":
        return None
    # A single factor of this treatment alone shapes its effect, unless it is the bare number.
    own = [t for t in regressors.terms if regressors.reads(t) == {name} and len(t.factors) == 1]
    bare = [t for t in own if t.factors[0].expr == name or _is_bare(t.factors[0].expr, name)]
    shaped = [label(t).replace("`", "") for t in own if t not in bare]
    for written in map(label, bare):
        if not any(written.replace("`", "") in text for text in shaped):
            coded = f"cum({name} == ...)" if "cum(" in written else f"C({written})"
            return (
                f"The {treatment.n_arms} arms of {name!r} are numbers, so {written!r} fits their "
                f"means as a straight line. Write {coded} for a mean in each arm, as with "
                f"C({name}), or I({written}) to keep the line without this warning."
            )
    return None


def _is_bare(code: str, name: str) -> bool:
    """Whether it is the column itself, or its lag or sum."""
    try:
        node = ast.parse(code, mode="eval").body
    except SyntaxError:
        return False
    while isinstance(node, ast.Call) and called(node) in ("lag", "cum") and node.args:
        node = node.args[0]
    return isinstance(node, ast.Name) and column_of(node.id) == name


def made_from_the_treatment(sample: Sample) -> str | None:
    """Such a column would stay as it was observed when `effects` sets the treatment."""
    reading, confounders, regressors = (
        sample.exposed.decided_on,
        sample.exposed.confounders,
        sample.regressors,
    )
    is_other = ~regressors.reading(regressors.treatments)
    known = (*confounders.names, "Intercept")
    if not (suspects := [j for j in np.flatnonzero(is_other) if regressors.names[j] not in known]):
        return None
    x, periods, treatments = _where_decided(sample), reading.kept.periods, reading.treatments
    suspects = [
        j
        for j in suspects
        if np.ptp(x[:, j]) and not (periods and periods.by_time(x[:, j]) is not None)
    ]
    if not suspects:
        return None
    rows = tested_rows(len(x))
    person = rows if periods is None else periods.person[rows]
    base, tested = (
        np.column_stack([np.ones(len(rows)), confounders.values[rows]]),
        x[rows][:, suspects],
    )
    found = _fixed_by_the_history(tested, _histories(reading, treatments)[rows], person)
    for treatment in treatments:
        if found is None:
            found = _a_product(
                base, tested, treatment._replace(values=treatment.values[rows]), person
            )
    if found is None:
        return None
    name = treatments[0].column
    spelling = f"{name}:x" + f", lag({name}) or cum({name})" * (periods is not None)
    return (
        f"{regressors.names[suspects[found]]!r} follows exactly from the treatment and other "
        "columns, in some arm or in all, so it looks made from the treatment. It would not change "
        f"with the treatment, and effects would be wrong. Write it in the formula, as {spelling}."
    )


def _where_decided(sample: Sample) -> np.ndarray:
    """The formula's columns on the rows of the treatment's model, under any one regime."""
    table, regressors, followed = sample.reading.table, sample.regressors, sample.exposed.followed
    if followed is None:
        x = own_x(sample)
        return x if sample.exposed.decided_on.kept.periods else x[sample.reading.members]
    frame = table.frame[[*regressors.dtypes]]
    if sample.reading.request.regimes is not None:
        frame = regressors.with_values(frame, REGIME, [followed.labels[0]] * len(frame))
    return regressors.at(frame, table.person)


def _histories(reading: Reading, treatments: Sequence[Treatment]) -> np.ndarray:
    """For each row, a code of all the treatments that its person ever had, in order."""
    values, periods = pd.DataFrame({t.column: t.values for t in treatments}), reading.kept.periods
    if periods is None:
        return pd.factorize(pd.util.hash_pandas_object(values, index=False))[0]
    marks = pd.util.hash_pandas_object(values.assign(_period=periods.index), index=False)
    return pd.factorize(marks.groupby(periods.person).transform("sum"))[0]


def _fixed_by_the_history(
    tested: np.ndarray, history: np.ndarray, person: np.ndarray
) -> int | None:
    """The first column on which people with the same treatments always agree."""
    first = np.unique(person, return_index=True)[1]
    _, leader, which = np.unique(history[first], return_index=True, return_inverse=True)
    repeats = len(first) - len(leader)
    for j, values in enumerate(tested[first].T):
        commonest = np.unique(values, return_counts=True)[1].max() / len(values)
        if commonest**repeats < _BY_CHANCE and (values == values[leader][which]).all():
            return j
    return None


def _a_product(
    base: np.ndarray, tested: np.ndarray, treatment: Treatment, person: np.ndarray
) -> int | None:
    """The first column that obeys an exact relation only within an arm, or only with a dose."""
    values, first = np.column_stack([base, tested]), base.shape[1]
    everywhere = rank.aliases(rank.triangle(values))
    if treatment.arms is None:
        dose = treatment.values
        for j, own in enumerate(tested.T):
            is_monotone = pd.Series(own).corr(pd.Series(dose), method="spearman") ** 2 > 1 - 1e-12
            others = np.delete(values, first + j, axis=1)
            whole = np.column_stack([others, dose[:, None] * others, dose**2, dose**3, own])
            is_made = len(own) > 2 * whole.shape[1] and whole.shape[1] - 1 in rank.aliases(
                rank.triangle(whole)
            )
            if first + j not in everywhere and (
                is_made or (is_monotone and len(np.unique(own)) > 10)
            ):
                return j
        return None
    for arm in range(len(treatment.arms.labels)):
        inside = treatment.values == arm
        if (people := len(np.unique(person[inside]))) < 2 * values.shape[1]:
            continue
        for j, sources in rank.aliases(rank.triangle(values, inside)).items():
            if j < first or j in everywhere:
                continue
            recipe = np.linalg.lstsq(values[inside][:, sources], values[inside, j])[0]
            misfit = (
                np.abs(values[:, j] - values[:, sources] @ recipe)
                > 1e-8 * np.abs(values[:, j]).max()
            )
            # A rare level may be absent from an arm by chance.
            if (1 - misfit.mean()) ** people < _BY_CHANCE:
                return j - first
    return None


def tested_rows(n: int) -> np.ndarray:
    """Enough rows for a warning, drawn at random so that the table's order cannot hide anything."""
    if n <= _TESTED_ROWS:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, _TESTED_ROWS, replace=False))
