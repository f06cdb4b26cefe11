"""How a fit ended."""

import enum
from collections import Counter
from collections.abc import Iterable


class Status(enum.IntEnum):
    """How a fit ended. Only `OK` (0) carries a usable value."""

    OK = 0
    NOT_CONVERGED = 1
    NOT_IDENTIFIED = 2
    SEPARATED = 3
    NON_FINITE = 4
    INACCURATE_QUADRATURE = 5
    NUISANCE_FAILED = 6
    NO_OVERLAP = 7
    HIGH_LEVERAGE = 8
    NOT_SMOOTH = 9
    RAN_OFF = 10
    REFUSED = 11

    def __str__(self) -> str:
        return self.name

    @property
    def message(self) -> str:
        """The cause, with a remedy."""
        return _MESSAGES[self]


def commonest(codes: Iterable[int]) -> Status:
    return Status(Counter(codes).most_common(1)[0][0])


_MESSAGES = {
    Status.OK: "the equations are solved",
    Status.NOT_CONVERGED: (
        "the solver did not converge; give better start values or an optax `optimizer`, or fit "
        "fewer parameters"
    ),
    Status.NOT_IDENTIFIED: (
        "the parameters are not identified; remove collinear terms, or fit fewer parameters"
    ),
    Status.SEPARATED: (
        "the response is separated, so an estimate is infinite; remove or coarsen the term that "
        "predicts it perfectly"
    ),
    Status.NON_FINITE: (
        "a value or derivative is NaN or infinite; check the start values, and that the data lie "
        "in the function's domain"
    ),
    Status.INACCURATE_QUADRATURE: (
        "the quadrature is not accurate enough; check that the density integrates to one over "
        "its `support`, then raise `nodes` or give `expected`"
    ),
    Status.NUISANCE_FAILED: (
        "the propensity, censoring or outcome model could not be fitted; `jaxic.score` on the "
        "same data says which, and why"
    ),
    Status.NO_OVERLAP: (
        "part of the target population has no chance of being seen in some arm; restrict the "
        "data, coarsen the confounder, or choose another target"
    ),
    Status.HIGH_LEVERAGE: (
        "one unit has leverage 1 or more, so the small-sample penalty is infinite; remove the "
        "term that fits it alone"
    ),
    Status.NOT_SMOOTH: (
        "its slope jumps at a kink that autodiff cannot see, so its curvature, the penalty and the "
        "standard errors would be wrong; make it smooth, as Huber's loss and Tukey's biweight are"
    ),
    Status.REFUSED: "the sample cannot be analysed; the study's `failures` say why",
    Status.RAN_OFF: (
        "its parameters run off, or the data barely fix them, so their influence on the estimate "
        "is unknown; give it fewer parameters, or pass a scikit-learn estimator to be cross-fitted"
    ),
}
