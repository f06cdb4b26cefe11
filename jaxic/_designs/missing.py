"""The model of which outcomes are missing, where each person has one row."""

from typing import Any

from jaxic._base.errors import InputError, warn
from jaxic._designs.design import Exposed
from jaxic._designs.reading.columns import Columns
from jaxic._designs.reading.reading import Reading
from jaxic._designs.request import is_given
from jaxic._designs.weights.ratio_models import NuisanceModel, treatment_columns
from jaxic._weighting.classes import Propensity, on_columns
from jaxic._weighting.factors import Density, as_propensity


def infer_columns(reading: Reading, confounders: list[Columns]) -> Columns | None:
    """By default, those of every treatment's `confounders`, and the treatments."""
    if not is_given(reading.request.censoring) or reading.request.has_periods:
        return None
    if reading.observed.all():
        warn(
            "No outcome is missing, so no censoring model is fitted: censoring= weights nothing."
            + " For a time to an event, write Surv(time, event), with family=jaxic.Hazard(...)."
            * (reading.y.ndim > 1)
        )
        return None
    if (terms := reading.parsed.censoring) is not None:
        return Columns.independent(terms, reading, "the censoring model")
    return confounders[0].extended(reading, _later(reading, confounders))


def with_model(exposed: Exposed, own: Columns | None, confounders: list[Columns]) -> Exposed:
    reading = exposed.decided_on
    if own is None:
        if not reading.observed.all():
            raise InputError(
                "No outcome was missing in the first table, so the analysis has no censoring "
                "model. Prepare it from a table in which some are."
            )
        return exposed
    matrix = own.at(reading, _later(reading, confounders))
    described = NuisanceModel("censoring", f"Whether {reading.response.name!r} is missing", matrix)
    model: Any = "logit"
    if isinstance(given := reading.request.censoring, Propensity | Density):
        model = on_columns(as_propensity(given), matrix.names)
        described = described._replace(matrix=None)
    return exposed._replace(
        options=exposed.options | {"censoring": model},
        arrays=exposed.arrays | {"observed": reading.observed, "censoring_z": matrix.values},
        nuisance_models=[*exposed.nuisance_models, described],
    )


def _later(reading: Reading, confounders: list[Columns]) -> dict[str, Any]:
    each = (own.at(reading) for own in confounders[1:])
    later = {n: v for own in each for n, v in zip(own.names, own.values.T, strict=True)}
    return later | treatment_columns(reading)
