"""Settings shared by the tests and the docstring examples."""

import os
import shutil
import tempfile
from contextlib import suppress

# Compilation takes most of the tests' time. These flags halve it, and all test
# processes share one fresh cache, which also keeps them out of the user's own.
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
)
_OWNS_CACHE = "PYTEST_XDIST_WORKER" not in os.environ
if _OWNS_CACHE:
    os.environ["JAXWARRANTY_CACHE"] = tempfile.mkdtemp(prefix="jaxwarranty-tests-")

import jax  # noqa: E402
import pytest  # noqa: E402

import jaxwarranty as jw  # noqa: E402

jax.config.update("jax_enable_x64", True)
if not jax.config.jax_compilation_cache_dir:  # JAX_COMPILATION_CACHE_DIR keeps one between runs
    jax.config.update("jax_compilation_cache_dir", f"{os.environ['JAXWARRANTY_CACHE']}/jax")
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.3)


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also the slow tests, as CI does")
    parser.addoption(
        "--exhaustive", action="store_true", help="the slow tests, every combination and table row"
    )


def pytest_collection_modifyitems(config, items):
    if config.option.exhaustive:
        return
    left_out = {"exhaustive"} if config.option.slow else {"exhaustive", "slow"}
    dropped = {item for item in items if left_out & {mark.name for mark in item.iter_markers()}}
    config.hook.pytest_deselected(items=list(dropped))
    items[:] = [item for item in items if item not in dropped]


def pytest_unconfigure():
    if _OWNS_CACHE:
        shutil.rmtree(os.environ["JAXWARRANTY_CACHE"], ignore_errors=True)


@pytest.fixture(autouse=True)
def _room_for_programs():
    """Linux allows a process 65,530 memory maps, and a compiled program may take hundreds."""
    with suppress(OSError), open("/proc/self/maps") as maps:
        if sum(1 for _ in maps) > 52_000:
            jax.clear_caches()


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jw=jw, jax=jax)
