"""Expected warranty claims, their cost and the cheapest repairs, differentiable on JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

from jaxwarranty.errors import InputError
from jaxwarranty.model.cost import (
    Claim,
    CustomCost,
    LinearCost,
    MenuCost,
    PartialRebate,
    PowerCost,
    ProRataCost,
    Rebate,
)
from jaxwarranty.model.coverage import Box, Either, Interval, Rectangle, Strips, Triangle
from jaxwarranty.model.lifetimes.base import Lifetime, Univariate
from jaxwarranty.model.lifetimes.copulas import GumbelBarnett, Independent, LuBhattacharyya
from jaxwarranty.model.lifetimes.custom import CustomLifetime
from jaxwarranty.model.lifetimes.distributions import (
    Bathtub,
    Exponential,
    Gamma,
    Lognormal,
    Normal,
    Weibull,
)
from jaxwarranty.model.lifetimes.gaussian import Gaussian
from jaxwarranty.model.lifetimes.joint import Joint, Lee
from jaxwarranty.model.lifetimes.usage_rate import Accelerated, UsageRate
from jaxwarranty.model.lifetimes.weibull_copulas import (
    LuBhattacharyyaMixed,
    LuBhattacharyyaOdds,
    LuBhattacharyyaProduct,
    MarshallOlkin,
    Sarkar,
)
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
from jaxwarranty.model.warranty import Warranty
from jaxwarranty.solvers.result import Grid, Result, Status
from jaxwarranty.solvers.solve import solve

if TYPE_CHECKING:
    from jaxwarranty.decisions.compare import compare
    from jaxwarranty.decisions.forecast.forecast import Forecast, forecast
    from jaxwarranty.decisions.optimize.optimize import Optimum, optimize
    from jaxwarranty.decisions.policy.best_policy import Policy, best_policy
    from jaxwarranty.decisions.sensitivity import sensitivity
    from jaxwarranty.decisions.sweep.sweep import Sweep, sweep
    from jaxwarranty.fitting.cells import cell_hazard, empirical_renewal
    from jaxwarranty.fitting.claims import Claims
    from jaxwarranty.fitting.empirical import kaplan_meier, mean_cumulative
    from jaxwarranty.fitting.errors import FitError
    from jaxwarranty.fitting.fit import Fit, fit
    from jaxwarranty.fitting.goodness import goodness_of_fit
    from jaxwarranty.fitting.ranking import rank_lifetimes
    from jaxwarranty.fitting.uncertainty import Uncertainty
    from jaxwarranty.io.claims.read import read_claims
    from jaxwarranty.io.plots import plot_forecast, plot_policy, plot_sensitivity, plot_strategies
    from jaxwarranty.io.plots.model import plot_claims, plot_cost, plot_probability
    from jaxwarranty.io.plots.sweep import plot_sweep
    from jaxwarranty.io.report.page import report
    from jaxwarranty.io.study.study import Study, read_study
    from jaxwarranty.io.sweeps.files import read_sweep
    from jaxwarranty.io.sweeps.stream import stream_sweep
    from jaxwarranty.runtime.cluster import join_cluster
    from jaxwarranty.solvers.monte_carlo.simulate import Simulation, simulate
    from jaxwarranty.solvers.outputs import curve, distribution
    from jaxwarranty.solvers.paper_schemes import (
        hazard_integral,
        mean_value,
        riemann_stieltjes,
        simpson_convolution,
    )

# Loaded on first use, so that `solve` does not wait for optax, scipy, pandas or matplotlib.
_LAZY = {
    "decisions.compare": ("compare",),
    "decisions.forecast.forecast": ("Forecast", "forecast"),
    "decisions.optimize.optimize": ("Optimum", "optimize"),
    "decisions.policy.best_policy": ("Policy", "best_policy"),
    "decisions.sensitivity": ("sensitivity",),
    "decisions.sweep.sweep": ("Sweep", "sweep"),
    "fitting.cells": ("cell_hazard", "empirical_renewal"),
    "fitting.claims": ("Claims",),
    "fitting.empirical": ("kaplan_meier", "mean_cumulative"),
    "fitting.errors": ("FitError",),
    "fitting.fit": ("Fit", "fit"),
    "fitting.goodness": ("goodness_of_fit",),
    "fitting.ranking": ("rank_lifetimes",),
    "fitting.uncertainty": ("Uncertainty",),
    "io.claims.read": ("read_claims",),
    "io.plots.model": ("plot_claims", "plot_cost", "plot_probability"),
    "io.plots": ("plot_forecast", "plot_policy", "plot_sensitivity", "plot_strategies"),
    "io.report.page": ("report",),
    "io.study.study": ("Study", "read_study"),
    "io.sweeps.files": ("read_sweep",),
    "io.plots.sweep": ("plot_sweep",),
    "io.sweeps.stream": ("stream_sweep",),
    "runtime.cluster": ("join_cluster",),
    "solvers.outputs": ("curve", "distribution"),
    "solvers.paper_schemes": (
        "hazard_integral",
        "mean_value",
        "riemann_stieltjes",
        "simpson_convolution",
    ),
    "solvers.monte_carlo.simulate": ("Simulation", "simulate"),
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
    "CustomLifetime",
    "Dynamic",
    "Either",
    "Exponential",
    "Fit",
    "FitError",
    "Forecast",
    "Gamma",
    "Gaussian",
    "Grid",
    "GumbelBarnett",
    "Improved",
    "Independent",
    "InputError",
    "IntensityReduction",
    "Interval",
    "Joint",
    "Kijima1",
    "Kijima2",
    "Lee",
    "Lifetime",
    "LinearCost",
    "Lognormal",
    "LuBhattacharyya",
    "LuBhattacharyyaMixed",
    "LuBhattacharyyaOdds",
    "LuBhattacharyyaProduct",
    "MarshallOlkin",
    "MenuCost",
    "Minimal",
    "Normal",
    "Optimum",
    "PartialRebate",
    "Phases",
    "Policy",
    "PowerCost",
    "ProRataCost",
    "QuasiRenewal",
    "Rebate",
    "Rectangle",
    "Replace",
    "Result",
    "Sarkar",
    "Simulation",
    "Status",
    "Strips",
    "Study",
    "Sweep",
    "Triangle",
    "Uncertainty",
    "Univariate",
    "UsageRate",
    "Warranty",
    "Weibull",
    "Zones",
    "best_policy",
    "cell_hazard",
    "compare",
    "curve",
    "distribution",
    "empirical_renewal",
    "fit",
    "forecast",
    "from_dict",
    "goodness_of_fit",
    "hazard_integral",
    "join_cluster",
    "kaplan_meier",
    "mean_cumulative",
    "mean_value",
    "optimize",
    "plot_claims",
    "plot_cost",
    "plot_forecast",
    "plot_policy",
    "plot_probability",
    "plot_sensitivity",
    "plot_strategies",
    "plot_sweep",
    "rank_lifetimes",
    "read_claims",
    "read_study",
    "read_sweep",
    "report",
    "riemann_stieltjes",
    "sensitivity",
    "simpson_convolution",
    "simulate",
    "solve",
    "stream_sweep",
    "sweep",
    "to_dict",
]

if not TYPE_CHECKING:  # a type checker would otherwise accept any name

    def __getattr__(name: str) -> object:
        for module, names in _LAZY.items():
            if name in names:
                return getattr(import_module(f"jaxwarranty.{module}"), name)
        raise AttributeError(f"module 'jaxwarranty' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
