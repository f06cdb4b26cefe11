"""The fence round everything that reads the insides of JAX's traces.

A later JAX may give a step another name or meaning. So there jaxic proves nothing from a trace:
it takes the general path, checks every function for kinks, shares no compiled program between
calls of a user's function, and neither stores nor rewrites one.
"""

import jax

FIRST_UNTESTED_JAX = (0, 13)  # raise it once the tests pass there


def is_tested() -> bool:
    """Whether this JAX's traces are known to mean what jaxic takes them to mean."""
    return jax.__version_info__ < FIRST_UNTESTED_JAX
