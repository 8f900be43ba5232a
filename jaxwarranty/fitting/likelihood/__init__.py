"""What the data say of a set of parameters."""
