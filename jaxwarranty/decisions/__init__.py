"""Verbs that choose or project: optimize, compare, sweep, best_policy, forecast."""
