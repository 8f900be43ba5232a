"""Cells of text, and the numbers, dates and ids that they spell."""
