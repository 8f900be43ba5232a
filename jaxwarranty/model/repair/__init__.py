"""What a repair does to the item. Degree 1 is as good as new; degree 0 is minimal."""

from jaxwarranty.model.part import POSITIVE, REAL, UNIT, number
from jaxwarranty.model.repair.base import GapScaling, OneAxisRepair, Repair, VirtualAge
from jaxwarranty.model.repair.bathtub import BathtubRepair, Phases
from jaxwarranty.model.repair.gap_scaling import Dynamic, Improved, QuasiRenewal, Replace
from jaxwarranty.model.repair.intensity import IntensityReduction
from jaxwarranty.model.repair.virtual_age import BrownProschan, Kijima1, Kijima2, Minimal
from jaxwarranty.model.rules import ByAge, ByClaim, Coin, Failure, Point, Rule

__all__ = [
    "POSITIVE",
    "REAL",
    "UNIT",
    "BathtubRepair",
    "BrownProschan",
    "ByAge",
    "ByClaim",
    "Coin",
    "Dynamic",
    "Failure",
    "GapScaling",
    "Improved",
    "IntensityReduction",
    "Kijima1",
    "Kijima2",
    "Minimal",
    "OneAxisRepair",
    "Phases",
    "Point",
    "QuasiRenewal",
    "Repair",
    "Replace",
    "Rule",
    "VirtualAge",
    "number",
]
