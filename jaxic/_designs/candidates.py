"""The candidates that a formula, `keep` and `candidates` describe."""

from collections.abc import Iterable, Sequence

import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, unknown
from jaxic._designs.design import Design, Sample
from jaxic._designs.exposures.at_entry import changes_with_time
from jaxic._designs.reading.reading import Reading
from jaxic._engine import rank
from jaxic._formulas.algebra import INTERCEPT, lookup
from jaxic._formulas.aliases import shown
from jaxic._formulas.matrices import Encoding
from jaxic._formulas.scope import Scope
from jaxic._formulas.terms import factors, label, right_side, uses, variables, written
from jaxic._search.strategies import Listed, Space
from jaxic._tables.columns import comparable


def from_formula(sample: Sample, factor: np.ndarray, keep: str | Sequence[str] | None) -> Space:
    """Every subset of the formula's terms. `factor` shows which columns are collinear."""
    design, over_theta = sample.design, sample.reading.response.kind.family.over_theta
    regressors, encoding = design.regressors, design.regressors.encodings[0]
    terms = encoding.terms
    kept = [term for term in terms if _is_kept_by_default(sample, term)]
    kept = kept if keep is None else _named(keep, terms, regressors.fitted.scope)
    # Marginality: a kept interaction keeps its margins, and the intercept is a margin of all.
    inside = [factors(term) for term in (*kept, *design.required, *design.absorbed, INTERCEPT)]
    optional = [term for term in terms if not any(factors(term) <= whole for whole in inside)]
    _refuse_recoded(encoding, optional)

    def masks(own: list[Term]) -> np.ndarray:
        each = [regressors.columns_of(encoding, term) for term in own]
        return np.array(each, bool).reshape(len(own), len(regressors.names))

    columns, always = (
        masks(optional),
        np.any(masks([t for t in terms if t not in optional]), axis=0),
    )
    parts, count = [factors(term) for term in optional], len(optional)
    needs = np.array([[b < a for b in parts] for a in parts], bool).reshape(count, count)
    estimable = np.zeros(count, bool)
    for term in range(count):
        with_it = always | columns[estimable].any(0) | columns[term]
        estimable[term] = estimable[needs[term]].all() and not rank.aliases(factor[:, with_it])
    own = over_theta(columns) & ~over_theta(np.zeros_like(always))
    return Space([*map(label, optional)], over_theta(always), own, needs, estimable)


def from_list(sample: Sample) -> Listed:
    """One candidate for each formula after the first."""
    design, over_theta = sample.design, sample.reading.response.kind.family.over_theta
    regressors, listed = design.regressors, design.regressors.encodings[1:]

    def is_in_all(term: Term) -> bool:
        is_usual = _is_kept_by_default(sample, term) or term in design.required
        return term in design.absorbed or (is_usual and all(term in each.terms for each in listed))

    optional = [term for term in regressors.terms if not is_in_all(term)]
    sets = np.array([[term in each.terms for term in optional] for each in listed], bool)
    masks = over_theta(np.array([regressors.columns_of(each) for each in listed]))
    return Listed([*map(label, optional)], sets, masks)


def _named(keep: str | Sequence[str], terms: list[Term], scope: Scope) -> list[Term]:
    if not isinstance(keep, Iterable):
        raise InputError(f"keep must be text such as 'treat + age', or a list, not {keep!r}.")
    by_label = {label(term): term for term in terms}
    kept = []
    for text in [keep] if isinstance(keep, str) else keep:
        for term in [by_label[text]] if text in by_label else right_side(str(text), "keep", scope):
            if term not in terms and term != INTERCEPT:
                raise unknown("term in `keep`:", label(term), by_label)
            kept.append(term)
    return kept


def _refuse_recoded(encoding: Encoding, optional: list[Term]) -> None:
    """A candidate is a mask of the formula's columns, so no term may be coded by an optional one.

    A factor loses its first level wherever an earlier term spans it. In `z:C(g) + z:C(h)`, the
    first term holds z itself, so the second alone is not the model that its name says.
    """
    spanned = {term: _spanned(term, encoding.spanning) for term in encoding.terms}
    for k, term in enumerate(encoding.terms):
        earlier = encoding.terms[:k]
        certain = [t for t in earlier if t not in optional or factors(t) < factors(term)]
        own = spanned[term].difference(*(spanned[t] for t in certain))
        if term in optional and frozenset() in own and len(term.factors) == 1:
            raise InputError(
                f"The formula has no intercept, so the factor {label(term)!r} stands in for it and "
                "cannot be optional. Add the intercept, or put the factor in `keep`."
            )
        for other in earlier:
            if shared := own & spanned[other]:
                margin = ":".join(sorted(map(shown, sorted(shared, key=len)[0]))) or "1"
                raise InputError(
                    f"{label(other)!r} and {label(term)!r} both hold {margin!r}, so a candidate "
                    f"with only the second would lack part of it. Add {margin!r} to the formula, "
                    "or list the formulas in candidates=."
                )


def _spanned(term: Term, spanning: frozenset[str]) -> set[frozenset[str]]:
    """The margins that a term's columns could span: itself without any of its factors of levels."""
    found = {factors(term)}
    for factor in factors(term) & spanning:
        found |= {each - {factor} for each in found}
    return found


def optional_names(sample: Sample) -> tuple[str, ...]:
    design = sample.design
    terms = (
        t
        for t in design.regressors.encodings[0].terms
        if t not in (*design.required, *design.absorbed)
    )
    return tuple(label(term) for term in terms if not _is_kept_by_default(sample, term))


def formula_of(design: Design, position: int, columns: np.ndarray) -> str:
    """What `fit` takes for the candidate with those `columns` of the formula at that `position`."""
    present = [*design.regressors.terms_of(columns), *{INTERCEPT} & {*design.absorbed}]
    terms = [term for term in design.regressors.encodings[position].terms if term in present]
    response = design.coding.response
    assert response is not None
    return f"{response.written or response.name} ~ {written(terms)}"


def _is_kept_by_default(sample: Sample, term: Term) -> bool:
    """The intercept and the treatment's main effect, however arms at one time are coded.

    A dose's powers, and a history's summaries, are choices.
    """
    regressors, arms = sample.regressors, sample.exposed.arms
    if arms is not None:
        return regressors.reads(term) <= {arms.column} and not changes_with_time(
            term, sample.reading
        )
    read = uses([term], regressors.dtypes)
    if len(read) != 1 or read[0].column not in regressors.treatments:
        return not read
    return read[0].as_factor or term == lookup(read[0].column)


def still_confounding(reading: Reading) -> tuple[Term, ...]:
    """The formula's terms in the numerator's baseline covariates, which the weights leave alone."""
    request, parsed, frame = reading.request, reading.parsed, reading.table.frame
    numerator, periods, required = parsed.numerator or [], reading.kept.periods, list[Term]()
    for name in sorted(variables(numerator, frame.columns) - {*request.treatments}):
        if periods is not None and periods.by_time(comparable(frame[name])) is not None:
            continue
        for position, side in enumerate(parsed.right_sides):
            if not (own := [term for term in side if variables([term], frame.columns) == {name}]):
                listed = request.candidates and position and request.candidates[position - 1]
                raise InputError(
                    f"{name!r} is in stabilize, so the weights leave it confounding the treatment. "
                    f"Add it to {f'the candidate {listed!r}' if listed else 'the formula'}, or "
                    "take it out of stabilize."
                )
            if not position:
                required += [term for term in own if term in numerator] or own[:1]
    return tuple(required)
