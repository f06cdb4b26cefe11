"""An outcome that is measured once, on a person's only row."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import pandas as pd
from formulaic.parser.types import Term

from jaxic._base.errors import InputError
from jaxic._base.protocols import Times
from jaxic._designs.design import Quantity
from jaxic._designs.measures import NO_EVENT, Measure, plain_measure
from jaxic._designs.reading.reading import Coding, Reading, parsed_coding, usable, with_outcome
from jaxic._designs.request import Request


@dataclasses.dataclass(frozen=True)
class Once:
    own_method: ClassVar[str | None] = None

    @staticmethod
    def suits(request: Request) -> bool:
        return not request.has_periods

    @classmethod
    def infer(
        cls, request: Request, frame: pd.DataFrame, caller: Mapping[str, Any]
    ) -> tuple[Self, Reading]:
        return cls(), cls().read(*parsed_coding(request, frame, caller))

    def read(self, coding: Coding, frame: pd.DataFrame) -> Reading:
        return with_outcome(usable(coding, frame)).with_types()

    def absorbed(self, reading: Reading, side: list[Term]) -> list[Term]:
        return []

    def measure(self, reading: Reading, quantity: Quantity, times: Times) -> Measure:
        if quantity != "effects":
            raise InputError(NO_EVENT)
        return plain_measure(reading.response, "offset" in reading.per_row)

    def facts(self, reading: Reading) -> list[tuple[str, str]]:
        return []
