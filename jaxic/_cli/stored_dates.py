"""Stata, SAS and SPSS store a date as a number, and only its display format says that it is one."""

import re

import numpy as np
import pandas as pd

from jaxic._cli.usage import Usage

_SAS_DAYS = (
    "DATE|DAY|DDMMYY|DOWNAME|(B|E|IS)8601DA|EURDF|JULDAY|JULIAN|MMDDYY|MMYY|MONNAME|MONTH|MONYY|"
    "NLDATE|QTR|WEEK|WORDDAT|YEAR|YYM|YYQ"
)
# By package: the formats, their unit and their origin. The first that matches holds.
_FORMATS = {
    "Stata": [("%-?(td|d)", "D", "1960-01-01"), ("%-?t[cC]", "ms", "1960-01-01")],
    "SAS": [
        ("DATETIME|DATEAMPM|DT|(B|E|IS)8601D[NTXZ]|EURDFDT|MDYAMPM|NLDATM", "s", "1960-01-01"),
        (_SAS_DAYS, "D", "1960-01-01"),
    ],
    "SPSS": [("[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS", "s", "1582-10-14")],
}
_STATA_MONTHS = {"m": 1, "q": 3, "h": 6}


def converted(values: pd.Series, package: str, layout: str, usage: Usage) -> pd.Series:
    """As dates if `layout` shows them so. pyreadstat converts only the commonest layouts."""
    if pd.api.types.infer_dtype(values) == "date":
        return pd.Series(values.where(values.notna(), None).to_numpy().astype("datetime64[s]"))
    if values.dtype.kind not in "iuf":
        return values
    for pattern, unit, origin in _FORMATS[package]:
        if re.match(pattern, layout if package == "Stata" else layout.upper()):
            return _counted(values, unit, origin)
    # Anywhere but in Surv(), a count of months is a sound number as it stands.
    if (months := re.match("%-?t([mqh])", layout)) and usage.is_outcome(str(values.name)):
        return _counted(values * _STATA_MONTHS[months[1]], "M", "1960-01")
    return values


def _counted(counts: pd.Series, unit: str, origin: str) -> pd.Series:
    elapsed = np.floor(counts.fillna(0).to_numpy()).astype(np.int64).astype(f"timedelta64[{unit}]")
    return pd.Series((np.datetime64(origin) + elapsed).astype("datetime64[s]")).mask(counts.isna())
