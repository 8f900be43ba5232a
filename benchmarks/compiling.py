"""What the quick compiler options save in compiling, and cost in running, in CPU time."""

import time

import jax

import jaxwarranty as jw
from jaxwarranty.runtime.compile_cache import compiling_afresh, quick_options

WARM_RUNS = 20


def cpu_seconds(function, *arguments):
    start = time.process_time()
    result = function(*arguments)
    return time.process_time() - start, result


def measure(lowered, warranty, options):
    """Seconds to compile, and the least for a run."""
    compiling, program = cpu_seconds(lowered.compile, options or None)
    runs = [cpu_seconds(lambda: jax.block_until_ready(program(warranty))) for _ in range(WARM_RUNS)]
    return compiling, min(seconds for seconds, _ in runs)


def main():
    jax.config.update("jax_enable_x64", True)
    life = jw.Joint(jw.Weibull(2, 1.4), jw.Weibull(1.75, 1.5), jw.GumbelBarnett(0.7))
    warranty = jw.Warranty(life, jw.Rectangle(5, 6), jw.Kijima2((0.5, 0.5)))
    lowered = jax.jit(lambda w: jw.solve(w, grid=12).cost).lower(warranty)
    with compiling_afresh():
        plain, quick = (measure(lowered, warranty, options) for options in ({}, quick_options()))
    print(f"JAX {jax.__version__}, two-axis Kijima II on 12 nodes, with {quick_options()}")
    for name, before, after in zip(("compiling", "running"), plain, quick, strict=True):
        print(f"{name}: {before:.3g} s by default, {after:.3g} s with them: {after / before:.2f}×")


if __name__ == "__main__":
    main()
