"""A kernel whose compilation waits on an event stands for one that takes long."""

import gc
import signal
import threading
import time

import numba
import pytest
from numba.extending import overload

from cvarlp import Interrupted, SolveError
from cvarlp.support._jit import kernel
from cvarlp.support._task import Task


@pytest.fixture
def slow_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def make(while_compiling):
        def helper(x):
            return x

        @overload(helper)
        def _(x):
            while_compiling()
            return lambda x: x

        return kernel(lambda x: 2 * helper(x))

    return make


@pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs a signal for one thread")
@pytest.mark.parametrize("on_workers", [False, True])
def test_ctrl_c_does_not_wait_for_the_compiler(slow_kernel, on_workers):
    answered, compilers = threading.Event(), []

    def press():
        if not compilers:
            compilers.append(threading.current_thread())
            time.sleep(0.1)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            answered.wait(60)

    double, usual = slow_kernel(press), signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(Interrupted, match="while compiling") as caught, Task(threads=2) as task, task.guard():
            task.map(double, range(9)) if on_workers else double(1)
        assert compilers[0].is_alive() and caught.value.solution is None
    finally:
        answered.set()
        signal.signal(signal.SIGINT, usual)
    compilers[0].join()
    assert double(4) == 8


def test_a_kernel_that_is_needed_after_ctrl_c_is_compiled(slow_kernel):
    double = slow_kernel(lambda: time.sleep(0.1))
    with Task() as task:
        with task.guard():
            raise KeyboardInterrupt
        assert task.map(double, [4]) == [8]


def test_a_time_limit_says_what_went_on_compiling(slow_kernel):
    double = slow_kernel(lambda: time.sleep(0.1))
    for message in r"\d s went on compiling.*cvarlp warmup", "ran out; raise it":
        with Task(0.05) as task, task.guard():
            double(1)
            time.sleep(0.06)
            task.check()
        with pytest.raises(SolveError, match=message):
            task.finish(None)


@pytest.mark.parametrize("before", [(700, 10, 10), (0, 10, 10)])
@pytest.mark.parametrize("meanwhile", [None, (1234, 5, 10)])
def test_garbage_collection_stays_as_the_program_set_it(slow_kernel, before, meanwhile):
    seen, usual = set(), gc.get_threshold()

    def look():
        seen.add(gc.isenabled() and gc.get_threshold()[0] > 0)
        if meanwhile:
            gc.set_threshold(*meanwhile)

    try:
        gc.set_threshold(*before)
        assert slow_kernel(look)(1) == 2
        assert gc.get_threshold()[:2] == (meanwhile or before)[:2]
        assert meanwhile or seen == {before[0] > 0}
    finally:
        gc.set_threshold(*usual)
