"""`analyze` on real disk drives: a year ahead from each quarter's end, by model and pooled.

The file has one row a drive, with the columns Model, Installed, Failed and Retired, as can be made
from Backblaze's Drive Stats. It is not part of this project. A case counts if ten drives had
failed by its date.

    python benchmarks/fleets_real.py FILE LAST_DAY
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import jaxwarranty as jw
from jaxwarranty.runtime.compile_cache import keep_compiled_code

FEWEST, YEAR = 10, pd.DateOffset(years=1)


def cases(file, last_day):
    """Each one's name, its claims as they were known, and the failures in the next year."""
    drives = pd.read_csv(file, parse_dates=["Installed", "Failed", "Retired"])
    for cut in pd.date_range(drives.Installed.min(), pd.Timestamp(last_day) - YEAR, freq="QE"):
        installed = drives[drives.Installed <= cut]
        for name, own in (("all", installed), *installed.groupby("Model")):
            ends = {end: own[end].where(own[end] <= cut) for end in ("Failed", "Retired")}
            known = own.assign(**ends)
            if (
                known.Failed.count() < FEWEST
                or (known.Failed.isna() & known.Retired.isna()).sum() == 0
            ):
                continue
            with tempfile.TemporaryDirectory() as folder:
                known.to_csv(path := Path(folder) / "drives.csv", index=False)
                claims = jw.read_claims(path, export_date=str(cut.date()), age_unit="years")
            yield (
                f"{cut.date()} {name}",
                claims,
                ((own.Failed > cut) & (own.Failed <= cut + YEAR)).sum(),
            )


def main(file, last_day):
    keep_compiled_code()
    found = []
    for name, claims, actual in cases(file, last_day):
        expected, low, high = jw.analyze(claims, period=1.0, periods=1).outstanding[:3]
        found.append((low <= actual <= high, high / max(low, 1), actual))
        print(f"{name:42} {actual:5} {expected:7.0f} {low:6.0f} to {high:<6.0f}", flush=True)
    for least in (0, FEWEST, 100):
        held, widths, _ = np.array([case for case in found if case[2] >= least]).T
        print(
            f"Where {least} or more then failed: {held.sum():.0f} of {held.size} held; "
            f"median of high over low {np.median(widths):.1f}"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
