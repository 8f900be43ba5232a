"""Simulation, which shares only the model with the grid."""
