"""The grid engines, the papers' own schemes, and simulation."""
