"""The four parts of a warranty: lifetime, coverage, repair and cost."""
