"""Run a model in float64, isolated from the caller's global state."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro.distributions import util as distribution_util
from pyro.poutine import runtime

from pyro_mmeig.errors import check_count

# Pyro's handler stack, the default dtype and the random state all belong to the process.
_LOCK = threading.RLock()

# glibc returns large blocks to the system on every free until it has once seen a larger one go.
# Without this, page faults on fresh temporaries can triple the time of a call.
np.empty(30 * 2**20, dtype=np.uint8)


def resolve_seed(seed: int | None) -> int:
    """Check a seed, or draw one from the global state so that `pyro.set_rng_seed` works."""
    if seed is None:
        with _LOCK:
            return int(torch.randint(2**62, (), device="cpu"))
    return check_count("seed", seed, minimum=0)


def derive_seed(*path: int) -> int:
    """An independent seed for each distinct path of non-negative integers."""
    words = np.random.SeedSequence([len(path), *path]).generate_state(1, np.uint64)
    return int(words[0] >> np.uint64(2))


class Parameters:
    """A snapshot of Pyro's parameter store that can travel to another process.

    The store's own `get_state` would strip an attribute from the caller's tensors.
    """

    def __init__(self) -> None:
        store = pyro.get_param_store()
        self.values: dict[str, torch.Tensor] = dict(store._params)
        self.constraints: dict[str, Any] = dict(store._constraints)

    def __getstate__(self) -> dict[str, Any]:
        values = {name: value.detach() for name, value in self.values.items()}
        return {"values": values, "constraints": self.constraints}


@contextmanager
def _swapped(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


@contextmanager
def sandbox(
    seed: int, device: torch.device, parameters: Parameters | None = None
) -> Iterator[None]:
    """Seed the random state, hide outer handlers and restore everything on exit.

    Validation is off because it branches on tensor values, which `vmap` forbids. The model sees
    `parameters` (by default a copy of the current store) as Pyro's parameter store.
    """
    with _LOCK, ExitStack() as stack:
        accelerators = [] if device.type == "cpu" else [device]
        kind = device.type if accelerators else "cuda"
        stack.enter_context(torch.random.fork_rng(accelerators, device_type=kind))
        torch.default_generator.manual_seed(seed)
        if accelerators:
            getattr(torch, kind).manual_seed(seed)
        stack.callback(torch.set_default_dtype, torch.get_default_dtype())
        torch.set_default_dtype(torch.float64)
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        stack.enter_context(_swapped(torch.distributions.Distribution, "_validate_args", False))
        stack.enter_context(_swapped(distribution_util, "_VALIDATION_ENABLED", False))
        stack.enter_context(_swapped(runtime._DIM_ALLOCATOR, "_stack", []))
        stack.callback(runtime._PYRO_STACK.extend, list(runtime._PYRO_STACK))
        stack.callback(runtime._PYRO_STACK.clear)
        runtime._PYRO_STACK.clear()
        store, parameters = pyro.get_param_store(), parameters or Parameters()
        names = {value: name for name, value in parameters.values.items()}
        stack.enter_context(_swapped(store, "_params", dict(parameters.values)))
        stack.enter_context(_swapped(store, "_param_to_name", names))
        stack.enter_context(_swapped(store, "_constraints", dict(parameters.constraints)))
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", message="There is a performance drop")
        yield
