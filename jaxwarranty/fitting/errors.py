"""The error for sound input that has no fit."""


class FitError(ValueError):
    """The data hold no failures, no finite estimate exists, or the search did not converge."""
