"""How many nodes a grid has in each direction, and whether it fits in memory.

The counts and their exponents are empirical: they grow with `nodes` so that no one direction's
error dominates. benchmarks/accuracy.py is their test, and benchmarks/speed.py their price.
"""

import math
from dataclasses import dataclass

import jax

from jaxwarranty.errors import InputError
from jaxwarranty.runtime.devices import memory_limit
from jaxwarranty.solvers.grid.process import Process

COARSER = {"one axis": 0.6, "several": 0.75}
"""The share of its nodes on which a result is checked. One axis can afford long strides."""

_MOST_CONVOLVED = 33
"""The renewal kernel's coefficients grow as the cube of the nodes; beyond this the chain serves."""

_MOST_WITH_EDGES = 92
"""The same on one axis where the density jumps, which the kernel resolves far better."""

_EVEN_GROWTH = 55
"""Beyond so many nodes, those of the gaps and virtual ages grow at half their rate."""

_MOST_FACTORS = 32
"""Gauss nodes over a factor. So many integrate a polynomial of degree 63, which is ample."""

_MOST_ENTRIES, _MOST_WORK = 40_000_000, {"one axis": 600_000_000, "several": 200_000_000}
"""Table entries at once, and in all: about a gigabyte, and up to a minute on two cores."""

_USUAL_SERVICES = 10
"""Stands for their number, which the structure does not tell, in the work of a solution."""

_TABLES_ALIVE = 5
"""An upper estimate of how many arrays of a table's size exist at once."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sizes:
    """Node counts on each axis: of positions, virtual ages, gaps, and gaps of a new item."""

    positions: int
    virtual_ages: int
    gaps: int
    first_gaps: int


def coarser(axes: int, nodes: int) -> int:
    """The grid that a result on `nodes` is compared with."""
    return max(round(COARSER["one axis" if axes == 1 else "several"] * nodes), 4)


def usual_error(nodes: int) -> float:
    """The relative error that so many nodes can be trusted to reach at best, without more evidence.

    It is 2e-6 at 12 nodes, and gains a digit with every four more.
    """
    return 60 * 10.0 ** -(4.5 + nodes / 4)


def rungs(axes: int) -> tuple[int, ...]:
    """Refinement climbs these. Each is `coarser` than the next, so none is solved twice."""
    if axes == 1:
        return 12, 20, 33, 55, 92, 153, 255, 425
    return 9, 12, 16, 21, 28, 37, 49, 65, 87, 116


def sizes_of(process: Process, nodes: int) -> Sizes:
    first = (3 if process.axes == 3 else 5) * nodes // 2 + 4
    # The finest grids are for steps along the position, which no other direction shares.
    other = nodes if nodes <= _EVEN_GROWTH else (nodes * _EVEN_GROWTH) ** 0.5
    if process.needs_virtual_age:
        return Sizes(nodes, round(1.1 * other**0.75), round(1.9 * other**0.6), first)
    gaps = 1.75 * other**0.75 if process.axes == 1 else 1.7 * nodes**0.67
    return Sizes(nodes, 1, round(gaps), first)


def service_sizes(nodes: int) -> Sizes:
    """Between two services, where an item has only a part of its failures."""
    gaps = round(2.1 * nodes**0.6)
    return Sizes(round(1.3 * nodes**0.75), round(1.1 * nodes**0.75), gaps, gaps)


def service_rate_nodes(nodes: int) -> int:
    """Over the usage rate, between two rates at which a service leaves the cover."""
    return 3 + nodes // 5


def delay_nodes(nodes: int) -> int:
    """Over the covers that repair time shortens."""
    return 2 * nodes // 3 + 2


def convolves(process: Process, nodes: int) -> bool:
    """Whether the renewal kernel serves."""
    if not process.is_plain_renewal:
        return False
    if nodes <= _MOST_CONVOLVED:
        return True
    return process.axes == 1 and nodes <= _MOST_WITH_EDGES and any(process.edges)


def slant_nodes(nodes: int) -> int:
    """Along a triangle's edge."""
    return 2 * (nodes // 2) + 4


def slanted_sizes(nodes: int) -> tuple[int, int, int]:
    """For replacement in a triangle: polynomials, values of the gap's share, and ages for each."""
    count = round(0.9 * nodes**1.2)
    return count, 5 * count // 2 + 4, 6 * count


def taper_nodes(nodes: int) -> int:
    """Over the scaled covers that make up a pro-rata cost."""
    return 2 * nodes // 3 + 1


def rate_nodes(nodes: int) -> int:
    """Over the usage rate, between two corners of the coverage."""
    return 2 * nodes + 4


def factor_count(nodes: int) -> int:
    """Over the factor on the hazard, and again over that on the scale."""
    return min(nodes // 2 + 1, _MOST_FACTORS)


def trait_count(process: Process, nodes: int) -> int:
    """At most so many combinations of traits are solved."""
    roles = {trait.acts_on for trait in process.warranty.lifetime.traits}
    rates = rate_nodes(nodes) * (1 + len(process.warranty.coverage.turning_rates()))
    return math.prod(rates if role == "usage" else factor_count(nodes) for role in roles)


def table_entries(process: Process, nodes: int) -> int:
    """The numbers in the largest arrays of one solution."""
    sizes = service_sizes(nodes) if process.warranty.maintenance else sizes_of(process, nodes)
    states = sizes.positions * sizes.virtual_ages
    rows = states * (sizes.gaps + 2)
    # There are fewer copies of the one axis's matrix than of a table.
    table = rows**process.axes if process.axes > 1 else states**2 // 2 + rows * sizes.positions
    table *= sizes.virtual_ages if process.couples_axes else 1
    return table * process.moves_count(slant_nodes(nodes))


def work(process: Process, nodes: int) -> int:
    """The table entries of all the terms that one solution takes in turn."""
    terms = 1 if process.renewing else process.boxes_count(slant_nodes(nodes))
    terms *= trait_count(process, nodes)
    if process.tapers:
        terms *= taper_nodes(nodes) + 1
    if process.warranty.repair_time:
        terms *= delay_nodes(nodes)
    if process.warranty.maintenance:
        terms *= _USUAL_SERVICES
    return terms * table_entries(process, nodes)


def is_affordable(process: Process, nodes: int) -> bool:
    """Whether refinement may go this far."""
    most = _MOST_WORK["one axis" if process.axes == 1 else "several"]
    return table_entries(process, nodes) <= _MOST_ENTRIES and work(process, nodes) <= most


def bytes_needed(process: Process, nodes: int) -> int:
    """An upper estimate of the working memory of one solution, without gradients."""
    size = jax.dtypes.canonicalize_dtype(float).itemsize
    return _TABLES_ALIVE * size * table_entries(process, nodes)


def check_memory(process: Process, nodes: int) -> None:
    needed, limit = bytes_needed(process, nodes), memory_limit()
    if needed > limit:
        fits = max((n for n in rungs(process.axes) if bytes_needed(process, n) <= limit), default=5)
        raise InputError(
            f"a grid of {nodes} nodes needs about {needed / 1e9:,.0f} GB but the device has "
            f"{limit / 1e9:,.0f} GB; use at most {fits} nodes, or give a tolerance instead"
        )
