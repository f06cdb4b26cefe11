"""A time to an event whose distribution is a `Hazard`. The method is this project's own."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.protocols import Times
from jaxic._designs import lifetime_measures
from jaxic._designs.design import Quantity
from jaxic._designs.histories import at_risk, cuts, hazard_shapes
from jaxic._designs.histories.follow_up import parsed_surv, read_follow_up
from jaxic._designs.measures import Measure
from jaxic._designs.reading.reading import Coding, Reading
from jaxic._designs.reading.response import Response
from jaxic._designs.reading.spells import Spells
from jaxic._designs.request import Request, is_given
from jaxic._formulas.aliases import called
from jaxic._formulas.terms import calls, variables
from jaxic._likelihoods.hazard import Lifetimes


@dataclasses.dataclass(frozen=True)
class Lifetime:
    """A row's outcome is each cause's event, and then its start and its stop."""

    own_method: ClassVar[str | None] = "The criterion for a distribution of a lifetime"

    is_cut: bool  # whether a weight or a term changes over time. Otherwise a person is one row

    @staticmethod
    def suits(request: Request) -> bool:
        return request.is_timed and request.hazard is not None

    @classmethod
    def infer(
        cls, request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
    ) -> tuple[Self, Reading]:
        coding, frame = parsed_surv(request, frame, caller)
        terms, hazard = coding.parsed.predictors, request.hazard
        assert hazard is not None
        reads_time = coding.clock in variables(terms, coding.scope.columns)
        reads_time |= any(called(call) in ("lag", "cum") for call in calls(terms))
        outcome = cls(request.periods is not None or is_given(request.censoring) or reads_time)
        reading = outcome.read(coding, frame)
        surv, count = reading.surv, len(reading.surv.causes)
        family = Lifetimes(hazard, count, not outcome.is_cut and len(surv.clock) == 1)
        response = Response.of(surv.event_name, reading.y, family)
        response = response._replace(
            written=surv.text,
            causes=(None, "competing")[:count],
            ratio=hazard_shapes.checked_ratio(response.kind.family, reading.y),
        )
        return outcome, reading.changed(coding=reading.coding._replace(response=response))

    def read(self, coding: Coding, frame: pd.DataFrame) -> Reading:
        def cutter(given: Spells, changing: list[str]) -> np.ndarray:
            found = cuts.read_cuts(coding.request.periods, given, changing)
            return found if self.is_cut else found[[0, -1]]

        reading = read_follow_up(coding, frame, cutter)
        y = np.column_stack([reading.y[:, :-1], reading.timed.begin, reading.timed.end])
        return at_risk.with_censoring(reading.changed(y=y).with_types())

    def absorbed(self, reading: Reading, side: list[Term]) -> list[Term]:
        return []

    def measure(self, reading: Reading, quantity: Quantity, times: Times) -> Measure:
        """Its own periods end at the times asked for. Past follow-up, the last design row holds."""
        own = reading.timed
        low, high = own.covered[0, 0], own.covered[-1, 1]
        if quantity == "effects":
            times = high
        elif times is None and not self.is_cut:
            times = np.union1d(cuts.marking_steps(np.sort(own.end[reading.events])), high)
        asked = at_risk.asked_times(own, times, np.inf)
        has_started, competes = asked > low, len(reading.surv.causes) > 1
        wanted = np.where(has_started, asked, max(asked.max(), high))
        edges = np.union1d(np.clip(own.cuts, low, high), wanted)
        if is_integral := competes or quantity == "restricted_mean":
            edges = np.union1d(edges, lifetime_measures.mesh(low, high, wanted.max()))
        occupied = own.period[reading.periods.first_in_period]
        source = np.searchsorted(occupied, np.searchsorted(own.cuts, edges[1:]) - 1)
        by_period = {"begin": edges[:-1], "end": edges[1:]}
        by_period["source"] = np.minimum(source, len(occupied) - 1)
        period = has_started * (np.searchsorted(edges, wanted) - 1)
        found = functools.partial(
            Measure,
            by_period=by_period,
            by_time={"period": period, "has_started": 1.0 * has_started},
            times=asked.tolist(),
            is_incidence=competes,
            followed_until=float(high),
        )
        if quantity == "restricted_mean":
            return found("restricted mean", lifetime_measures.area, limits=(0, asked[0] - low))
        function = lifetime_measures.incidence if is_integral else lifetime_measures.risk
        return found("risk", function, limits=(0, 1))

    def facts(self, reading: Reading) -> list[tuple[str, str]]:
        return at_risk.facts(reading, f"a {reading.response.family.name} distribution")
