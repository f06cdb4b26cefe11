"""A time to an event, as long data whose hazard is constant within periods.

Cox's partial likelihood is no sum over people, so the one rule does not apply to it. This
likelihood is one. The method is this project's own.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._base.protocols import Times
from jaxic._designs import measures
from jaxic._designs.design import Quantity
from jaxic._designs.histories import at_risk, cuts
from jaxic._designs.histories.follow_up import parsed_surv, read_follow_up
from jaxic._designs.measures import Measure
from jaxic._designs.reading.reading import Coding, Reading
from jaxic._designs.reading.response import Response
from jaxic._designs.request import Request
from jaxic._formulas.algebra import INTERCEPT
from jaxic._formulas.terms import label, variables
from jaxic._likelihoods.totals import Totals


@dataclasses.dataclass(frozen=True)
class Timed:
    own_method: ClassVar[str | None] = "The criterion for a time to an event"

    @staticmethod
    def suits(request: Request) -> bool:
        return request.has_steps

    @classmethod
    def infer(
        cls, request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
    ) -> tuple[Self, Reading]:
        reading = cls().read(*parsed_surv(request, frame, caller))
        surv, count = reading.surv, len(reading.surv.causes)
        n_steps = cuts.step_count(request.periods) if request.baseline else 0
        family = Totals("poisson", "hazard, constant within periods", count, n_steps)
        response = Response.of(surv.event_name, reading.y, family)._replace(
            written=surv.text, causes=(None, "competing")[:count], ratio="hazard_ratio"
        )
        return cls(), reading.changed(coding=reading.coding._replace(response=response))

    def read(self, coding: Coding, frame: pd.DataFrame) -> Reading:
        # A factor in time has one set of levels, so its periods must have events of every cause.
        given, shared = coding.request.periods, coding.has_a_factor_in_time
        cutter = functools.partial(cuts.read_cuts, given, shared=shared)
        reading = read_follow_up(coding, frame, cutter)
        if coding.request.baseline:
            own, events = reading.timed, reading.y[:, :-1].T > 0
            steps = [cuts.steps_of(own.period[d], len(own.cuts) - 1, given, shared) for d in events]
            reading = reading.changed(
                follow_up=own._replace(steps=np.stack(steps, 1).astype(np.int8))
            )
        return at_risk.with_censoring(reading.with_types())

    def absorbed(self, reading: Reading, side: list[Term]) -> list[Term]:
        """The baseline's steps take the place of the intercept, and of every term in time alone.

        Those margins are listed, so that a factor times time loses its first level.
        """
        if not reading.request.baseline:
            return []
        clocks, names, found = (
            {reading.coding.clock, reading.timed.start},
            reading.frame,
            [INTERCEPT],
        )
        for term in side:
            reads = {factor: variables([Term([factor])], names) for factor in term.factors}
            in_time = [factor for factor, read in reads.items() if read and read <= clocks]
            if len(in_time) == len(term.factors):
                raise InputError(
                    f"{label(term)!r} is a term in time alone, which the baseline hazard already "
                    f"holds. Write only its products, as {reading.request.treatment}:"
                    f"{label(term)}, or pass baseline=False to shape the hazard yourself."
                )
            found += [Term(in_time)] if in_time else []
        return found

    def measure(self, reading: Reading, quantity: Quantity, times: Times) -> Measure:
        """Its own periods are the stretches of the design's in which somebody is at risk."""
        own = reading.timed
        low, high = own.covered[0, 0], own.covered[-1, 1]
        asked = at_risk.asked_times(own, high if quantity == "effects" else times, high)
        edges = np.union1d(np.clip(own.cuts, low, high), own.covered)
        is_covered = np.searchsorted(own.covered.ravel(), edges[:-1], "right") % 2 == 1
        starts, ends = edges[:-1][is_covered], edges[1:][is_covered]
        period, previous = np.searchsorted(own.cuts, ends) - 1, np.append(low, ends[:-1])
        occupied = own.period[reading.periods.first_in_period]
        by_period = {"width": ends - starts, "span": ends - previous}
        by_period["source"] = np.searchsorted(occupied, period)
        by_period |= {} if own.steps is None else {"step": own.steps[period]}
        times = np.clip(asked, low, high)
        k = np.searchsorted(ends, times)
        # At the very start, a ratio of risks is then its limit, and not 0 / 0.
        into = np.maximum(times - starts[k], 1e-13 * high)
        by_time = {"period": k, "into": into, "since": times - previous[k]}
        found = Measure(
            "risk", measures.curve, by_period, by_time, asked.tolist(), None, (0, 1),
            len(reading.surv.causes) > 1,
        )  # fmt: skip
        if quantity != "restricted_mean":
            return found
        limits = (0, float(times[0] - low))
        return found._replace(name="restricted mean", function=measures.area, limits=limits)

    def facts(self, reading: Reading) -> list[tuple[str, str]]:
        if (step := reading.step) is None:
            return at_risk.facts(reading, "no baseline")
        counts = (len(np.unique(own[d > 0])) for own, d in zip(step.T, reading.y.T, strict=False))
        return at_risk.facts(reading, f"a baseline in {' and '.join(map(str, counts))} steps")
