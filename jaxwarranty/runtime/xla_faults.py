"""Keeps clear of a fault in XLA that gives wrong numbers without an error.

On a CPU, jaxlib 0.10.2 hands sums, and the operations around them, to the library YNNPACK. Some of
those programs come out wrong: one gradient of a forecast was off by a quarter.
jaxlib 0.11 mends it, but needs Python 3.12. No fault is known in a matrix product by itself, so
those stay there.

An option for one program would not reach the library's code inside a user's own `jax.jit`. So this
one goes into XLA_FLAGS too, which XLA reads before its first computation.
"""

import os
import sys
import warnings
from functools import cache

from jaxlib.version import __version__

_FAULTY, _OPTION = "0.10.2", "xla_cpu_experimental_ynn_fusion_type"
_FLAG = f"--{_OPTION}=individual_dot"

SAFE_OPTIONS = (
    {_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if __version__ == _FAULTY and _OPTION not in os.environ.get("XLA_FLAGS", "")
    else {}
)


def _jax_has_started() -> bool:
    """Then XLA has read its flags. JAX has no public way to ask this without starting."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    return getattr(bridge, "backends_are_initialized", lambda: False)()


_TOO_LATE = _jax_has_started()


def avoid_faults() -> None:
    flags = os.environ.get("XLA_FLAGS", "").strip()
    # Flags start with a dash; anything else names a file of them.
    if SAFE_OPTIONS and not _TOO_LATE and flags[:1] in "-":
        os.environ["XLA_FLAGS"] = f"{flags} {_FLAG}".lstrip()


@cache
def is_guarded() -> bool:
    """Whether all of this process's programs are safe. It is settled by our first computation."""
    return not SAFE_OPTIONS or (not _TOO_LATE and _OPTION in os.environ.get("XLA_FLAGS", ""))


@cache
def warn_if_unguarded() -> None:
    import jax

    if is_guarded() or jax.default_backend() != "cpu":
        return
    cause = "JAX had started before jaxwarranty was imported" if _TOO_LATE else "XLA_FLAGS lacks it"
    warnings.warn(
        f"jaxlib {_FAULTY} computes some large sums wrongly on a CPU, and the flag that prevents "
        f"it is not in force: {cause}. Results inside your own jit, vmap or grad may be wrong. "
        f"Import jaxwarranty before using JAX and keep {_FLAG} in XLA_FLAGS, or upgrade jaxlib.",
        RuntimeWarning,
        stacklevel=3,
    )
