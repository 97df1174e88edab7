"""How the hot loops are compiled.

Kernels are serial and release the GIL; threads come from a pool in Python, which is safe after a
fork and under other threads, where Numba's own `parallel=True` is not. No bound comes from
fast-math: the floating-point allowance assumes IEEE arithmetic.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar, cast

import numba
from numba.extending import lower_builtin, register_jitable, type_callable

from cvarlp.support._compiling import compile_aside

F = TypeVar("F", bound=Callable[..., Any])

_ANOTHER_NUMBA = ImportError, AttributeError, TypeError  # What a private name raises once it is gone or has changed.
# Left unsaid, the first two would be taken from a function's first caller, and hold for all its callers.
_OPTIONS: dict[str, Any] = {"fastmath": False, "forceinline": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_NEWEST_TRIED = 0, 68  # A later Numba could give a private name another meaning in silence, so it compiles as it will.
if numba.version_info.short <= _NEWEST_TRIED:
    with suppress(*_ANOTHER_NUMBA):
        from cvarlp.support._pipeline import LeanCompiler

        _OPTIONS["pipeline_class"] = LeanCompiler


def kernel(function: F, **options: Any) -> F:
    """Compile a function on its first call, with a disk cache where some folder can hold one."""
    compiled = _jit(function, nogil=True, **options)
    # Numba's plain cache is no substitute: it can hold stale code.
    with suppress(RuntimeError, *_ANOTHER_NUMBA):
        from cvarlp.support._cache import CheckedCache

        compiled._cache = CheckedCache(function)  # noqa: SLF001
    with suppress(*_ANOTHER_NUMBA):
        compiled.compile = partial(compile_aside, compiled.compile)
    return cast(F, compiled)


def loop(function: F, **options: Any) -> F:
    """A kernel that makes and returns no array, and so counts no references.

    Counts are atomic, so two threads that read the same model would spend most of their time on them.
    """
    return kernel(function, _nrt=False, **options)


def inner(function: F, **options: Any) -> F:
    """A loop that only kernels call. With no way in from Python it compiles faster, and its callers cache it."""
    return cast(F, _jit(function, no_cpython_wrapper=True, _nrt=False, **options))


def merged(function: F) -> F:
    """An `inner` loop that is compiled into its callers, since a call copies every array of its tuples."""
    return inner(function, forceinline=True)


def reordering(function: F) -> F:
    """A loop that may reorder its sums, to vectorise them. No bound may rest on one."""
    return loop(function, fastmath={"reassoc", "contract"})


def shared(function: F) -> F:
    """Keep a plain Python function, and let kernels call it too."""
    return cast(F, register_jitable(_nrt=False, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """A `merged` helper that may return parts of arrays, in a tuple.

    It is pasted into a `kernel`, which would otherwise drop references to those parts that were never counted.
    """
    return inner(function, forceinline=True, inline="always")


def _jit(function: F, **options: Any) -> Any:
    """Numba's dispatcher for a function, but with one compilation for a number and for a literal of its type."""
    compiled = numba.njit(function, **_OPTIONS | options)
    compiled.get_call_template = lambda kinds, named: type(compiled).get_call_template(
        compiled, tuple(map(numba.types.unliteral, kinds)), named
    )
    return compiled


def unsigned(index: Any) -> Any:
    """Mark an index as non-negative, which spares a kernel the test for wrap-around."""
    return index


@type_callable(unsigned)
def _type_unsigned(_: Any) -> Any:
    return lambda index: numba.uint64 if isinstance(index, numba.types.Number) else None


@lower_builtin(unsigned, numba.types.Number)
def _lower_unsigned(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """A bare cast. An overload would be compiled and inlined at each of its many uses."""
    return context.cast(builder, arguments[0], signature.args[0], numba.uint64)
