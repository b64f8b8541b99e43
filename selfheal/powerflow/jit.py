"""How kernels are compiled and cached.

Kernels allocate nothing and work on arrays of records that their callers own. That lets numba
leave out reference counting, which would take much of the time both to compile and to run.
tests/powerflow/test_jit.py holds each thing assumed here that numba does not document.
"""

import logging
from collections.abc import Callable
from functools import cache, wraps
from types import CodeType, ModuleType
from typing import Any, TypeAlias, TypeVar, cast
from zlib import crc32

import numpy as np
from numba import njit, types
from numba.core import event
from numba.extending import intrinsic, is_jitted

Record: TypeAlias = Any  # one row of an array, whose fields a kernel reads as attributes
Array: TypeAlias = Any  # mostly of records
Function = TypeVar("Function", bound=Callable[..., Any])

OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
OPTIONS["fastmath"] = {"contract"}  # fused multiply-add, and no other liberty

_CALL_BACK = types.int64(types.int64)

log = logging.getLogger(__name__)


def record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def kernel(function: Function, forceinline: bool = False) -> Function:
    """Compiles a function that only other kernels call."""
    callee = njit(no_cpython_wrapper=True, forceinline=forceinline, **OPTIONS)(function)
    # Left alone, numba compiles a kernel anew for each constant that it is called with.
    template = callee.get_call_template
    callee.get_call_template = lambda args, kws: template(tuple(map(types.unliteral, args)), kws)
    return cast(Function, callee)


def inlined(function: Function) -> Function:
    """A kernel that is called for each node, and whose arguments cost more than its work."""
    return kernel(function, forceinline=True)


@kernel
def squared(value: complex) -> float:
    """|value|², without a square root."""
    return value.real * value.real + value.imag * value.imag


@kernel
def times(value: complex, factor: float) -> complex:
    """value * factor in two products, where numba would take four."""
    return complex(value.real * factor, value.imag * factor)


@intrinsic  # type: ignore[untyped-decorator]
def call_back(typing_context: Any, address: Any, argument: Any) -> Any:
    """In a kernel, calls the C function int64 f(int64) at an address, such as one from ctypes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = context.get_function_pointer_type(types.ExternalFunctionPointer(_CALL_BACK, None))
        return builder.call(builder.inttoptr(values[0], kind), values[1:])

    return types.int64(types.int64, types.int64), generate


def entry_point(what: str, *, nogil: bool = False) -> Callable[[Function], Function]:
    """Compiles a function when Python first calls it, and keeps it on disk if that is writable."""

    def decorate(function: Function) -> Function:
        @cache
        def compiled() -> Any:
            # numba names its cache file after this, and itself only watches the function's file.
            function.__qualname__ = f"{function.__name__}_{cache_key(function, nogil):08x}"
            try:
                dispatcher = njit(cache=True, nogil=nogil, **OPTIONS)(function)
            except RuntimeError:
                dispatcher = njit(nogil=nogil, **OPTIONS)(function)
            _progress.subjects[dispatcher] = what
            return dispatcher

        return cast(Function, wraps(function)(lambda *args: compiled()(*args)))

    return decorate


def cache_key(function: Any, nogil: bool = False) -> int:
    """A checksum of the options, and of all code, constants and named tuples that a kernel reaches.

    The dtypes of the arguments are not in it: numba keys each cache entry by them already.
    """
    reached = [function]

    def describe(value: Any, scope: dict[str, Any], names: tuple[str, ...] = ()) -> object:
        if is_jitted(value):
            if value.py_func not in reached:
                reached.append(value.py_func)
            return reached.index(value.py_func), describe(value.targetoptions, scope)
        if isinstance(value, CodeType):
            used = [describe(scope[n], scope, value.co_names) for n in value.co_names if n in scope]
            return value.co_code, value.co_names, describe(value.co_consts, scope), used
        if isinstance(value, ModuleType):  # as in `np.inf`
            return [describe(vars(value)[name], scope) for name in names if name in vars(value)]
        if isinstance(value, type) and issubclass(value, tuple):
            value = getattr(value, "__annotations__", ())  # its fields, in order
        if isinstance(value, dict | tuple):
            return [describe(v, scope) for v in (value.items() if type(value) is dict else value)]
        if isinstance(value, np.ndarray):
            return value.dtype, value.shape, value.tobytes()
        if isinstance(value, set | frozenset):
            return sorted(map(repr, value))
        return getattr(value, "__name__", value), getattr(value, "__module__", None)

    parts = [describe((OPTIONS, nogil), {})]
    for each in reached:  # which grows meanwhile
        cells = tuple(cell.cell_contents for cell in each.__closure__ or ())
        baked_in = each.__code__, each.__defaults__, each.__annotations__, cells
        parts.append(describe(baked_in, each.__globals__))
    return crc32(repr(parts).encode())


class _Progress(event.Listener):  # type: ignore[misc]
    """Says why the first run pauses. Loading from the cache raises no event."""

    def __init__(self) -> None:
        self.subjects: dict[object, str] = {}

    def on_start(self, compilation: Any) -> None:
        if what := self.subjects.get(compilation.data["dispatcher"]):
            log.info("Compiling %s; later runs will reuse it ...", what)

    def on_end(self, compilation: Any) -> None:
        pass


_progress = _Progress()
event.register("numba:compile", _progress)
