"""The one loop by which every verb refines its grid."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from jaxwarranty.errors import progress

Size = TypeVar("Size")
Answer = TypeVar("Answer")


def refine(
    size: Size,
    attempt: Callable[[Size, list[Answer]], Answer],
    finer: Callable[[list[Answer]], Size | None],
) -> list[Answer]:
    """The answers on `size`, and on each size that `finer` asks for, until that gives None.

    Both functions see the answers so far.
    """
    answers = [attempt(size, [])]
    while (following := finer(answers)) is not None:
        progress.info("refining, for attempt %d", len(answers) + 1)
        answers.append(attempt(following, answers))
    return answers


def climb(
    ladder: Iterable[Size],
    attempt: Callable[[Size, list[Answer]], Answer],
    enough: Callable[[list[Answer]], bool],
) -> list[Answer]:
    """`refine` up a fixed `ladder`, until the answers are good `enough` or the ladder ends."""
    rungs = iter(ladder)
    return refine(next(rungs), attempt, lambda found: None if enough(found) else next(rungs, None))
