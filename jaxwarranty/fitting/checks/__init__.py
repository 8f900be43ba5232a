"""Actual against expected claims: whether a fitted model describes its data."""
