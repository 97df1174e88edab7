"""The lean compiler against Numba's own, and against Python."""

import itertools
import subprocess
import sys
from typing import NamedTuple

import numba
import numpy as np
import pytest
from numba.core import event

from cvarlp.support import _jit, _pipeline
from cvarlp.support._jit import inlined, inner, kernel, loop, merged, shared, unsigned

pytestmark = pytest.mark.skipif("pipeline_class" not in _jit._OPTIONS, reason="this Numba compiles in its own way")


class Halves(NamedTuple):
    left: np.ndarray
    right: np.ndarray


@pytest.fixture(autouse=True)
def empty_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))


def with_every_kind_of_helper():
    halves = inlined(lambda x: Halves(x[: len(x) // 2], x[len(x) // 2 :]))
    double = shared(lambda x: 2 * x)
    item = inner(lambda x, i: double(x[i]))
    ends = merged(lambda x, i: item(x, 0) + item(x, i))

    def function(x):
        return ends(halves(x).left, -1) - item(halves(x).right, len(x) // 4)

    return function, item


def lowerings(work):
    """The passes that translated this file's functions."""
    with event.install_recorder("numba:run_pass") as passes:
        work()
    names = {
        happening.data["name"].split()[0] for _, happening in passes.buffer if happening.data["module"] == __name__
    }
    return {name for name in names if name.endswith("_lowering")}


@pytest.mark.parametrize("decorator", [kernel, loop])
def test_helpers_are_compiled_leanly_and_once(decorator):
    (function, item), x = with_every_kind_of_helper(), np.arange(8.0) ** 2
    compiled, references = decorator(function), sys.getrefcount(x)
    assert lowerings(lambda: compiled(x)) == {"cvarlp_lowering"}
    assert [compiled(x) for _ in range(9)] == [2 * (0 + 9 - 36)] * 9
    assert len(item.signatures) == 1 and sys.getrefcount(x) == references


@pytest.mark.parametrize("kind", [np.float64, np.float32, np.uint32, np.bool_])
def test_items_are_read_and_written_as_in_python(kind):
    def shuffle(x, places, small):
        for i in places:
            x[i], x[unsigned(small)] = x[small], x[i]
            x[-1] = x[0]
            x[1] = i > 0

    compiled, places = loop(shuffle), np.random.default_rng(0).integers(-7, 7, 30).astype(np.int32)
    for step in 1, 2:
        ours, pythons = (np.arange(14) % 3).astype(kind), (np.arange(14) % 3).astype(kind)
        compiled(ours[::step], places, np.uint8(3))
        shuffle(pythons[::step], places, np.uint8(3))
        assert ours.tolist() == pythons.tolist()


def test_bounds_are_checked_when_asked():
    with pytest.raises(IndexError):
        loop(lambda x: x[len(x)], boundscheck=True)(np.zeros(3))


def test_min_and_max_are_numbas():
    def extremes(a, b, n):
        return min(a, b), max(a, b), min(a, n, b), max(n, 0), max(unsigned(abs(n)), 1), min(np.float32(a), 1), max(a, 0)

    ours, numbas = loop(extremes), numba.njit(extremes)
    assert lowerings(lambda: ours(0.0, 0.0, 0)) == {"cvarlp_lowering"}
    numbers = np.nan, -np.inf, -0.0, 0.0, 2.5
    for case in itertools.product(numbers, numbers, (-3, 2**60 + 1)):
        assert repr(ours(*case)) == repr(numbas(*case))


def test_numba_compiles_what_needs_a_dropped_pass():
    item = inner(lambda x, i: x[i])
    square = kernel(lambda x: item(x, (lambda i: i + 1)(1)) ** 2)
    assert lowerings(lambda: square((1.0, 2.0, 3.0))) == {"cvarlp_lowering", "native_lowering"}
    assert square((1.0, 2.0, 3.0)) == 9


def test_numba_takes_over_when_a_private_name_fails(monkeypatch):
    monkeypatch.setattr(_pipeline._Kernel, "_optimize_functions", lambda self, _: self.gone)
    assert kernel(with_every_kind_of_helper()[0])(np.arange(8.0) ** 2) == -54


def test_numba_takes_over_when_a_private_name_cannot_be_imported():
    script = """
import sys, numba.cpython.slicing as slicing
fix_index = slicing.fix_index
del slicing.fix_index
from cvarlp.support._jit import loop
slicing.fix_index = fix_index
print(loop(lambda x: 2 * x)(4), "cvarlp.support._pipeline" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["8", "False"]


def test_a_fault_in_a_kernel_is_reported():
    with pytest.raises(numba.TypingError, match="no_such"):
        loop(lambda x: x.no_such)(1.0)


def test_a_helper_keeps_its_order_of_sums_whoever_calls_it_first():
    lost = inner(lambda x: (x + 1e20) - 1e20)
    loop(lambda x: lost(x), fastmath=True)(1.0)
    assert loop(lambda x: lost(x))(1.0) == 0


def test_an_inner_loop_is_optimised_apart_whoever_calls_it_first():
    """Pasted into a large caller, a loop with a branch is no longer vectorised."""
    item = inner(lambda x: x[0])
    first = merged(lambda x: item(x))
    assert loop(lambda x: first(x))(np.ones(1)) == 1
    assert [compiled.fndesc.inline for compiled in (*first.overloads.values(), *item.overloads.values())] == [
        True,
        False,
    ]
