"""Finding the likelihood's maximum."""
