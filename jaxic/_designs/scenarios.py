"""Design rows for a population whose treatments are set, and not as they were observed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxic._designs.design import Sample, Scenarios
from jaxic._designs.histories.covariates import OverTime


def under(
    sample: Sample, columns: np.ndarray, labels: Sequence[Any], settings: dict[str, np.ndarray]
) -> Scenarios:
    """`settings` holds the values of some of the table's columns, (scenarios, periods).

    People get a row for every period, however long they were followed.
    """
    reading, regressors, members = sample.reading, sample.regressors, sample.reading.members
    frame, periods = reading.table.with_only(regressors.dtypes).frame, reading.kept.periods
    covariates, patterns = regressors.covariates, np.zeros(len(members), int)
    if covariates:
        groups = frame.iloc[members].groupby(covariates, observed=True, dropna=False, sort=False)
        patterns = groups.ngroup().to_numpy()
    over_time = None if periods is None else OverTime(periods, frame, covariates)

    def x_of(places: np.ndarray, length: int) -> np.ndarray:
        rows = members[places]
        new = pd.concat(
            [frame.iloc[rows] if over_time is None else over_time.of(rows, length)] * len(labels),
            ignore_index=True,
        )
        for name, values in settings.items():
            new = regressors.with_values(new, name, np.tile(values[:, :length], len(rows)).ravel())
        person = None if periods is None else np.arange(len(new)) // length
        x = regressors.beside(new, person, columns)
        return x.reshape(len(labels), len(rows), length, x.shape[1]).transpose(2, 1, 0, 3)

    return Scenarios((*labels,), 0, patterns, x_of)
