"""Design rows for new data, as the fitted model reads them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxic._analysis.scenarios import fitted_rows
from jaxic._base.errors import InputError
from jaxic._frames import columns, formulas
from jaxic._frames.reading import explained
from jaxic._frames.sample import Sample


def new_rows(
    sample: Sample, mask: np.ndarray, given: Any
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The frame's index, which rows are complete, and the (rows, arms, p) design of those."""
    if sample.periods is not None:
        raise InputError("In long data, a mean depends on a whole history. Use effects(at=...).")
    design, arms = sample.design, sample.arms
    with explained():
        frame = columns.as_pandas(given)
        read = formulas.uses(design.terms_of(mask), design.dtypes)
        read = [use for use in read if not (arms and use.column == arms.column)]
        complete = np.ones(len(frame), bool)
        for use in read:
            complete &= ~columns.is_missing(columns.column(frame, use.column)) | use.fills_gaps
        width = len(arms.labels) if arms else 1
        if not complete.any():
            return frame.index, complete, np.zeros((0, width, len(design.names)))

        # Columns that selection left out need not be there: any fitted row's value stands in.
        fitted, needed = fitted_rows(sample), list(dict.fromkeys(use.column for use in read))
        new = fitted.frame.iloc[np.zeros(complete.sum(), int)].reset_index(drop=True)
        new = new.assign(**design.typed(frame[complete], needed))
        each = (
            [design.with_treatment(new, arms.column, label) for label in arms.labels]
            if arms
            else [new]
        )
        x = design.beside(fitted, pd.concat(each, ignore_index=True), None, mask)
    return frame.index, complete, np.swapaxes(x.reshape(width, len(new), -1), 0, 1)
