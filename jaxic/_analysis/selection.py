"""The result of `jaxic.select`."""

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxic._analysis.fit import Fit
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.stability import Bootstrap, bootstrap_selection
from jaxic._analysis.summaries import joined, selection_summary
from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError, check_count
from jaxic._base.options import OF_RESULTS
from jaxic._base.status import Status
from jaxic._report import plots
from jaxic._report.text import Summary
from jaxic._search.strategies import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Selection:
    """Candidates ranked by a criterion, from `jaxic.select`.

    Attributes
    ----------
    table
        A row for each candidate that was scored, the best first: its optional `terms`, `n_params`,
        the criterion's `value`, `loss` and `penalty`, its `delta` above the best, and its `status`.
    best
        The first row's `Fit`.
    search
        The search that ran, which is never `"auto"`.
    """

    def __init__(
        self, table: pd.DataFrame, best: Fit, plan: Plan, analysis: FittedAnalysis
    ) -> None:
        self.table, self.best, self.search = table, best, plan.search
        self._plan, self._analysis = plan, analysis

    def to_frame(self) -> pd.DataFrame:
        """The ranking, ready to write to a file.

        Returns
        -------
        pandas.DataFrame
            `table`, with text in place of tuples and statuses.
        """
        return self.table.assign(
            terms=[joined(terms) for terms in self.table["terms"]],
            status=[Status(status).name for status in self.table["status"]],
        )

    @with_options(OF_RESULTS)
    def summary(self, top: int = 5, alpha: float = 0.05) -> Summary:
        """The top of the ranking, and the best candidate's summary.

        Parameters
        ----------
        top
            How many candidates to show.

        Returns
        -------
        Summary
            It prints as text, and shows as a table in a notebook.
        """
        check_count("top", top)
        ranking = selection_summary(self._analysis, self.table, self.search, top)
        return ranking.then(self.best.summary(alpha))

    def bootstrap(self, n: int = 500, *, seed: int = 0) -> Bootstrap:
        """Repeat the nuisance fits and the search on resamples of rows, people or clusters.

        Learners' predictions, and the totals of ADRIC for a history, are held fixed.

        Parameters
        ----------
        n
            How many resamples to draw.
        seed
            The seed that they are drawn with.

        Returns
        -------
        Bootstrap
            How stable the choice is, and intervals that allow for it.
        """
        return bootstrap_selection(self._analysis, self.best.terms, self._plan, n, seed)

    def plot_ranking(self, top: int = 15, *, ax: "Axes | None" = None) -> Any:
        """Draw the best candidates' criterion, its loss and penalty, and their terms.

        Parameters
        ----------
        top
            How many candidates to show.
        ax
            Three matplotlib axes to draw on. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The three axes.
        """
        check_count("top", top)
        if (
            ax is not None
            and len(getattr(ax, "flat", ax if isinstance(ax, list | tuple) else ())) != 3
        ):
            raise InputError("plot_ranking draws on three axes, as from plt.subplots(3).")
        table = self.table[self.table["status"] == Status.OK].head(top)
        label = self._analysis.method.label
        return plots.ranking(table, self._plan.space.names, label, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
