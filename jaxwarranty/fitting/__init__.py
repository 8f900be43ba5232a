"""Likelihoods, intervals, goodness of fit and empirical estimates."""
