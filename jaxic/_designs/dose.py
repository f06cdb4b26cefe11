"""A dose that is given at one time."""

from jaxic._base.errors import InputError
from jaxic._designs.one_row import OneRowEach
from jaxic._designs.reading import Reading
from jaxic._designs.treatments import read_treatment


class Dose(OneRowEach):
    def __init__(self, reading: Reading) -> None:
        name = reading.request.treatment
        if read_treatment(reading, name).arms is not None:
            raise InputError(
                f"As propensity=, a Density is for a dose or a history, and {name!r} has arms at "
                "one time. For your own model of them, pass a jaxic.Propensity."
            )
        super().__init__(reading)
