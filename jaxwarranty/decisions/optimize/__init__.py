"""The cheapest values of a warranty's numbers."""
