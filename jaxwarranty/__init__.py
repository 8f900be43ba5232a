"""Expected warranty claims, their cost and the cheapest repairs, differentiable on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxwarranty.errors import InputError
from jaxwarranty.model.copulas import GumbelBarnett, Independent, LuBhattacharyya
from jaxwarranty.model.cost import (
    Claim,
    CustomCost,
    LinearCost,
    PartialRebate,
    PowerCost,
    ProRataCost,
    Rebate,
)
from jaxwarranty.model.coverage import Box, Either, Interval, Rectangle, Strips, Triangle
from jaxwarranty.model.distributions import Bathtub, Exponential, Weibull
from jaxwarranty.model.joint import Joint
from jaxwarranty.model.repair import (
    BathtubRepair,
    BrownProschan,
    Dynamic,
    Improved,
    IntensityReduction,
    Kijima1,
    Kijima2,
    Minimal,
    Phases,
    QuasiRenewal,
    Replace,
)
from jaxwarranty.model.rules import ByAge, ByClaim, Zones
from jaxwarranty.model.tables import from_dict, to_dict
from jaxwarranty.model.usage_rate import Accelerated, UsageRate
from jaxwarranty.model.warranty import Warranty

if TYPE_CHECKING:
    from jaxwarranty.fitting.claims import Claims

# Loaded on first use, so that `solve` does not wait for optax, scipy, pandas or matplotlib.
_LAZY = {
    "Claims": "fitting.claims",
}

__all__ = [
    "Accelerated",
    "Bathtub",
    "BathtubRepair",
    "Box",
    "BrownProschan",
    "ByAge",
    "ByClaim",
    "Claim",
    "Claims",
    "CustomCost",
    "Dynamic",
    "Either",
    "Exponential",
    "GumbelBarnett",
    "Improved",
    "Independent",
    "InputError",
    "IntensityReduction",
    "Interval",
    "Joint",
    "Kijima1",
    "Kijima2",
    "LinearCost",
    "LuBhattacharyya",
    "Minimal",
    "PartialRebate",
    "Phases",
    "PowerCost",
    "ProRataCost",
    "QuasiRenewal",
    "Rebate",
    "Rectangle",
    "Replace",
    "Strips",
    "Triangle",
    "UsageRate",
    "Warranty",
    "Weibull",
    "Zones",
    "from_dict",
    "to_dict",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jaxwarranty' has no attribute '{name}'")
    return getattr(import_module(f"jaxwarranty.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
