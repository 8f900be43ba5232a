"""Plots. Each draws on the matplotlib axes `ax`, or on a new figure, and returns the axes."""

from jaxwarranty.io.canvas import save_plot
from jaxwarranty.io.policy_map import plot_policy

__all__ = ["plot_policy", "save_plot"]
