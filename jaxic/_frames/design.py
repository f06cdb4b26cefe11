"""x(h): the formula's columns with the treatment set to each arm in turn."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError, listing
from jaxic._frames import columns, formulas, matrices
from jaxic._frames.arms import Arms


@dataclasses.dataclass(frozen=True)
class Design:
    """The union of the columns of one or more formulas, and how to build them for any rows."""

    specs: tuple[Any, ...]
    names: list[str]
    arms: Arms
    uses: tuple[formulas.Use, ...]
    dtypes: dict[str, Any]

    @property
    def covariates(self) -> list[str]:
        return list(dict.fromkeys(u.column for u in self.uses if u.column != self.arms.column))

    def columns_of(self, spec: Any, term: Term | None = None) -> np.ndarray:
        """The mask of one formula's columns, or of one of its terms'."""
        names = np.array(spec.column_names, dtype=object)
        chosen = set(names if term is None else names[spec.term_indices[term]])
        return np.array([name in chosen for name in self.names])

    def covariates_of(self, mask: np.ndarray) -> list[str]:
        """The covariates that the free columns read."""
        terms = [
            term
            for spec in self.specs
            for term in spec.formula
            if (self.columns_of(spec, term) & mask[: len(self.names)]).any()
        ]
        return [name for name in self.covariates if name in formulas.variables(terms, self.dtypes)]

    def by_arm(self, frame: pd.DataFrame) -> np.ndarray:
        x = np.empty((len(frame), len(self.arms.labels), len(self.names)))
        for arm, label in enumerate(self.arms.labels):
            if (dtype := self.dtypes.get(self.arms.column)) is not None:
                everyone = pd.Series(label, frame.index).astype(dtype)
                frame = frame.assign(**{self.arms.column: everyone})
            for spec in self.specs:
                x[:, arm, self.positions(spec)] = matrices.rebuild(spec, frame)
        return x

    def positions(self, spec: Any) -> list[int]:
        return [self.names.index(name) for name in spec.column_names]

    def for_new_rows(self, frame: pd.DataFrame) -> np.ndarray:
        read: dict[str, Any] = {}
        for name in self.covariates:
            series, dtype = columns.column(frame, name), self.dtypes[name]
            if not isinstance(dtype, pd.CategoricalDtype):
                read[name] = columns.numbers(series)
                continue
            series = series.astype(object)
            if len(unseen := series[~series.isin(dtype.categories)].unique()):
                raise InputError(f"The fit never saw {listing(unseen)} in column {name!r}.")
            read[name] = series.astype(dtype)
        return self.by_arm(pd.DataFrame(read, index=pd.RangeIndex(len(frame))))


def build_design(
    right_sides: Sequence[Sequence[Term]], frame: pd.DataFrame, arms: Arms, arm: np.ndarray
) -> tuple[Design, np.ndarray]:
    built = [matrices.build(terms, frame, "the formula") for terms in right_sides]
    names = list(dict.fromkeys(name for matrix in built for name in matrix.names))
    if not names:
        raise InputError("The formula has no terms on its right-hand side.")
    uses = tuple(use for terms in right_sides for use in formulas.uses(terms, frame.columns))
    dtypes = {use.column: frame[use.column].dtype for use in uses}
    design = Design(tuple(matrix.spec for matrix in built), names, arms, uses, dtypes)
    x = design.by_arm(frame)
    for matrix in built:
        for name, position, observed in zip(
            matrix.names, design.positions(matrix.spec), matrix.values.T, strict=True
        ):
            check_row_wise(name, x[np.arange(len(arm)), arm, position], observed)
    return design, x


def check_row_wise(name: str, rebuilt: np.ndarray, original: np.ndarray) -> None:
    if np.abs(rebuilt - original).max() > 1e-9 * np.abs(original).max():
        raise InputError(
            f"{name!r} depends on other rows, so it cannot be evaluated for another arm or for new "
            "data. Use center() or scale(), or compute it as a column first."
        )
