"""The fence round the CPU rewriter: when it may run. Nothing else imports it."""

import functools
import os
from collections.abc import Callable

import jax

from jaxic._base.errors import first_line, warn
from jaxic._base.types import PyTree
from jaxic._runtime import versions

# With these, XLA may put a library call or a parallel loop inside a kernel, and then fail.
_CONFLICTING_FLAGS = ("_fusion_type", "xla_disable_hlo_passes")


def usable() -> bool:
    """Whether it may run, on this backend and with this JAX."""
    return _wanted() and _obstacle() is None


def applied(compute: Callable[[], PyTree]) -> PyTree:
    """`compute()`, traced and rewritten. The rewriter is imported only now."""
    from jaxic._cpu.rewriting import rewritten

    return rewritten(compute)


def warn_if_missed() -> None:
    """Say, once, why a study that would be rewritten is not."""
    if _wanted() and (obstacle := _obstacle()):
        _warn_once(obstacle)


def _wanted() -> bool:
    return jax.default_backend() == "cpu" and os.environ.get("JAXIC_REWRITE") != "0"


def _obstacle() -> str | None:
    if not versions.is_tested():
        return f"it has not been tested with JAX {jax.__version__}"
    if any(flag in os.environ.get("XLA_FLAGS", "") for flag in _CONFLICTING_FLAGS):
        return "XLA_FLAGS sets an option that conflicts with it"
    try:
        import jaxic._cpu.rewriting  # noqa: F401
    except (ImportError, AttributeError) as error:
        return f"it cannot be imported ({first_line(error)})"
    return None


@functools.cache
def _warn_once(obstacle: str) -> None:
    warn(
        f"This long study runs without the CPU rewriter, because {obstacle}. The results are the "
        "same, but may take ten times as long. Set JAXIC_REWRITE=0 to silence this."
    )
