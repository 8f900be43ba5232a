"""Which warranties the grid solvers treat."""

import math

import jax
import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.model.part import parameters
from jaxwarranty.model.repair import (
    BathtubRepair,
    GapScaling,
    OneAxisRepair,
    Phases,
    QuasiRenewal,
    VirtualAge,
)
from jaxwarranty.model.rules import ByAge, ByClaim, Coin, Zones
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.numerics.special import by_precision

_LEAST_32_BIT = float(np.finfo(np.float32).tiny)


def largest_limit() -> float:
    """Lifetimes clip ages and hazards somewhat beyond this, so that their gradients stay finite."""
    return by_precision(1e59, 1e10)


def _obstacle(warranty: Warranty) -> str | None:
    repair, rule, renewing = warranty.repair, warranty.repair.rule, warranty.coverage.renewing
    if isinstance(repair, BathtubRepair) and isinstance(rule, Phases):
        limited = renewing or warranty.claim_limit
        return "the bathtub-repair with a claim limit or a renewing cover" if limited else None
    if isinstance(repair, OneAxisRepair):
        return f"the {repair.kind}" + " without the phases rule" * isinstance(repair, BathtubRepair)
    if not isinstance(repair, VirtualAge | GapScaling):
        return f"the repair {type(repair).__name__}"
    if not isinstance(rule, ByClaim | ByAge | Zones | Coin):
        return f"degrees picked by a {type(rule).__name__}"
    if isinstance(rule, ByAge) and isinstance(repair, QuasiRenewal):
        return "quasi-renewal with degrees by age"
    if isinstance(rule, ByAge) and isinstance(repair, VirtualAge) and warranty.repair_axes > 1:
        return f"{repair.kind} with degrees by age on several axes"
    if isinstance(rule, Zones) and renewing:
        return "zones under a renewing cover"
    if warranty.repair_axes == 3 and isinstance(repair, VirtualAge):
        return f"{repair.kind} repair on three axes"
    return None


def check_supported(warranty: Warranty) -> None:
    if not isinstance(warranty, Warranty):
        raise InputError(f"expected a Warranty, not {type(warranty).__name__}")
    if obstacle := _obstacle(warranty):
        raise InputError(f"no grid solver treats {obstacle}; use simulate")


def check_precision(warranty: Warranty) -> None:
    """Raise for a number beyond the range of 32-bit arithmetic."""
    if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
        return
    for name, value, _ in parameters(warranty):
        most = largest_limit() if name.startswith("coverage.") else math.inf
        if isinstance(value, float) and (0 < value < _LEAST_32_BIT or value > most):
            raise InputError(
                f"{name} = {value:g} is beyond the range of 32-bit precision; use 64-bit, or "
                "larger units such as thousands of km"
            )
