"""Which criterion to compute, and the combinations that have no theory behind them."""

import dataclasses
from collections.abc import Callable

from jaxic._base.choices import CRITERIA, ESTIMATORS, RISKS
from jaxic._base.errors import InputError, check_choice
from jaxic._models.binding import bind
from jaxic._models.data import Data, Units, checked_units
from jaxic._models.model import Model
from jaxic._models.robust import Robust
from jaxic._models.tracing import traced_model
from jaxic._models.weights import is_overlap
from jaxic._runtime.settings import usual_promotion
from jaxic._runtime.trees import one_row


@dataclasses.dataclass(frozen=True)
class Method:
    """A criterion with its options."""

    criterion: str
    estimator: str
    risk: str
    small_sample: bool

    @property
    def doubly_robust(self) -> bool:
        return self.estimator == "dr"

    @property
    def augmented(self) -> bool:
        """Whether the loss is the doubly robust objective itself."""
        return self.criterion == "adric"

    @property
    def label(self) -> str:
        if self.criterion == "qicw":
            return f"QICw ({self.estimator.upper()})"
        return self.criterion.upper()


def checked_method(
    criterion: str, estimator: str | None = None, risk: str = "target", small_sample: bool = False
) -> Method:
    check_choice("criterion", criterion, CRITERIA)
    check_choice("risk", risk, RISKS)
    if small_sample not in (True, False):
        raise InputError(f"small_sample must be True or False, not {small_sample!r}.")
    own = "dr" if criterion in ("dric", "adric") else "ipw"
    if estimator is not None:
        check_choice("estimator", estimator, ESTIMATORS)
        if criterion != "qicw" and estimator != own:
            raise InputError(
                f"{criterion} always uses the {own!r} estimator. Only qicw has a choice."
            )
    return Method(criterion, estimator or own, risk, bool(small_sample))


_Condition = Callable[[Method, Model, Units], bool]
_UNSUPPORTED: dict[str, _Condition] = {
    "Overlap weights (ATO) define their population by the fitted propensity, so no doubly robust "
    "criterion covers them. Use criterion='ipwic'.": (
        lambda method, model, _: method.doubly_robust and is_overlap(model)
    ),
    "ADRIC's loss is the doubly robust objective, which has no observed-data form. Use dric or "
    "ipwic with risk='observed'.": (
        lambda method, *_: method.augmented and method.risk == "observed"
    ),
    "QICw's penalty is a count of parameters, which small_sample cannot correct. Use ipwic or "
    "dric.": lambda method, *_: method.criterion == "qicw" and method.small_sample,
    "QICw's penalty is on the scale of a log-likelihood, and a robust loss is not. Use ipwic, dric "
    "or adric.": (
        lambda method, model, _: method.criterion == "qicw" and isinstance(model.likelihood, Robust)
    ),
    "small_sample corrects for the leverage of single units, so it cannot be used with cluster.": (
        lambda method, _, units: method.small_sample and units.cluster is not None
    ),
    "truncate would undo the balance that propensity='balance' achieves. Use one of them.": (
        lambda _, model, __: (
            model.truncate is not None and getattr(model.propensity, "_balances", False)
        )
    ),
}


def bind_for(model: Model, data: Data, *methods: Method) -> tuple[Model, Units]:
    """The checked model and data that `methods` need."""
    outcome = any(method.doubly_robust for method in methods)
    with usual_promotion():
        units = checked_units(data)
    model = traced_model(model, one_row(units), outcome)
    with usual_promotion():
        density = any(method.augmented for method in methods)
        model, units = bind(model, units, outcome=outcome, density=density)
    for reason, applies in _UNSUPPORTED.items():
        if any(applies(method, model, units) for method in methods):
            raise InputError(reason)
    return model, units
