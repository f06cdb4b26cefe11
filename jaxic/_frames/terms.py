"""The candidates that a formula, `keep` and `candidates` describe."""

from collections.abc import Iterable, Sequence

import numpy as np
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, unknown
from jaxic._base.types import Function
from jaxic._frames import formulas, rank
from jaxic._frames.algebra import lookup
from jaxic._frames.design import Design
from jaxic._frames.sample import Sample
from jaxic._search.strategies import Listed, Space


def from_formula(sample: Sample, keep: str | Sequence[str] | None, over_theta: Function) -> Space:
    design, factor = sample.design, sample.factor
    spec = design.specs[0]
    terms = list(spec.formula)
    kept = (
        [t for t in terms if _is_default(t, sample)]
        if keep is None
        else _named(keep, terms, design)
    )
    kept += sample.required
    # Marginality: a kept interaction keeps its margins, and the intercept is a margin of all.
    inside = [formulas.factors(term) for term in kept] + [frozenset()]
    optional = [t for t in terms if not any(formulas.factors(t) <= whole for whole in inside)]
    if formulas.INTERCEPT not in terms:
        _refuse_recoded(design, optional)

    p, count = len(design.names), len(optional)
    columns = np.array([design.columns_of(spec, term) for term in optional], bool).reshape(count, p)
    parts = [formulas.factors(term) for term in optional]
    needs = np.array([[b < a for b in parts] for a in parts], bool).reshape(count, count)
    always, estimable = ~np.asarray(columns.any(0)), np.zeros(count, bool)
    for term in range(count):
        with_it = always | columns[estimable].any(0) | columns[term]
        estimable[term] = estimable[needs[term]].all() and not rank.aliases(factor[:, with_it])
    own = over_theta(columns) & ~over_theta(np.zeros(p, bool))
    return Space([*map(formulas.label, optional)], over_theta(always), own, needs, estimable)


def from_list(sample: Sample, over_theta: Function) -> Listed:
    """One candidate for each formula after the first."""
    design = sample.design
    specs = design.specs[1:]
    each = [list(spec.formula) for spec in specs]
    terms = list(dict.fromkeys(term for spec in design.specs for term in spec.formula))
    optional = [
        term
        for term in terms
        if not (
            (_is_default(term, sample) or term in sample.required)
            and all(term in listed for listed in each)
        )
    ]
    sets = np.array([[term in listed for term in optional] for listed in each], bool)
    masks = over_theta(np.array([design.columns_of(spec) for spec in specs]))
    return Listed([formulas.label(term) for term in optional], sets, masks)


def _is_default(term: Term, sample: Sample) -> bool:
    """The intercept and the treatment's main effect.

    For arms, that is however they are coded. A dose's powers and a history's summaries are choices.
    """
    read = formulas.uses([term], sample.design.dtypes)
    if not all(use.column in sample.design.treatments for use in read):
        return False
    is_plain = len(read) == 1 and (read[0].as_factor or term == lookup(read[0].column))
    return sample.arms is not None or is_plain or not read


def _named(keep: str | Sequence[str], terms: list[Term], design: Design) -> list[Term]:
    if not isinstance(keep, Iterable):
        raise InputError(f"keep must be text such as 'treat + age', or a list, not {keep!r}.")
    by_label = {formulas.label(term): term for term in terms}
    kept = []
    for text in [keep] if isinstance(keep, str) else keep:
        for term in (
            [by_label[text]]
            if text in by_label
            else formulas.right_side(str(text), "keep", design.scope)
        ):
            if term not in terms and term != formulas.INTERCEPT:
                raise unknown("term in `keep`:", formulas.label(term), by_label)
            kept.append(term)
    return kept


def _refuse_recoded(design: Design, optional: list[Term]) -> None:
    """Without an intercept the first factor takes its place, and dropping it recodes the next."""
    spec = design.specs[0]
    categorical = {factor.expr for factor in spec.factor_contrasts}
    for row in spec.structure:
        if row.term in optional and len(row.term.factors) == 1:
            scoped = [f for scoped in row.scoped_terms for f in scoped.factors]
            if any(f.factor.expr in categorical and not f.reduced for f in scoped):
                raise InputError(
                    f"The formula has no intercept, so the factor {formulas.label(row.term)!r} "
                    "stands in for it and cannot be optional. Add the intercept, or put the factor "
                    "in `keep`."
                )


def optional_names(sample: Sample) -> tuple[str, ...]:
    terms = (term for term in sample.design.specs[0].formula if term not in sample.required)
    return tuple(formulas.label(term) for term in terms if not _is_default(term, sample))
