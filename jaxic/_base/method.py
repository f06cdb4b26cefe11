"""Which criterion to compute, with its options."""

import dataclasses

from jaxic._base.choices import CRITERIA, ESTIMATORS, RISKS, SmallSample
from jaxic._base.errors import InputError, check_choice


@dataclasses.dataclass(frozen=True)
class Method:
    criterion: str
    estimator: str
    risk: str
    small_sample: SmallSample

    @property
    def doubly_robust(self) -> bool:
        return self.estimator == "dr"

    @property
    def augmented(self) -> bool:
        """Whether the loss is the doubly robust objective itself."""
        return self.criterion == "adric"

    @property
    def leaves_one_out(self) -> bool:
        return self.small_sample == "loo"

    @property
    def label(self) -> str:
        if self.criterion == "qicw":
            return f"QICw ({self.estimator.upper()})"
        return self.criterion.upper()


def checked_method(
    criterion: str,
    estimator: str | None = None,
    risk: str = "target",
    small_sample: SmallSample = False,
) -> Method:
    check_choice("criterion", criterion, CRITERIA)
    check_choice("risk", risk, RISKS)
    if small_sample not in (True, False, "loo"):
        raise InputError(f"small_sample must be True, False or 'loo', not {small_sample!r}.")
    own = "dr" if criterion in ("dric", "adric") else "ipw"
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
        if criterion != "qicw" and estimator != own:
            raise InputError(
                f"{criterion} always uses the {own!r} estimator. Only qicw has a choice."
            )
    correction: SmallSample = "loo" if small_sample == "loo" else bool(small_sample)
    return Method(criterion, estimator or own, risk, correction)
