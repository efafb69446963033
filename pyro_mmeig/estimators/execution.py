"""Run chunks here or on an executor."""

import pickle
from collections.abc import Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.estimators.chunk import Chunk, Samples

# Chunks in flight at once. It bounds memory, and is far above any likely number of workers.
_MAX_PENDING = 1024


def _serialise(chunk: Chunk) -> bytes:
    """Pickle by value: torch's own hook for processes would pass tensors as file descriptors."""
    try:
        import cloudpickle as pickler
    except ImportError:
        pickler = pickle
    try:
        payload: bytes = pickler.dumps(chunk)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise EIGError(
            f"The model cannot be sent to the executor's workers: {error}. Install cloudpickle for "
            "closures and lambdas, and keep open files and locks out of the model."
        ) from error
    return payload


def _work(payload: bytes | Chunk) -> bytes:
    chunk = pickle.loads(payload) if isinstance(payload, bytes) else payload
    return pickle.dumps(chunk())


def execute(chunks: list[Chunk], executor: Executor | None) -> Generator[Samples, None, None]:
    """Yield each chunk's result in order. An interrupt or error cancels what has not started."""
    if executor is None:
        yield from (chunk() for chunk in chunks)
        return
    local = isinstance(executor, ThreadPoolExecutor)
    for start in range(0, len(chunks), _MAX_PENDING):
        futures: list[Future[bytes]] = []
        try:
            for chunk in chunks[start : start + _MAX_PENDING]:
                futures.append(executor.submit(_work, chunk if local else _serialise(chunk)))
            yield from (pickle.loads(future.result()) for future in futures)
        finally:
            for future in futures:
                future.cancel()
