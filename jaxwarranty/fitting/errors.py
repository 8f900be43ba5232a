"""The error for sound input that has no fit."""


class FitError(ValueError):
    """The data hold no failures, no finite estimate exists, or the search did not converge."""


class Undetermined(FitError):
    """No finite estimate exists. `paths` are the numbers that run off together, in order."""

    def __init__(self, message: str, paths: tuple[str, ...] = ()) -> None:
        super().__init__(message)
        self.paths = paths
