"""Importing a module again makes new kernels, which go to the disk as those of a new process do."""

import importlib
import sys

import numba
import pytest

HELPER = """
from cvarlp.support._jit import shared
STEP = 1.0

@shared
def advance(x):
    return x + STEP
"""
KERNEL = """
from cached.helper import advance
from cvarlp.support._jit import kernel

@kernel
def twice(x):
    return 2 * advance(x)
"""


@pytest.fixture
def package(tmp_path, monkeypatch):
    (folder := tmp_path / "cached").mkdir()
    for name, text in ("__init__", ""), ("helper", HELPER), ("main", KERNEL):
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    assert run() == (8, "compiled")
    return folder


def run(argument=3.0):
    twice = importlib.import_module("cached.main").twice
    result = twice(argument)
    for name in "cached", "cached.helper", "cached.main":
        del sys.modules[name]
    return result, "loaded" if twice.stats.cache_hits else "compiled"


def zeroed_in_the_code(data):
    at = max(data.find(b"\x7fELF"), 0) + 16
    return data[:at] + bytes(200) + data[at + 200 :]


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:100], lambda data: data[::-1], zeroed_in_the_code]
)
def test_a_damaged_file_is_rebuilt(package, ending, damage):
    (path,) = package.glob(f"__pycache__/*.{ending}")
    path.write_bytes(damage(path.read_bytes()))
    assert [run(), run()] == [(8, "compiled"), (8, "loaded")]


def test_code_for_other_arguments_is_not_run(package):
    run(3)
    for_floats, for_integers = sorted(package.glob("__pycache__/*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert run(3.5) == (9, "compiled")


@pytest.mark.parametrize(("old", "new", "result"), [("1.0", "2.0", 10), ("x + STEP", "x - STEP", 4)])
def test_a_change_in_another_file_is_noticed(package, old, new, result):
    (package / "helper.py").write_text(HELPER.replace(old, new))
    assert [run(), run()] == [(result, "compiled"), (result, "loaded")]


def test_a_cache_that_cannot_be_written_is_done_without(package):
    (path,) = package.glob("__pycache__/*.nbc")
    path.unlink()
    path.mkdir()
    assert [run(), run()] == [(8, "compiled")] * 2


def test_a_numba_whose_cache_has_changed_runs_without_one(package, monkeypatch):
    monkeypatch.delattr("numba.core.caching.FunctionCache")
    monkeypatch.delitem(sys.modules, "cvarlp.support._cache")
    assert [run(), run()] == [(8, "compiled")] * 2


def test_a_change_in_an_intrinsic_is_noticed(package):
    helper = """
from numba.extending import intrinsic

@intrinsic
def advance(_, x):
    return x(x), lambda context, builder, signature, values: builder.fadd(values[0], values[0])
"""
    for text, result in (helper, 12), (helper.replace("fadd", "fmul"), 18):
        (package / "helper.py").write_text(text)
        assert run() == (result, "compiled")
