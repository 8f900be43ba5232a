"""Settings shared by the tests and the docstring examples. CONTRIBUTING.md explains the tiers."""

import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from typing import NamedTuple
from unittest import mock

import jax
import pytest

import jaxwarranty as jw
from jaxwarranty.cli.main import main
from jaxwarranty.runtime import compile_cache

# Most test programs run once, so compiling them costs more than running them.
CHEAP_COMPILING = (
    "--xla_backend_optimization_level=0",
    "--xla_cpu_use_fusion_emitters=false",
    "--xla_cpu_parallel_codegen_split_count=1",  # the workers already use every core
)
# Linux allows a process 65,530 memory maps, and one test's programs may take thousands.
MOST_MEMORY_MAPS = 52_000


def known_to_xla(flags):
    """XLA ends a process that passes it an unknown flag, so another process tries them."""
    trial = subprocess.run(
        [sys.executable, "-c", "from jaxlib import xla_client; xla_client.CompileOptions()"],
        env=os.environ | {"XLA_FLAGS": " ".join(flags)},
        capture_output=True,
        text=True,
    )
    return [flag for flag in flags if flag not in trial.stderr]


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also the slow tests, as CI does")
    parser.addoption(
        "--exhaustive", action="store_true", help="the slow tests, every combination and table row"
    )


def pytest_configure(config):
    if "--xla_backend_optimization_level" not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = " ".join([*known_to_xla(CHEAP_COMPILING), flags]).strip()
    if not hasattr(config, "workerinput"):
        # The workers share one fresh cache, which also keeps them out of the user's own.
        folder = os.environ["JAXWARRANTY_CACHE"] = tempfile.mkdtemp(prefix="jaxwarranty-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if not jax.config.jax_compilation_cache_dir:  # JAX_COMPILATION_CACHE_DIR keeps one between runs
        jax.config.update("jax_compilation_cache_dir", f"{os.environ['JAXWARRANTY_CACHE']}/jax")
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_enable_x64", True)
    # Tracing makes millions of small objects; at Python's threshold, collecting took 6% of a run.
    gc.set_threshold(50_000)


def pytest_collection_modifyitems(config, items):
    if config.option.exhaustive:
        return
    left_out = {"exhaustive"} if config.option.slow else {"exhaustive", "slow"}
    dropped = {item for item in items if left_out & {mark.name for mark in item.iter_markers()}}
    config.hook.pytest_deselected(items=list(dropped))
    items[:] = [item for item in items if item not in dropped]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item):
    """As a hook, so that it also covers the fixtures that a test sets up."""
    if not item.get_closest_marker("compute_bound"):
        return (yield)
    with mock.patch.dict(compile_cache.quick_options(), xla_backend_optimization_level=2):
        return (yield)


@pytest.fixture(autouse=True)
def _room_for_programs():
    with suppress(OSError), open("/proc/self/maps", "rb") as maps:
        if maps.read().count(b"\n") > MOST_MEMORY_MAPS:
            jax.clear_caches()
            gc.collect()


@pytest.fixture(autouse=True)
def _stored_programs_stay_off_after_a_command():
    yield
    compile_cache._folder = None


@pytest.fixture(autouse=True)
def _docstring_names(doctest_namespace):
    doctest_namespace.update(jw=jw, jax=jax)


class Run(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs the command line in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
