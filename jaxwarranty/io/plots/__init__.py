"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxwarranty.io.plots.canvas import save_plot
from jaxwarranty.io.plots.checks import plot_cohorts, plot_comparison
from jaxwarranty.io.plots.cost import plot_cost
from jaxwarranty.io.plots.covers import plot_covers
from jaxwarranty.io.plots.decisions import (
    plot_components,
    plot_forecast,
    plot_sensitivity,
    plot_strategies,
)
from jaxwarranty.io.plots.fleet import plot_backtest, plot_courses, plot_history, plot_parts
from jaxwarranty.io.plots.model import plot_claims
from jaxwarranty.io.plots.policy_map import plot_policy
from jaxwarranty.io.plots.probability import plot_probability

__all__ = [
    "plot_backtest",
    "plot_claims",
    "plot_cohorts",
    "plot_comparison",
    "plot_components",
    "plot_cost",
    "plot_courses",
    "plot_covers",
    "plot_forecast",
    "plot_history",
    "plot_parts",
    "plot_policy",
    "plot_probability",
    "plot_sensitivity",
    "plot_strategies",
    "save_plot",
]
