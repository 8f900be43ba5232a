"""Expected warranty claims, their cost and the cheapest repairs, differentiable on JAX."""

from importlib import import_module as _import_module
from typing import Any as _Any

from lazy_loader import attach_stub as _attach_stub

from jaxwarranty.runtime import source as _source  # noqa: F401 (it notes the files' state)
from jaxwarranty.runtime.xla_faults import avoid_faults as _avoid_faults

__version__ = "0.2.0"

_avoid_faults()

# The names in __init__.pyi load on first use, so that `--help` does not wait for JAX, nor `solve`
# for scipy, pandas or matplotlib.
_public_name, __dir__, __all__ = _attach_stub(__name__, __file__)


def __getattr__(name: str) -> _Any:
    if name in ("errors", "model", "numerics"):  # for programs that write jw.model.part.number
        return _import_module(f"{__name__}.{name}")
    return _public_name(name)
