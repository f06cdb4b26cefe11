"""The effects and curves that every kind of result reports."""

import abc
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxic._analysis import figures
from jaxic._analysis.questions import Question
from jaxic._analysis.shared import FittedAnalysis
from jaxic._base.choices import Contrast
from jaxic._base.documentation import with_options
from jaxic._base.errors import InputError
from jaxic._base.options import OF_RESULTS
from jaxic._base.protocols import Time, Times, Treatments
from jaxic._designs.design import Quantity
from jaxic._report.text import Summary
from jaxic._runtime.precision import in_float64

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Reporting(abc.ABC):
    """A result says how it answers a question, and gets these methods."""

    def __init__(self, analysis: FittedAnalysis, mask: np.ndarray) -> None:
        self._analysis, self._mask = analysis, mask
        self._tables = [analysis]  # one for each imputation

    @abc.abstractmethod
    def _answer(self, question: Question) -> pd.DataFrame: ...

    @abc.abstractmethod
    def summary(self) -> Summary: ...

    def _question(self, quantity: Quantity, **options: Any) -> Question:
        return Question(self._analysis, self._analysis.columns(self._mask), quantity, **options)

    @in_float64
    @with_options(OF_RESULTS)
    def effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Hashable = None,
        by: str | None = None,
        compare: bool = False,
        at: Treatments = None,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean outcome under each treatment, and its contrast with the reference.

        The means are the model's predictions, averaged over the target population, and the
        intervals allow for that averaging. Those of ratios are made on the log scale, and any that
        would leave its range on the log or logit scale. A `Bootstrap` gives its resamples' average,
        standard deviation and percentile interval, here and in every such table and plot.

        With trials or an offset, a mean is for one trial and an offset of zero. For an outcome in
        categories, it is each category's probability. Long data get a mean for each period and, for
        an event, the risk by the end of follow-up.

        Returns
        -------
        pandas.DataFrame
            A row for each mean, and then for each contrast. The columns are `quantity`, `arm`,
            `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`, `subgroup` and
            `category` where they apply. `attrs["measure"]` says whether a mean is a risk, a hazard,
            a rate or a plain mean.

        Examples
        --------
        >>> import jaxic
        >>> frame = jaxic.datasets.lalonde()
        >>> model = jaxic.fit("re78 ~ treat", frame, treatment="treat", confounders="age + educ")
        >>> model.effects("ratio")[["quantity", "arm", "estimate"]].round(2)
          quantity  arm  estimate
        0     mean    0   4566.19
        1     mean    1   6208.30
        2    ratio    1      1.36
        """
        options = {"at": at, "reference": reference, "by": by, "compare": compare, "alpha": alpha}
        return self._answer(self._question("effects", contrast=contrast, **options))

    @in_float64
    @with_options(OF_RESULTS)
    def survival(
        self,
        at: Treatments = None,
        *,
        times: Times = None,
        reference: Hashable = None,
        by: str | None = None,
        compare: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The chance of no event so far under each treatment, and the contrasts of risk.

        It needs `Surv`, or long data in which an event ends follow-up.

        Returns
        -------
        pandas.DataFrame
            Its `quantity` is `"survival"`, `"risk_difference"` or `"risk_ratio"`. With competing
            events, the cumulative `"incidence"` replaces `"survival"`. The columns are `quantity`,
            `arm`, `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`,
            `subgroup` and `category` where they apply.

        Examples
        --------
        >>> import jaxic
        >>> people = jaxic.datasets.nhefs_survival()
        >>> options = {"treatment": "qsmk", "confounders": "age + sex"}
        >>> model = jaxic.fit("Surv(years, death) ~ qsmk", people, **options)
        >>> model.survival(times=[5])[["quantity", "arm", "estimate"]].round(3)
                  quantity  arm  estimate
        0         survival    0     0.902
        1         survival    1     0.906
        2  risk_difference    1    -0.004
        3       risk_ratio    1     0.958
        """
        options = {"at": at, "reference": reference, "by": by, "compare": compare, "alpha": alpha}
        return self._answer(self._question("survival", times=times, **options))

    @in_float64
    @with_options(OF_RESULTS)
    def restricted_mean(
        self,
        until: Time,
        *,
        at: Treatments = None,
        reference: Hashable = None,
        by: str | None = None,
        compare: bool = False,
        alpha: float = 0.05,
    ) -> pd.DataFrame:
        """The mean time free of the event until a given time, and its differences.

        It is the area under the survival curve or, with a competing event, above the cumulative
        incidence. In long data it counts the periods that end with no event so far.

        Returns
        -------
        pandas.DataFrame
            Its `quantity` is `"restricted_mean"` or `"difference"`. The columns are `quantity`,
            `arm`, `reference`, `estimate`, `std_error`, `lower` and `upper`, with `time`,
            `subgroup` and `category` where they apply.
        """
        options = {"at": at, "reference": reference, "by": by, "compare": compare, "alpha": alpha}
        if pd.api.types.is_list_like(until) or until is None:
            raise InputError(f"until must be one time, not {until!r}.")
        return self._answer(self._question("restricted_mean", times=until, **options))

    @in_float64
    @with_options(OF_RESULTS)
    def plot_effects(
        self,
        contrast: Contrast = "difference",
        *,
        reference: Hashable = None,
        by: str | None = None,
        at: Treatments = None,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw the contrasts of `effects`, with their intervals.

        Doses, and regimes whose labels are numbers, get a curve of the outcome against them. An
        outcome in every period gets each regime's mean over time.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        options = {"at": at, "reference": reference, "by": by, "alpha": alpha}
        question = self._question("effects", contrast=contrast, **options)
        return figures.of_effects(self._analysis, question, self._answer(question), ax)

    @in_float64
    @with_options(OF_RESULTS)
    def plot_survival(
        self,
        at: Treatments = None,
        *,
        by: str | None = None,
        until: Time | None = None,
        kaplan_meier: bool = False,
        alpha: float = 0.05,
        ax: "Axes | None" = None,
    ) -> Any:
        """Draw each treatment's curve from `survival`, with its interval.

        With `Surv`, the numbers at risk stand under the axis. What lies past follow-up is shaded.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.
        """
        times = figures.plotted_times(self._analysis, until)
        question = self._question("survival", times=times, at=at, by=by, alpha=alpha)
        return figures.of_survival(self._tables, question, self._answer(question), kaplan_meier, ax)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
