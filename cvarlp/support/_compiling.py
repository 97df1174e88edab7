"""Waiting for the compiler, in a way that Ctrl-C can end and that a time limit can account for.

Numba cannot be interrupted safely on the thread that takes Ctrl-C: LLVM calls back into Python, and an exception is
lost there. So each compilation has a thread of its own, and its caller only waits.
"""

import gc
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from numba.core import event

from cvarlp.support._errors import Interrupted

_POLL = 0.05  # Seconds.
_NEW_OBJECTS = 300_000  # Between garbage collections, while a kernel compiles.
_spent = 0.0
_since: float | None = None


class Abandoned(Interrupted):
    """Ctrl-C while a kernel was compiling. It ends the whole call, since a result would need more kernels."""


@dataclass
class Presses:
    """How often Ctrl-C has been pressed in a call, and whether one of its workers has given up waiting for a kernel."""

    count: int = 0
    abandoned: bool = False


# On a worker's thread, those of the call that it works for.
presses: ContextVar[Presses] = ContextVar("presses")


def seconds_compiling() -> float:
    """A clock that runs only while a kernel compiles."""
    since = _since
    return _spent + (0.0 if since is None else time.monotonic() - since)


def compile_aside(compile_: Callable[[Any], Any], signature: Any) -> Any:
    """Compile a kernel, or load it from the cache, on another thread.

    A Ctrl-C that came before does not count, since the kernel may be needed to hand over the result so far.
    """
    if isinstance(threading.current_thread(), _Compiler):
        return compile_(signature)
    compiler, pressed = _Compiler(lambda: compile_(signature)), presses.get(Presses())
    before = pressed.count
    try:
        if pressed.abandoned:
            raise KeyboardInterrupt
        compiler.start()
        while wait([compiler.outcome], _POLL).not_done:
            if pressed.count > before:
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        compiler.abandoned = pressed.abandoned = True
        raise Abandoned("interrupted while compiling; the kernels that were finished are kept") from None
    return compiler.outcome.result()


class _Compiler(threading.Thread):
    """One compilation. Once it is `abandoned`, it ends before Numba's next pass."""

    def __init__(self, work: Callable[[], Any]) -> None:
        super().__init__(name="cvarlp compiler")
        self.work, self.abandoned, self.depth = work, False, 0
        self.outcome: Future[Any] = Future()
        self.while_compiling = ExitStack()

    def run(self) -> None:
        try:
            self.outcome.set_result(self.work())
        except BaseException as error:
            self.outcome.set_exception(error)


class _Watcher(event.Listener):
    """Follows the compilations on our own threads. Numba runs one at a time, and none for a cached kernel."""

    def on_start(self, happening: Any) -> None:
        if not isinstance(compiler := threading.current_thread(), _Compiler):
            return
        if happening.kind == "numba:compile":
            compiler.depth += 1
            if compiler.depth == 1:
                compiler.while_compiling.enter_context(_clock_running())
                compiler.while_compiling.enter_context(_collecting_seldom())
        elif compiler.abandoned:
            raise KeyboardInterrupt

    def on_end(self, happening: Any) -> None:
        if isinstance(compiler := threading.current_thread(), _Compiler) and happening.kind == "numba:compile":
            compiler.depth -= 1
            if not compiler.depth:
                compiler.while_compiling.close()


@contextmanager
def _clock_running() -> Iterator[None]:
    global _spent, _since
    _since = time.monotonic()
    try:
        yield
    finally:
        _spent, _since = seconds_compiling(), None


@contextmanager
def _collecting_seldom() -> Iterator[None]:
    """Let more objects gather between garbage collections, which saves a tenth of the time to compile.

    The threshold belongs to the whole process. So collection never stops, and a setting made meanwhile is kept.
    """
    usual = gc.get_threshold()
    raised = usual[0] and max(usual[0], _NEW_OBJECTS), *usual[1:]  # A threshold of 0 means never.
    gc.set_threshold(*raised)
    try:
        yield
    finally:
        if gc.get_threshold() == raised:
            gc.set_threshold(*usual)


event.register("numba:compile", _Watcher())
event.register("numba:run_pass", _Watcher())
