"""Data to learn with: two classic studies, and one generated cohort.

The studies come from Nick Huntington-Klein's MIT-licensed `causaldata` package.
"""

from __future__ import annotations

from importlib import resources
from typing import TYPE_CHECKING

from jaxic.datasets._visits import visits

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["lalonde", "nhefs", "nhefs_dose", "nhefs_months", "nhefs_survival", "visits"]


def lalonde() -> pd.DataFrame:
    """Men in the National Supported Work experiment (LaLonde 1986; Dehejia and Wahba 1999).

    Returns
    -------
    pandas.DataFrame
        445 rows. `treat` is job training and `re78` is earnings in 1978. `u74` and `u75` mark zero
        earnings in 1974 and 1975.
    """
    return _read("lalonde.csv")


def nhefs() -> pd.DataFrame:
    """Smokers in the NHEFS, as in Hernán and Robins' *Causal Inference: What If*.

    Returns
    -------
    pandas.DataFrame
        1,629 rows. `qsmk` is quitting, and `wt82_71` is weight gain in kg. That is missing for 63
        people, whom the book leaves out except where it weights for censoring.
    """
    return _read("nhefs.csv")


def nhefs_dose() -> pd.DataFrame:
    """Those in `nhefs` who smoked at most 25 cigarettes a day and were weighed again.

    Returns
    -------
    pandas.DataFrame
        1,162 rows. The dose `smkintensity82_71` is the change in cigarettes a day, as in the book's
        program 12.4.
    """
    people = _followed_up().query("wt82_71.notna() and smokeintensity <= 25")
    return people.drop(columns="months").reset_index(drop=True)


def nhefs_months() -> pd.DataFrame:
    """Everybody in `nhefs`, with a row for each `month` alive from 0 to 119.

    Returns
    -------
    pandas.DataFrame
        176,764 rows. `seqn` is the person, and `event` is 1 in the month of death, as in the book's
        chapter 17.
    """
    people = _followed_up().drop(columns=["wt82_71", "smkintensity82_71"])
    rows = people.loc[people.index.repeat(people["months"])].reset_index(drop=True)
    rows["month"] = rows.groupby("seqn").cumcount()
    rows["event"] = rows.pop("death") * (rows["month"] == rows.pop("months") - 1)
    return rows


def nhefs_survival() -> pd.DataFrame:
    """Everybody in `nhefs`, with their time to death.

    Returns
    -------
    pandas.DataFrame
        1,629 rows. `years` is the time to `death`, or 10 for those who outlived the follow-up.
    """
    people = _followed_up().drop(columns=["wt82_71", "smkintensity82_71"])
    return people.assign(years=people.pop("months") / 12)


def _followed_up() -> pd.DataFrame:
    return nhefs().merge(_read("nhefs_follow_up.csv"), on="seqn", validate="one_to_one")


def _read(name: str) -> pd.DataFrame:
    import pandas as pd

    with resources.files(__name__).joinpath(name).open("rb") as file:
        return pd.read_csv(file)
