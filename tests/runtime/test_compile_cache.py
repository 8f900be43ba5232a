"""Stored programs are never stale, and their folder heals and stays within its limit."""

import functools
import os
import subprocess
import sys
import types

import jax
import pytest

import jaxwarranty as jw
from jaxwarranty.model.part import per_axis
from jaxwarranty.runtime import cache_folder, compile_cache, memory_maps, program_key, source


def key(*parts):
    return program_key.program_key(per_axis, jax.tree.structure(parts))


def test_the_key_follows_the_structure_and_not_the_numbers():
    assert key(jw.Weibull(1, 2)) == key(jw.Weibull(3, 4))
    covers = jw.Interval(1), jw.Interval(1, max_claims=2), jw.Interval(1, max_claims=3)
    keys = [key(part) for part in (*covers, jw.Weibull(1, 2), jw.Gamma(1, 2))]
    with jax.default_matmul_precision("bfloat16"):
        keys.append(key(jw.Weibull(1, 2)))
    assert len(set(keys) - {None}) == len(keys)


def test_the_key_covers_source_at_any_depth(tmp_path):
    (tmp_path / "a" / "b").mkdir(parents=True)
    digests = set()
    for text in ("x = 1", "x = 2"):
        (tmp_path / "a" / "b" / "c.py").write_text(text)
        digests.add(program_key.source_digest(tmp_path))
    assert len(digests) == 2
    assert (source.SOURCE / "solvers" / "solve.py").exists()


@pytest.mark.parametrize("changed", ["jax", "jaxlib", "numpy"])
def test_the_key_covers_the_libraries(changed, monkeypatch):
    monkeypatch.setattr(program_key, "_installation", program_key._installation.__wrapped__)
    before, version = key(), program_key.version
    monkeypatch.setattr(
        program_key, "version", lambda name: version(name) + "1" * (name == changed)
    )
    assert key() != before


def test_a_users_own_code_has_no_key():
    class Weibull(jw.Weibull):
        __module__, __qualname__ = jw.Weibull.__module__, "Weibull"

    def wrapper(age):
        return -age

    wrapper.__module__, wrapper.__qualname__ = per_axis.__module__, per_axis.__qualname__

    assert key(jw.Warranty(Weibull(1, 2), jw.Interval(1))) is None
    for function in (lambda age: -age, wrapper, functools.partial(wrapper), jax.numpy.negative):
        assert key(jw.CustomLifetime(function, {})) is None
    assert program_key.program_key(key) is None


def test_an_edited_class_is_not_answered_from_the_store(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "_folder", tmp_path)
    survival = compile_cache.kept(jw.Weibull.survival)

    def edited(factor):
        class Mine(jw.Weibull):
            def log_survival(self, age):
                return -factor * age

        return Mine(1, 1)

    assert survival(edited(2), 1.0) == pytest.approx(survival(edited(1), 1.0) ** 2)
    assert not list(tmp_path.iterdir())
    survival(jw.Weibull(1, 1), 1.0)
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("upgraded", ["before the call", "while it is traced"])
def test_nothing_is_stored_once_the_source_has_changed(tmp_path, monkeypatch, upgraded):
    (cache := tmp_path / "cache").mkdir()
    (module := tmp_path / "module.py").write_text("x = 1")
    monkeypatch.setattr(source, "SOURCE", tmp_path)
    monkeypatch.setattr(source, "_AT_IMPORT", source._state())
    monkeypatch.setattr(program_key, "_installation", lambda: ())
    monkeypatch.setattr(compile_cache, "_folder", cache)
    assert key() is not None

    def upgrade():
        module.write_text("x = 22")
        return 1

    if upgraded == "before the call":
        upgrade()
        assert compile_cache.kept(jw.Weibull.survival)(jw.Weibull(1, 1), 0.0) == 1
    assert compile_cache.stored_value(upgrade) == 1
    assert (key(), list(cache.iterdir())) == (None, [])


def test_an_entry_under_anothers_name_is_not_trusted(tmp_path):
    cache_folder.write_entry(tmp_path / "a", b"program")
    assert cache_folder.read_entry((tmp_path / "a").rename(tmp_path / "b")) is None


def test_a_program_runs_unstored_if_jax_has_lost_a_private_name(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "_folder", tmp_path)
    monkeypatch.setitem(sys.modules, "jax._src.config", types.ModuleType("changed"))
    assert compile_cache.kept(jw.Gamma.cumulative_hazard)(jw.Gamma(1, 1), 2.0) == pytest.approx(2)
    assert not list(tmp_path.iterdir())


def test_trimming_drops_the_longest_unused_and_spares_other_files(tmp_path):
    (tmp_path / "jax").mkdir()
    names = "notes.txt", "a" * 64, "b" * 64 + ".77", "jax/jit_f-1-cache", "jax/jit_g-2-cache"
    for age, name in enumerate(names):
        cache_folder.write_entry(tmp_path / name, bytes(68))  # 100 bytes with its digest
        os.utime(tmp_path / name, (age, age))
    assert cache_folder.read_entry(tmp_path / names[1]) == bytes(68)
    cache_folder.trim(tmp_path, 250)
    assert [(tmp_path / name).exists() for name in names] == [True, True, False, False, True]


HEALING = """
import pathlib, sys, warnings, jax
from jaxwarranty.runtime import cache_folder, compile_cache

cache_folder.trim.__defaults__ = (0,)
compile_cache.keep_compiled_code()
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
hits = []
jax.monitoring.register_event_listener(lambda name, **_: hits.append(name.endswith("cache_hits")))

def run():
    jax.clear_caches()
    hits.clear()
    assert jax.jit(lambda x: 2 * x)(3.0) == 6
    return any(hits)

assert (run(), run()) == (False, True)
for damage in (lambda content: content[:50], lambda content: b"", lambda content: content[::-1]):
    for path in pathlib.Path(sys.argv[1]).glob("jax/*-cache"):
        path.write_bytes(damage(path.read_bytes()))
    assert (run(), run()) == (False, True)
warnings.warn("another matter")
"""


def test_a_damaged_entry_of_jax_heals_and_the_limit_holds_at_exit(tmp_path):
    environment = os.environ | {"JAXWARRANTY_CACHE": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    command = sys.executable, "-c", HEALING, tmp_path
    run = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    assert ("another matter" in run.stderr, "Error reading" in run.stderr) == (True, False)
    assert not list(tmp_path.glob("jax/*"))


@pytest.mark.skipif(not memory_maps.in_use(), reason="only Linux lists its memory maps")
def test_programs_are_forgotten_before_the_memory_maps_run_out(tmp_path):
    script = """
import jaxwarranty as jw
from jaxwarranty.model.part import is_valid
from jaxwarranty.runtime import compile_cache, memory_maps

check = compile_cache.kept(is_valid)
for stored in (False, True):
    if stored:
        jw.keep_compiled_code(".")
    check(jw.Interval(1.0))
    start, used = memory_maps.in_use(), []
    memory_maps._allowed = lambda: (start + 40) / memory_maps._FULL
    for kind in range(1, 61):  # each is a program of its own, of two maps or more
        assert check(jw.Interval(1.0, max_claims=kind))
        used.append(memory_maps.in_use() - start)
    assert sum(max(b - a, 0) for a, b in zip(used, used[1:])) > 100 > max(used), used
"""
    run = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr


def test_a_folder_that_cannot_be_written_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(jw.InputError, match="cannot keep programs in"):
        jw.keep_compiled_code(tmp_path / "file")


STUDY = """
data = { file = "claims.csv" }
coverage = { type = "interval", age = 9 }
lifetime = { type = "weibull" }
"""


def test_a_fit_is_stored_for_its_rows_and_its_model(tmp_path, monkeypatch):
    (folder := tmp_path / "cache").mkdir()
    monkeypatch.setattr(compile_cache, "_folder", folder)
    module, calls = sys.modules[jw.fit.__module__], []
    monkeypatch.setattr(module, "fit", lambda *x, fit=jw.fit, **y: calls.append(1) or fit(*x, **y))

    def fitted(last_age, study=STUDY):
        (tmp_path / "claims.csv").write_text(f"age,failed\n1,1\n2,1\n4,1\n{last_age},0\n")
        (tmp_path / "study.toml").write_text(study)
        found = jw.read_study(tmp_path / "study.toml")
        return found.warranty.lifetime, found.fit.intervals(), found.warnings

    first = fitted(5)
    assert (fitted(5), len(calls)) == (first, 1)
    assert fitted(6) != first
    assert fitted(5, STUDY.replace('"weibull"', '"weibull", shape = 1'))[0].shape == 1
    for entry in folder.iterdir():
        entry.write_bytes(entry.read_bytes()[:-1])
    assert (fitted(5), len(calls)) == (first, 4)


def test_a_value_that_rests_on_a_users_own_class_is_not_stored(tmp_path, monkeypatch):
    class Mine(jw.Weibull):
        pass

    monkeypatch.setattr(compile_cache, "_folder", tmp_path)
    inputs = jax.tree.structure(Mine(1, 2))
    assert [compile_cache.stored_value(lambda x=x: x, inputs) for x in (1, 2)] == [1, 2]


CAPPED = """
import jaxwarranty as jw

jw.keep_compiled_code()
warranty = jw.Warranty(jw.Weibull(1, 2), jw.Interval(1), jw.Minimal())
goal = {"objective": "coverage.age", "maximize": True, "constraints": {"claims": (None, 4)}}
print(jw.optimize(warranty, {"coverage.age": (1, 9)}, **goal).objective)
"""


@pytest.mark.slow
def test_a_stored_program_that_solves_a_linear_system_runs_in_a_new_process(tmp_path):
    """Nothing there has linked LAPACK, which the step under a constraint calls."""
    environment = os.environ | {"JAXWARRANTY_CACHE": str(tmp_path)}
    for _ in range(2):
        age = subprocess.check_output([sys.executable, "-c", CAPPED], env=environment)
        assert float(age) == pytest.approx(2, rel=1e-3)
