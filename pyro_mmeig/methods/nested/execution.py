"""Run chunks here or on an executor."""

from collections.abc import Generator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

from pyro_mmeig.errors import Disagreement
from pyro_mmeig.methods.nested.chunk import Chunk
from pyro_mmeig.methods.nested.summary import Samples
from pyro_mmeig.model.checks.agreement import Witness
from pyro_mmeig.runtime.shipping import received, send

# Chunks in flight at once. It bounds memory, and is far above any likely number of workers.
_MAX_PENDING = 1024


def _recognises(witness: Witness, chunk: Chunk) -> bool:
    with chunk.experiment.sandbox(0):
        return witness.recognises(chunk.experiment.runner)


def _redone(chunk: Chunk) -> Samples | Disagreement:
    """Run a chunk that a worker could not vouch for. Only here can the blame be placed."""
    result = chunk()
    if isinstance(result, Disagreement):
        return result
    return replace(result, counts=result.counts + type(result.counts)(foreign_chunks=1))


def execute(
    chunks: list[Chunk], executor: Executor | None
) -> Generator[Samples | Disagreement, None, None]:
    """Yield each chunk's result in order. An interrupt or error cancels what has not started.

    Threads would only take turns at Pyro's one handler stack, so their chunks run here. So do
    those of an experiment that makes true runs one by one, and sends only those away.
    """
    local = any(chunk.experiment.runs_per_sample for chunk in chunks)
    if executor is None or isinstance(executor, ThreadPoolExecutor) or local:
        yield from (chunk() for chunk in chunks)
        return
    witnesses: dict[int, Witness] = {}
    for start in range(0, len(chunks), _MAX_PENDING):
        batch = chunks[start : start + _MAX_PENDING]
        futures: list[Future[bytes]] = []
        try:
            for chunk in batch:
                experiment = chunk.experiment
                if id(experiment) not in witnesses:
                    with chunk.experiment.sandbox(0):
                        witnesses[id(experiment)] = Witness.of(
                            experiment.runner, experiment.examples
                        )
                recognised = partial(_recognises, witnesses[id(experiment)], chunk)
                futures.append(send(executor, chunk, recognised))
            for chunk, future in zip(batch, futures):
                result = received(future)
                yield result if isinstance(result, Samples) else _redone(chunk)
        finally:
            for future in futures:
                future.cancel()
