"""What the commands that read a claims file share."""

import math
import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxwarranty.errors import InputError
from jaxwarranty.fitting.likelihood.calendar import completed_delays
from jaxwarranty.model.coverage import Coverage, Interval, Rectangle
from jaxwarranty.model.lifetimes.distributions import Exponential

if TYPE_CHECKING:
    from jaxwarranty.cli.flags.analyze import AnalyzeFlags
    from jaxwarranty.cli.flags.backtest import BacktestFlags
    from jaxwarranty.fitting.claims import Claims


def show_step(step: str) -> None:
    """On standard error, if a person is watching."""
    if sys.stderr.isatty():
        print(f"{step}…", file=sys.stderr)


def coverage_of(age: float | None, usage: float | None) -> Coverage | None:
    if age is None and usage is not None:
        raise InputError("--usage-limit needs --age-limit too")
    return None if age is None else Interval(age) if usage is None else Rectangle(age, usage)


def read_with_covers(
    given: "AnalyzeFlags | BacktestFlags",
) -> tuple["Claims", Coverage | None, dict[str, Coverage] | None, dict[str, Any]]:
    """The claims, their common cover, the parts' own, and the options with which they were read."""
    from jaxwarranty.io.claims.read import read_claims

    texts = {"age_limit": given.age_limit, "usage_limit": given.usage_limit}
    limits = {name: _number(text) for name, text in texts.items()}
    options: dict[str, Any] = given.read_options | {
        k: x for k, x in texts.items() if x and limits[k] is None
    }
    covers = dict(map(_part_cover, given.cover or ()))
    if given.usage_limit and not given.age_limit:
        raise InputError("--usage-limit needs --age-limit too")
    show_step("Reading")
    claims = read_claims(given.file, **options)
    if claims.age_limit is not None:  # Each unit's own takes its place.
        limits["age_limit"] = float(np.nanmax(np.r_[claims.age_limit, 1e-9]))
    return claims, coverage_of(*limits.values()), covers or None, options


def _number(text: str | None) -> float | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return None


def _part_cover(entry: str) -> tuple[str, Coverage]:
    name, _, text = entry.rpartition("=")
    limits = [_number(limit) for limit in text.split(",")]
    if not name.strip() or len(limits) > 2 or not all(x and 0 < x < math.inf for x in limits):
        raise InputError(
            f"--cover takes a part and its limits, as in Turbo=5 or Turbo=5,150000, not '{entry}'"
        )
    cover = coverage_of(limits[0], limits[1] if limits[1:] else None)
    assert cover is not None
    return name.strip(), cover


def yearly_rate(text: str | None, flag: str) -> float | None:
    if text is None:
        return None
    rate = _number(text.strip().removesuffix("%"))
    if rate is not None and text.strip().endswith("%"):
        rate /= 100
    if rate is None or not -0.5 < rate < 1:
        raise InputError(f"{flag} must be a rate a year, such as 0.04 or 4%, not '{text}'")
    return rate


def lag_of(claims: "Claims", reporting: str | None, sale: float | None) -> Any:
    """A lag that is given by its mean is exponential."""
    if reporting is None and sale is None:
        return None
    given: dict[str, Any] = {}
    for flag, name, text in (("--lag", "reporting", reporting), ("--sale-lag", "sale", sale)):
        try:
            mean = 0.0 if text in (None, "none") else float(text)
        except ValueError:
            mean = math.nan
        if not 0 <= mean < math.inf:
            raise InputError(
                f"{flag} must be the mean lag in the unit of age, or none, not '{text}'"
            )
        if text is not None:
            given[name] = Exponential(mean) if mean else None
    if reporting == "none" and not sale:
        return False
    return completed_delays(claims, **given)
