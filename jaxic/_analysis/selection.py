"""The result of `jaxic.select`."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from jaxic._analysis import figures, inputs, ranking, searching
from jaxic._analysis.fit import Fit
from jaxic._analysis.prepared import formula_of
from jaxic._analysis.shared import FittedAnalysis
from jaxic._analysis.stability import Bootstrap, bootstrap_selection
from jaxic._analysis.summaries import joined, selection_summary
from jaxic._base.documentation import with_options
from jaxic._base.errors import FitError, InputError, Tally, check_count, warn
from jaxic._base.options import OF_RESULTS
from jaxic._base.protocols import Time, Treatments
from jaxic._base.status import Status
from jaxic._report import plots
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64
from jaxic._search.scorer import negative_penalties
from jaxic._search.strategies import Plan

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Contender(NamedTuple):
    """What a selection keeps of one family."""

    plan: Plan
    analyses: list[FittedAnalysis]  # one for each imputation
    mask: np.ndarray  # of its best candidate
    thetas: list[np.ndarray]


class Selection:
    """Candidates ranked by a criterion, from `jaxic.select`.

    Attributes
    ----------
    table
        A row for each candidate that was scored, the best first: its optional `terms`, `n_params`,
        the criterion's `value`, `loss` and `penalty`, its `delta` above the best, and its `status`.
        A list of families adds its `family`. Imputations add `wins`, the share of the tables in
        which it is the best of these candidates.
    best
        The first row's `Fit`.
    search
        The search that ran, which is never `"auto"`.
    """

    def __init__(self, table: pd.DataFrame, best: Fit, families: dict[Any, Contender]) -> None:
        winner = families[table["family"].iloc[0] if "family" in table else None]
        self.table, self.best, self.search = table, best, winner.plan.search
        self._families, self._plan, self._analysis = families, winner.plan, winner.analyses[0]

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
        head = selection_summary(self._analysis, self.table, self.search, top)
        return head.then(self.best.summary(alpha))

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
        if len(self.best._tables) > 1:
            raise InputError(
                "Imputations cannot be bootstrapped here. A resample would keep the imputed values "
                "of the whole sample, so its intervals would miss the imputation model's error, "
                "and be too narrow. Resample the incomplete table, and impute each resample."
            )
        each = {label: (own.analyses[0], own.plan) for label, own in self._families.items()}
        return bootstrap_selection(each, self.best.terms, n, seed)

    @in_float64
    @with_options(OF_RESULTS)
    def plot_survival(
        self, at: Treatments = None, *, until: Time | None = None, ax: "Axes | None" = None
    ) -> Any:
        """Draw the curves of each family's best candidate, over the weighted Kaplan-Meier curves.

        Each treatment has a panel, in which whatever lies past follow-up is shaded.

        Parameters
        ----------
        ax
            A matplotlib axes for each treatment. By default a new figure is made.

        Returns
        -------
        numpy.ndarray
            The axes that were drawn on.
        """
        asked = self.best._question(
            "survival", times=figures.plotted_times(self._analysis, until), at=at
        )

        def curves(own: Contender) -> np.ndarray:
            def of_table(one: FittedAnalysis, theta: np.ndarray) -> np.ndarray:
                question = asked.of(one, one.columns(own.mask))
                return question.draws(one.reported(theta)[None], lambda _: one.weighting.member)

            return np.mean([*map(of_table, own.analyses, own.thetas)], axis=0)[0, 0, :, :, 0]

        labels = self.table.get("family", [None])
        found = {k: curves(self._families[k]) for k in dict.fromkeys(labels) if k in self._families}
        return figures.of_families(self.best._tables, asked, found, ax)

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


def selection_of(each: dict[Any, tuple[inputs.Tables, Plan]]) -> Selection:
    """Search under every family, with one fit of the weights. A sole family has the label None."""
    plans = {k: ranking.settled(plan, next(iter(own.values()))) for k, (own, plan) in each.items()}
    fitting = {
        label: searching.started(inputs.trained(own), plans[label], is_sole=len(each) == 1)
        for label, (own, _) in each.items()
    }
    tables, values, families, errors = {}, [], {}, {}
    best: searching.Searched | None = None
    shared, tally = None, Tally(1 if len(each) == 1 else None)
    for label, finished in fitting.items():
        try:
            with tally.of(None):
                shared = finished(shared)
        except FitError as error:
            errors[label], status = error, error._status or Status.NUISANCE_FAILED
            tables[label] = ranking.unranked(plans[label], Status(status))
            values.append(np.full((len(tables[label]), len(each[label][0])), np.inf))
            continue
        found = searching.search(shared, plans[label])
        tables[label] = found.table
        values.append(found.values)
        if cause := found.failure:
            errors[label] = FitError(f"Every candidate failed. In the smallest, {cause}.")
            continue
        families[label] = Contender(found.plan, shared.analyses, found.mask, found.thetas)
        best = found if best is None or found.lowest < best.lowest else best
    if best is None:
        raise next(iter(errors.values()))
    tally.report()

    table, first = ranking.merged(tables, values), best.shared.analyses[0]
    formula = formula_of(first, best.plan, best.mask)
    fit = best.shared.fit(best.mask, best.solutions, formula, table["terms"].iloc[0])
    for label, failure in errors.items():
        warn(f"The family {label!r} is unranked. {failure}")
    if caution := negative_penalties(table["penalty"].to_numpy(), first.method):
        warn(caution)
    ranked = pd.concat([tables[label] for label in families])
    if unfinished := (ranked["status"] == Status.NOT_CONVERGED).sum():
        warn(f"{unfinished:,} candidates are unranked: {Status.NOT_CONVERGED.message}.")
    return Selection(table, fit, families)
