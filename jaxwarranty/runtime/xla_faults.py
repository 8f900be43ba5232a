"""Keeps clear of a fault in XLA that gives wrong numbers without an error.

On a CPU, jaxlib 0.10.2 hands sums, and the operations around them, to the library YNNPACK. Some of
those programs come out wrong: one gradient of a forecast was off by a quarter.
jaxlib 0.11 mends it, but needs Python 3.12. No fault is known in a matrix product by itself, so
those stay there.

An option for one program would not reach the library's code inside a user's own `jax.jit`. So this
one goes into XLA_FLAGS too, which XLA reads before its first computation.
"""

import os

from jaxlib.version import __version__

_FAULTY, _OPTION = "0.10.2", "xla_cpu_experimental_ynn_fusion_type"

SAFE_OPTIONS = (
    {_OPTION: "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    if __version__ == _FAULTY and _OPTION not in os.environ.get("XLA_FLAGS", "")
    else {}
)


def avoid_faults() -> None:
    flags = os.environ.get("XLA_FLAGS", "").strip()
    if SAFE_OPTIONS and flags[:1] in "-":  # anything else names a file of flags
        os.environ["XLA_FLAGS"] = f"{flags} --{_OPTION}=individual_dot".lstrip()
