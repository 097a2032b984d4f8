"""Compiled programs kept between processes. Emptying `LOADED` stands for a new process."""

import os
import time
from contextlib import nullcontext

import jax
import numpy as np
import pytest

import vbmix
from tests.tables import KEY
from vbmix.core.runtime import compile_cache, jit, sources
from vbmix.core.runtime.jit import quick_jit

TRACES, BEGAN = [], time.time()


def _draw(key, scale):
    TRACES.append(1)
    # New to JAX's own cache, since a program that comes from there cannot be stored again.
    scale = jax.numpy.maximum(scale, -BEGAN)
    return scale * jax.random.normal(key, (3,)) * np.arange(1.0, 4.0)


def anew(folder):
    """The result in a new process, and whether it had to be traced."""
    compile_cache.LOADED.clear()
    before = len(TRACES)

    def fresh(key, scale):  # JAX remembers the traces of each function object
        return _draw(key, scale)

    with vbmix.keep_programs(folder):
        return np.asarray(quick_jit(fresh)(KEY, np.float64(2))), len(TRACES) > before


def test_a_kept_program_is_not_traced_again_and_a_damaged_one_is(tmp_path):
    first, traced = anew(tmp_path)
    assert traced and np.allclose(first, _draw(KEY, 2))
    again, traced = anew(tmp_path)
    assert not traced and np.array_equal(again, first)
    (file,) = tmp_path.iterdir()
    file.write_bytes(file.read_bytes()[:-1] + b"?")
    again, traced = anew(tmp_path)
    assert traced and np.array_equal(again, first)


def test_a_flag_that_changes_the_draws_gets_its_own_program(tmp_path):
    usual = anew(tmp_path)[0]
    with jax.threefry_partitionable(False):
        other = anew(tmp_path)[0]
        np.testing.assert_allclose(other, _draw(KEY, 2))
    assert not np.allclose(usual, other)


def test_another_processor_gets_its_own_program(tmp_path, monkeypatch):
    anew(tmp_path)
    monkeypatch.setattr(compile_cache, "_processor", lambda: ["another"])
    monkeypatch.setattr(compile_cache, "_environment", compile_cache._environment.__wrapped__)
    assert anew(tmp_path)[1]


@pytest.mark.parametrize("where", ["open", "file", "off"])
def test_a_folder_that_will_not_do_costs_only_time(where, tmp_path):
    folder = tmp_path / "kept"
    if where == "open":
        anew(folder)
        folder.chmod(0o777)
    elif where == "file":
        folder.touch()
    with pytest.warns(match="others can write") if where == "open" else nullcontext():
        found, traced = anew(where != "off" and folder)
    assert traced and np.allclose(found, _draw(KEY, 2))


def test_a_program_that_will_not_run_is_compiled_again(tmp_path, monkeypatch):
    monkeypatch.setattr(compile_cache, "_read", lambda *_: lambda *arguments: 1 / 0)
    np.testing.assert_allclose(anew(tmp_path)[0], _draw(KEY, 2))


def test_turning_it_off_holds_for_the_estimators_inside(tmp_path, monkeypatch):
    monkeypatch.setenv("VBMIX_CACHE_DIR", str(tmp_path / "kept"))
    monkeypatch.setattr(compile_cache, "_jax_keeps_them", lambda: False)
    with vbmix.keep_programs(False):
        anew(True)
    assert not (tmp_path / "kept").exists()
    anew(True)
    assert len(list((tmp_path / "kept").iterdir())) == 1


def test_the_least_recently_used_make_room_and_other_files_stay(tmp_path, monkeypatch):
    monkeypatch.setenv("VBMIX_CACHE_MB", "0.0025")
    (tmp_path / "notes.txt").write_bytes(bytes(5000))
    old, unused, new = (letter * 64 for letter in "abc")
    for age, name in enumerate([old, unused]):
        compile_cache._write_file(tmp_path, name, bytes(1000))
        os.utime(tmp_path / name, (age, age))
    assert compile_cache._read_file(tmp_path, old) == bytes(1000)
    compile_cache._write_file(tmp_path, new, bytes(1000))
    assert {path.name for path in tmp_path.iterdir()} == {old, new, "notes.txt"}


def test_code_that_was_upgraded_after_the_import_keeps_and_loads_nothing(tmp_path, monkeypatch):
    anew(tmp_path)
    (file,) = tmp_path.iterdir()
    path, changed, size = sources.AT_IMPORT[-1]
    assert "student" in path.parts
    with monkeypatch.context() as patch:
        patch.setattr(sources, "AT_IMPORT", [*sources.AT_IMPORT[:-1], (path, changed - 1, size)])
        assert anew(tmp_path)[1]
    monkeypatch.setattr(np, "__version__", "1.0")
    assert anew(tmp_path)[1] and list(tmp_path.iterdir()) == [file]


def test_making_room_drops_our_programs_and_no_one_elses(monkeypatch):
    traces = []

    def counted(name):
        return lambda x: traces.append(name) or x + 1

    ours, theirs = jit.quick_jit(counted("ours")), jax.jit(counted("theirs"))
    ours(1.0), theirs(1.0)
    with monkeypatch.context() as patch:
        patch.setattr(jit, "_OURS", jit._OURS[-2:])  # the other tests' programs are dear
        patch.setattr(jit, "_is_short_of_mappings", lambda: True)
        ours(1.0), theirs(1.0)
    assert traces == ["ours", "theirs", "ours"]
