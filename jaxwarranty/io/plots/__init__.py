"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxwarranty.io.plots.canvas import save_plot
from jaxwarranty.io.plots.decisions import plot_forecast, plot_sensitivity, plot_strategies
from jaxwarranty.io.plots.model import plot_claims, plot_cost, plot_probability
from jaxwarranty.io.plots.policy_map import plot_policy

__all__ = [
    "plot_claims",
    "plot_cost",
    "plot_forecast",
    "plot_policy",
    "plot_probability",
    "plot_sensitivity",
    "plot_strategies",
    "save_plot",
]
