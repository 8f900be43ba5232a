"""Claims and cost over a grid of parameters."""
