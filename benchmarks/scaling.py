"""Error against time, growth with the grid, and each engine's share of the machine's throughput.

pip install ".[benchmarks]" && python benchmarks/scaling.py [PICTURE.png]
"""

import sys

import jax
import numpy as np
import peers
from matplotlib.figure import Figure
from speed import baik_survival, thesis_simulation
from timing import JOBS, Job, duration, machine, seconds, working_memory

import jaxwarranty as jw
from jaxwarranty.solvers.grid.claim_sum import negligible
from jaxwarranty.solvers.grid.evaluate import evaluate
from jaxwarranty.solvers.grid.process import Process
from jaxwarranty.solvers.grid.sizes import convolves, sizes_of, table_entries

GRIDS = {
    "one-axis renewal": (5, 8, 12, 20, 33, 207),
    "one-axis Kijima II": (5, 7, 12, 20, 33, 55),
    "two-axis renewal": (5, 9, 12, 21, 33, 87),
    "two-axis Kijima II": (5, 7, 9, 12, 16, 21),
}


def measure(warranty: jw.Warranty, nodes: int) -> tuple[float, float, int]:
    """Claims, seconds and bytes on one grid."""
    program = jax.jit(lambda w: evaluate(w, jw.Grid(nodes)).totals).lower(warranty).compile()
    return (
        float(program(warranty)[0]),
        seconds(lambda: program(warranty), 0.3),
        working_memory(program),
    )


def peer_curve(name: str, job: Job) -> tuple[str, list[float], list[float]]:
    truth = job.truth()
    if "renewal" in name:
        label, scheme = "relife", lambda n: peers.relife_renewal(1.16, 2.0, 3.0, n)
        if "two" in name:
            label, scheme = (
                "Riemann–Stieltjes",
                lambda n: peers.riemann_stieltjes(baik_survival, 5, 10, n),
            )
        steps = 25, 50, 100, 200, 400, 800
        return (
            label,
            [seconds(lambda n=n: scheme(n), 0.3) for n in steps],
            [abs(scheme(n) / truth - 1) for n in steps],
        )
    label, run = "surpyval", lambda items: peers.surpyval_kijima(2, 2.5, 0.5, 5, items)
    if "two" in name:
        label, run = "Numba", thesis_simulation
    spread, counts = (
        float(jw.distribution(job.warranty, grid=12).claims_variance) ** 0.5,
        (10**4, 10**5, 10**6),
    )
    times = [seconds(lambda n=n: run(n), 0.3) for n in counts]
    return f"{label} (standard error)", times, [spread / truth / n**0.5 for n in counts]


def throughputs() -> tuple[float, float]:
    """Operations a second in a large matrix product, and bytes a second through a large sum."""
    square, long = jax.numpy.ones((2048, 2048)), jax.numpy.ones(50_000_000)
    product, total = jax.jit(lambda x: x @ x), jax.jit(lambda x: x.sum())
    return 2 * 2048**3 / seconds(lambda: product(square)), long.nbytes / seconds(
        lambda: total(long)
    )


def work(warranty: jw.Warranty, nodes: int) -> tuple[int, int, int]:
    """The largest table's entries, the operations in matrix products, and the least bytes moved."""
    process, chances = Process(warranty), jw.distribution(warranty, grid=12).probabilities
    sizes, entries = sizes_of(process, nodes), table_entries(process, nodes)
    passes = int(np.sum(1 - np.cumsum(chances) > max(negligible(nodes), 1e-7))) + 1
    states = sizes.positions * sizes.virtual_ages
    rows = states * sizes.gaps
    if convolves(process, nodes):
        entries = (sizes.first_gaps + 1) * nodes**2
        if process.axes == 1:
            read = entries + passes * nodes**2
            return entries, 2 * read, 8 * read
        products = 2 * entries * (sizes.first_gaps + 1 + 2 * passes * nodes)
        return entries, products, 8 * entries * (2 * passes + 2)
    if process.axes == 1:
        read = passes * states**2
        return entries, 2 * (rows * states + read), 8 * (2 * rows * sizes.positions + read)
    products = 2 * passes * rows * states * (rows + states) + 4 * rows**2 * sizes.gaps
    return entries, products, 8 * rows**2 * (passes + 2)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    operations, traffic = throughputs()
    print(f"{machine()}: {operations / 1e9:.0f} GFLOP/s, {traffic / 1e9:.0f} GB/s\n")
    print(
        "| job | nodes | table entries | error | time | memory | of matrix rate | of memory rate |"
    )
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    for (name, job), ax in zip(JOBS.items(), figure.subplots(2, 2).flat, strict=True):
        found = {nodes: measure(job.warranty, nodes) for nodes in GRIDS[name]}
        truth = found[GRIDS[name][-1]][0]
        errors = {nodes: abs(claims / truth - 1) for nodes, (claims, *_) in found.items()}
        for nodes, (_, time, memory) in found.items():
            entries, flops, moved = work(job.warranty, nodes)
            print(
                f"| {name} | {nodes} | {entries:,} "
                f"| {f'{errors[nodes]:.0e}' if errors[nodes] else ''} "
                f"| {duration(time)} | {memory / 1e6:.3g} MB "
                f"| {flops / time / operations:.0%} | {moved / time / traffic:.0%} |",
                flush=True,
            )
        shown = [nodes for nodes in GRIDS[name][:-1] if errors[nodes] > 1e-13]
        ax.loglog(
            [found[n][1] for n in shown], [errors[n] for n in shown], "o-", label="jaxwarranty"
        )
        label, times, peer_errors = peer_curve(name, job)
        ax.loglog(times, peer_errors, "s-", label=label)
        ax.set(xlabel="seconds", ylabel="relative error")
        ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)
        ax.set_title(name, pad=26)
    if sys.argv[1:]:
        figure.savefig(sys.argv[1], dpi=90)


if __name__ == "__main__":
    main()
