"""Send a model to another process."""

import importlib
import io
import pickle
import weakref
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any

from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.runtime.sandbox import exclusive, unlocked


def serialise(job: Any) -> bytes:
    """Pickle by value: torch's own hook for processes would pass tensors as file descriptors."""
    base: Any = pickle.Pickler
    with suppress(ImportError):
        base = importlib.import_module("cloudpickle").Pickler

    class Pickler(base):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, weakref.ref) and isinstance(item(), Tensor):
                return type(None), ()  # Pyro's link from a parameter, which it sets on each use.
            inherited = getattr(super(), "reducer_override", None)
            return inherited(item) if inherited else NotImplemented

    payload = io.BytesIO()
    try:
        Pickler(payload).dump(job)
    except (pickle.PicklingError, AttributeError, TypeError, RuntimeError) as error:
        raise EIGError(
            f"The model cannot be sent to the executor's workers: {error}. Install cloudpickle for "
            "closures and lambdas, and keep open files and locks out of the model."
        ) from error
    return payload.getvalue()


@exclusive
def _work(payload: bytes) -> bytes:
    try:
        job, recognised = pickle.loads(payload)
    except (AttributeError, ImportError):  # This process's copy of a module lacks the model.
        return pickle.dumps(None)
    return pickle.dumps(job() if recognised() else None)


def send(
    executor: Executor, job: Callable[[], Any], recognised: Callable[[], bool]
) -> Future[bytes]:
    """Have a worker run `job`, if `recognised` finds there that the model is the caller's."""
    return executor.submit(_work, serialise((job, recognised)))


def received(future: Future[bytes]) -> Any:
    """Wait for the result of a job that was sent. It is None if the worker's model was another."""
    with unlocked():
        answer = future.result()
    return pickle.loads(answer)
