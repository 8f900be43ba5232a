"""Numerical tools that know nothing of warranties."""
