"""Time and peak memory of reading simulated claims, and of reading and fitting them.

    python benchmarks/reading.py [--rows 10000 100000 1000000] [--only TEXT] [--no-fit]

Each case runs in a new process. Times are CPU time, less imports; the fit's includes compilation.
Peak memory is the whole process's, imports included (Linux and macOS).
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd


def write_files(folder: Path, rows: int) -> dict[str, tuple[Path, dict]]:
    """One fleet in several layouts: the file and the options of each."""
    random = np.random.default_rng(0)
    life, seen = np.ceil(2500 * random.weibull(1.8, rows)), random.integers(1, 1461, rows)
    failed, age = life <= seen, np.minimum(life, seen).astype(int)
    sold = np.datetime64("2025-12-31") - seen
    fleet = pd.DataFrame({"vin": [f"SMLTDJW00X{i:07d}" for i in range(rows)], "days": age})
    fleet["km"] = np.where(failed, (age * random.lognormal(4, 0.45, rows)).round(1), np.nan)
    fleet["status"] = np.where(failed, "failed", "running")
    fleet["sale date"], fleet["claim date"] = sold, sold + age
    ages = fleet[["vin", "days", "km", "status"]]
    ages.to_csv(folder / "ages.csv", index=False)
    ages.to_csv(folder / "german.csv", index=False, sep=";", decimal=",", encoding="utf-16")
    fleet[["vin", "sale date"]].to_csv(folder / "sales.csv", index=False)
    fleet.loc[failed, ["vin", "claim date", "km"]].to_csv(folder / "claims.csv", index=False)
    joined = {"sales": folder / "sales.csv", "export_date": "2025-12-31"}
    return {
        "ages": (folder / "ages.csv", {}),
        "ages, UTF-16 with decimal commas": (folder / "german.csv", {}),
        "claims joined to sales": (folder / "claims.csv", joined),
        **write_export(folder, fleet["vin"].to_numpy(), sold, random),
    }


def write_export(folder: Path, vins, sold, random) -> dict[str, tuple[Path, dict]]:
    """As many lines of repair orders as units sold, with every column that the reader knows."""
    rows, export = len(vins), np.datetime64("2025-12-31")
    seen = (export - sold).astype(int)
    sales = pd.DataFrame({"VIN": vins, "Build date": sold - random.integers(5, 90, rows)})
    sales["Sale date"], sales["Plant"] = sold, random.choice(["North", "South"], rows)
    sales["Retired"] = np.where(random.random(rows) < 0.02, export, np.datetime64("NaT", "D"))
    sales["Model"], sales["Power"] = (
        random.choice(list("ABCDEF"), rows),
        random.integers(60, 200, rows),
    )

    order = np.sort(random.integers(0, rows, rows))  # about 1.6 lines an order
    unit, share, lag = random.integers(0, rows, rows)[order], *random.random((2, rows))[:, order]
    age = (share * seen[unit]).astype(int)
    lines = pd.DataFrame({"Repair order": [f"R{i:08d}" for i in order], "VIN": vins[unit]})
    lines["Repair date"] = sold[unit] + age
    lines["Received date"] = np.minimum(sold[unit] + age + (60 * lag).astype(int), export)
    lines["Odometer (km)"] = (age * random.lognormal(4, 0.45, rows)[unit]).astype(int)
    lines["Part"] = random.choice([f"Assembly number {i}" for i in range(200)], rows)
    lines["Job type"] = np.where(lag < 0.05, "Scheduled service", "Warranty")
    for name in ("Labour cost", "Parts cost"):
        lines[name] = [f"${amount:,.2f}" for amount in random.lognormal(5, 1, rows)]
    lines["Claim status"] = np.where(lag > 0.97, "Rejected", "Paid")
    sales.to_csv(folder / "fleet.csv", index=False)
    lines.to_csv(folder / "export.csv", index=False)

    faulty = random.permutation(rows)[:40].reshape(4, 10)
    lines.loc[faulty[0], "VIN"] = "UNKNOWN1"
    lines.loc[faulty[1], "Repair date"] = np.datetime64("2001-01-01")
    lines.loc[faulty[3], "Odometer (km)"] = 0
    pd.concat([lines, lines.iloc[faulty[2]]]).to_csv(folder / "faulty.csv", index=False)
    options = {"sales": folder / "fleet.csv", "export_date": export.item(), "approved": "Paid"}
    aside = {"set_aside": folder / "aside.csv"}
    return {
        "a full export": (folder / "export.csv", options),
        "the same, with rows to set aside": (folder / "faulty.csv", options | aside),
    }


def measure(path: Path, options: dict, fit: bool) -> tuple[float, float]:
    """Seconds, and peak megabytes."""
    import jax

    import jaxwarranty as jw

    jax.config.update("jax_enable_x64", True)
    read_claims, fitter = jw.read_claims, jw.fit if fit else None
    start = time.process_time()
    claims = read_claims(path, **options)
    if fitter:
        fitter(claims, "weibull")
    seconds = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, nargs="+", default=[10**4, 10**5, 10**6])
    parser.add_argument("--only", default="", help="the cases whose names hold this")
    parser.add_argument("--no-fit", action="store_true")
    arguments = parser.parse_args()
    print("| case | rows | CPU seconds | peak MB |\n| --- | --- | --- | --- |")
    for rows in arguments.rows:
        with tempfile.TemporaryDirectory() as folder:
            files = in_new_process(write_files, Path(folder), rows)
            cases = {name: (*file, False) for name, file in files.items()}
            if not arguments.no_fit:
                cases["ages, then a Weibull fit"] = (files["ages"][0], {"usage": False}, True)
            for name, case in cases.items():
                if arguments.only not in name:
                    continue
                seconds, peak = in_new_process(measure, *case)
                print(f"| {name} | {rows:,} | {seconds:.2f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()
