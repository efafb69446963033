"""Run a model in float64, isolated from the caller's global state."""

import functools
import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pyro
import torch
from pyro.distributions import util as distribution_util
from pyro.poutine import runtime

from pyro_mmeig.errors import EIGError, Exhausted, check_count
from pyro_mmeig.runtime import threads

_P = ParamSpec("_P")
_R = TypeVar("_R")

# Pyro's handler stack, the default dtype and the random state all belong to the process.
_lock: Any = threading.RLock()
# The sandboxes that have been entered and not left, outermost first.
_open: list["sandbox"] = []
_call: ContextVar[object] = ContextVar("call", default=None)


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_lock)


def exclusive(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make an entry point wait for other threads' calls, and close the sandboxes that it opens.

    An interrupt can land inside a sandbox's own entry or exit, so that needs a second line of
    defence.
    """

    @functools.wraps(function)
    def guarded(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        with _lock:
            depth, outer = len(_open), _call.get()
            token = _call.set(outer or object())
            try:
                return function(*args, **kwargs)
            except Exhausted as limit:
                raise EIGError(str(limit)) from None
            finally:
                _call.reset(token)
                while len(_open) > depth:
                    _open[-1].close()

    return guarded


def current_call() -> object:
    """Stands for the outermost `exclusive` function that this thread is in."""
    return _call.get()


@contextmanager
def unlocked() -> Iterator[None]:
    """Let other threads in while waiting for workers, which may live in this process."""
    held = _lock._release_save()
    try:
        yield
    finally:
        _lock._acquire_restore(held)


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one from the global state so that `pyro.set_rng_seed` works."""
    if seed is None:
        with _lock:
            # Small enough to survive a JSON tool that reads every number as a float.
            return int(torch.randint(2**53, (), device="cpu"))
    return check_count("seed", seed, minimum=0)


@functools.lru_cache(maxsize=256)
def derive_seed(*path: int) -> int:
    """An independent seed for each distinct path of non-negative integers."""
    words = np.random.SeedSequence([len(path), *path]).generate_state(1, np.uint64)
    return int(words[0] >> np.uint64(2))


class Parameters:
    """A snapshot of Pyro's parameter store.

    The store's own `get_state` would strip an attribute from the caller's tensors.
    """

    def __init__(self) -> None:
        store = pyro.get_param_store()
        self.values: dict[str, torch.Tensor] = dict(store._params)
        self.constraints: dict[str, Any] = dict(store._constraints)


def _mode_depths() -> tuple[int, int, int]:
    return (
        torch._C._len_torch_function_stack(),
        torch._C._len_torch_dispatch_stack(),
        len(torch._C._functorch.get_interpreter_stack() or ()),
    )


class sandbox:
    """Seed the random state, hide outer handlers and restore everything on exit.

    Validation is off because it branches on tensor values, which `vmap` forbids. Torch gets one
    thread: on small tensors its others only spin, and its sums would depend on their number. The
    model sees `parameters` (by default a copy of the current store) as Pyro's parameter store.
    Use it under an `exclusive` function.
    """

    def __init__(
        self, seed: int, device: torch.device, parameters: Parameters | None = None
    ) -> None:
        self._seed, self._device, self._parameters = seed, device, parameters or Parameters()

    def __enter__(self) -> None:
        store, parameters = pyro.get_param_store(), self._parameters
        swaps: list[tuple[Any, str, Any]] = [
            (torch.distributions.Distribution, "_validate_args", False),
            (distribution_util, "_VALIDATION_ENABLED", False),
            (runtime._DIM_ALLOCATOR, "_stack", []),
            (store, "_params", dict(parameters.values)),
            (store, "_param_to_name", {value: name for name, value in parameters.values.items()}),
            (store, "_constraints", dict(parameters.constraints)),
            (warnings, "filters", list(warnings.filters)),
            (threads, "allowed", threads.allowed if _open else torch.get_num_threads()),
        ]
        # Everything is read before anything is changed, so that `close` is right at any moment.
        self._undo: list[tuple[Any, ...]] = [
            (setattr, owner, name, getattr(owner, name)) for owner, name, _ in swaps
        ]
        self._undo += [
            (runtime._PYRO_STACK.__setitem__, slice(None), list(runtime._PYRO_STACK)),
            (torch.set_default_dtype, torch.get_default_dtype()),
            (torch.set_rng_state, torch.get_rng_state()),
            (torch._C._set_grad_enabled, torch.is_grad_enabled()),
        ]
        if torch.get_num_threads() > 1:
            self._undo.append((torch.set_num_threads, torch.get_num_threads()))
        accelerator = None if self._device.type == "cpu" else getattr(torch, self._device.type)
        if accelerator:
            state = accelerator.get_rng_state(self._device)
            self._undo.append((accelerator.set_rng_state, state, self._device))
        self._modes, self._inference = _mode_depths(), None
        _open.append(self)

        if torch.is_inference_mode_enabled():
            self._inference = torch.inference_mode(False)
            self._inference.__enter__()
        for owner, name, value in swaps:
            setattr(owner, name, value)
        runtime._PYRO_STACK.clear()
        torch.set_default_dtype(torch.float64)
        torch.default_generator.manual_seed(self._seed)
        if accelerator:
            accelerator.manual_seed(self._seed)
        torch._C._set_grad_enabled(False)
        if torch.get_num_threads() > 1:
            torch.set_num_threads(1)
        warnings.filterwarnings("ignore", message="There is a performance drop")

    def __exit__(self, *error: object) -> None:
        while self in _open:
            _open[-1].close()

    def close(self) -> None:
        """Put everything back. It is safe to repeat."""
        functions, dispatchers, transforms = self._modes
        while torch._C._len_torch_function_stack() > functions:
            torch._C._pop_torch_function_stack()
        while torch._C._len_torch_dispatch_stack() > dispatchers:
            torch._C._pop_torch_dispatch_stack(None)
        if _mode_depths()[2] > transforms:
            torch._C._functorch.pop_dynamic_layer_stack_and_undo_to_depth(transforms)
        if self._inference is not None:
            inference, self._inference = self._inference, None
            inference.__exit__(None, None, None)
        for function, *arguments in self._undo:
            function(*arguments)
        _open.pop()
