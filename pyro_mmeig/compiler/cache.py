"""A disk cache for Numba's loops that can save time but never change an answer.

Numba's own is keyed on the file of each function alone, trusts what it reads, and numbers its
entries in an index over which two processes can race. Here each entry is one file, named for what
it holds and sealed with a digest of its contents and of everything that it was built from.
"""

import functools
import hashlib
import inspect
import os
import pickle
import sys
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize
from numba.core.runtime import rtsys

_PACKAGE = __name__.partition(".")[0] + "."
# Numba's settings that change the code that it writes.
_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT")
_DIGEST_BYTES = hashlib.sha256().digest_size


@functools.cache
def _source(module: ModuleType) -> str:
    return inspect.getsource(module)


@functools.cache
def _ingredients(root: ModuleType) -> bytes:
    """A digest of a module's source and constants, of those that it uses, and of the tools."""
    parts = [sys.version, numba.__version__, llvmlite.__version__, np.__version__]
    parts += [repr(getattr(numba.config, name, None)) for name in _SETTINGS]
    modules, package = [root], (_PACKAGE, root.__name__.partition(".")[0] + ".")
    for module in modules:
        parts.append(_source(module))
        for name, value in vars(module).items():
            home = value.__name__ if inspect.ismodule(value) else getattr(value, "__module__", "")
            if isinstance(value, (int, float, tuple, np.ndarray)):
                parts.append(f"{name} = {np.asarray(value, object).tolist()}")
            elif str(home).startswith(package) and all(m.__name__ != home for m in modules):
                modules.append(sys.modules[home])
    return hashlib.sha256("\n".join(parts).encode()).digest()


class SealedCache(caching.FunctionCache):
    """The compiled forms of one function. An entry that is stale or damaged is a miss.

    Raises:
        RuntimeError: If there is no folder to write to.
        OSError: If the function's source cannot be read.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._module, self._label = sys.modules[function.__module__], function.__name__
        _source(self._module)  # Now, before an upgrade can replace it under a running process.

    def _path(self, signature: Any, codegen: Any) -> tuple[Path, bytes]:
        """Where an entry lies, and the key under which it is sealed."""
        key = repr((self._module.__name__, self._label, signature, codegen.magic_tuple())).encode()
        name = f"{self._label}-{hashlib.sha256(key).hexdigest()[:16]}"
        path = Path(self.cache_path, f"{name}.{sys.implementation.cache_tag}.loop")
        return path, key + _ingredients(self._module)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled function for some argument types, or None."""
        rtsys.initialize(context)  # Loading needs none of the registries, which are slow to import.
        try:
            path, key = self._path(signature, context.codegen())
            entry = path.read_bytes()
        except OSError:
            return None
        seal, payload = entry[:_DIGEST_BYTES], entry[_DIGEST_BYTES:]
        if seal != hashlib.sha256(key + payload).digest():
            return None
        return self._impl.rebuild(context, pickle.loads(payload))

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Store a compiled function, if the disk allows."""
        if not self._impl.check_cachable(compiled):
            return
        payload = serialize.dumps(self._impl.reduce(compiled))
        draft = Path(self.cache_path, f"{uuid.uuid4().hex[:16]}.tmp")
        with suppress(OSError):
            try:
                path, key = self._path(signature, compiled.codegen)
                path.parent.mkdir(parents=True, exist_ok=True)
                draft.write_bytes(hashlib.sha256(key + payload).digest() + payload)
                os.replace(draft, path)
            finally:
                draft.unlink(missing_ok=True)
