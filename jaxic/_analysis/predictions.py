"""Design rows for new data, as the fitted model reads them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxic._designs.choice import explained
from jaxic._designs.design import Design
from jaxic._formulas.terms import uses
from jaxic._tables import columns


def new_rows(
    design: Design, mask: np.ndarray, given: Any
) -> tuple[pd.Index, np.ndarray, np.ndarray]:
    """The frame's index, which rows are complete, and x for those: (rows, arms, p).

    If no row is complete, x is for one fitted row, which shows its shape.
    """
    regressors = design.regressors
    with explained():
        frame, fitted = columns.as_pandas(given), regressors.fitted.frame
        x = design.predictors(fitted.head(1), mask)
        read = uses(regressors.terms_of(mask), regressors.dtypes)
        read = [
            use for use in read if not (design.arm_labels and use.column in regressors.treatments)
        ]
        complete = np.ones(len(frame), bool)
        for use in read:
            complete &= ~columns.is_missing(columns.column(frame, use.column)) | use.fills_gaps
        if complete.any():
            # Columns that selection left out need not be there: any fitted row's value stands in.
            new = fitted.iloc[np.zeros(complete.sum(), int)].reset_index(drop=True)
            needed = list(dict.fromkeys(use.column for use in read))
            x = design.predictors(new.assign(**regressors.typed(frame[complete], needed)), mask)
    return frame.index, complete, x
