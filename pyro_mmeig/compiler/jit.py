"""How Numba compiles the loops, and what they borrow from the vector machine."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba.core import compiler, event, types
from numba.extending import intrinsic

from pyro_mmeig.compiler import machine, vectors
from pyro_mmeig.compiler.cache import SealedCache
from pyro_mmeig.runtime.budget import Budget

_LIBRARY_PARTS = ("_optimize_final_module", "_get_module_for_linking", "_final_module")


class _Notice(event.Listener):
    """Say once why a call is slow, when a loop was not in the disk cache, and count the time."""

    said, depth, since = False, 0, 0.0

    def on_start(self, happening: Any) -> None:
        self.since, self.depth = self.since if self.depth else time.perf_counter(), self.depth + 1
        module = happening.data["dispatcher"].py_func.__module__ or ""  # Generated code has none.
        if not self.said and module.startswith(__package__):
            self.said = True
            print(
                "pyro_mmeig: compiling its loops for this machine. That takes some seconds, once.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        self.depth -= 1
        Budget.compiling += 0.0 if self.depth else time.perf_counter() - self.since


event.register("numba:compile", _Notice())


def loop(function: Callable[..., Any]) -> Any:
    """Compile a function on first use. It releases the interpreter lock and follows IEEE."""
    compiled = numba.njit(nogil=True, error_model="numpy")(function)
    with suppress(RuntimeError, OSError):  # Without a cache it is compiled in every process.
        compiled._cache = SealedCache(function)
    return compiled


def _defer(library: Any) -> None:
    """Have a library hand its functions to their callers as they are, and make no code itself.

    Numba would optimise them and write their machine code again at every level of calls.
    """
    optimise, copies = library._optimize_final_module, []

    def set_aside() -> None:
        copies.append(library._final_module.clone())
        for module, linkage in (copies[0], "linkonce_odr"), (library._final_module, "internal"):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage  # An internal one that nothing calls is dropped.
        optimise()

    library._optimize_final_module, library._get_module_for_linking = set_aside, lambda: copies[0]


class _PartCompiler(compiler.Compiler):
    """Numba's compiler, with a deferred library if this version of Numba allows that."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        library = self.state.targetctx.codegen().create_library("part")
        if all(hasattr(library, name) for name in _LIBRARY_PARTS):
            _defer(library)
            self.state.library = library


def part(function: Callable[..., Any]) -> Any:
    """A function that only loops call. It is optimised and cached within each of them."""
    bare = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", pipeline_class=_PartCompiler, **bare)(function)


def inlined(function: Callable[..., Any]) -> Any:
    """A part whose body takes the place of each call, for the innermost loops."""
    return numba.njit(inline="always", error_model="numpy")(function)


def _scalar(function: Callable[[vectors.Value], vectors.Value]) -> Any:
    """One of the branch-free functions, in a form that LLVM can vectorise a loop around."""

    def typed(context: Any, x: Any) -> Any:
        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return function(vectors.Value(builder, arguments[0])).raw

        return types.float64(types.float64), write

    return intrinsic(typed)


log = _scalar(vectors.log)


@intrinsic
def execute(
    context: Any, address: Any, code: Any, slots: Any, shared: Any, fixed: Any, places: Any
) -> Any:
    """Call the vector machine at `address`, so that a cached loop serves every process."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code, *rest = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args[1:], arguments[1:])
        )
        function = builder.inttoptr(arguments[0], machine.SIGNATURE.as_pointer())
        count = builder.extract_value(code.shape, 0)
        builder.call(function, [code.data, count, *(array.data for array in rest)])
        return context.get_dummy_value()

    return types.void(address, code, slots, shared, fixed, places), write
