"""A digest of all that a model computes from its sites and its design, taken in one run.

It covers operations, with the bytes of every constant that they read, and not values at trial
points. If no sampled value reaches Python, every run makes the same operations. Two models with
one digest are then the same function, in the tails too, wherever their numbers came from.
"""

import functools
import hashlib
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from pyro.poutine.indep_messenger import CondIndepStackFrame
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from pyro_mmeig.compiler.assertions import passing_answer
from pyro_mmeig.errors import logger
from pyro_mmeig.model.adapt import Adapter, is_single, tensors_in, widen
from pyro_mmeig.model.families import prepared
from pyro_mmeig.model.handlers import Finished
from pyro_mmeig.model.limits import size_guard
from pyro_mmeig.model.noise import as_pyro_does
from pyro_mmeig.model.provenance import EXITS
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.sites import Message, Model

# What a tensor depends on, as bits.
_DESIGN, _SITES = 1, 2
# Through these too, Python can see a tensor's values.
_EXITS = EXITS | {
    *("data_ptr", "untyped_storage", "storage", "_typed_storage", "__dlpack__", "__repr__"),
    *("__reduce_ex__", "__deepcopy__", "apply_", "map_", "map2_"),
}
# Their `repr` says all that there is to say.
_PLAIN = (
    *(type(None), bool, int, float, complex, str, torch.Size),
    *(torch.dtype, torch.device, torch.layout, torch.memory_format),
)
# Classes whose behaviour their attributes settle. A user's class may read anything.
_STOCK = (
    *("torch.distributions.", "pyro.distributions.", "pyro.poutine.subsample_messenger"),
    "pyro_mmeig.priors.",
)
_FIELDS = ("name", "fn", "args", "kwargs", "is_observed", "value", "scale", "mask", "infer")


class Transcript(NamedTuple):
    """A model's `digest`. If it is `local`, it holds only at the design where it was taken."""

    digest: bytes
    local: bool


@functools.cache
def _traits(func: Any) -> tuple[str, bool, bool]:
    """An operation's name, whether it is random, and whether its result tells Python of values."""
    tags = func.tags
    telling = torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags
    return str(func), torch.Tag.nondeterministic_seeded in tags, telling


def _content(tensor: Tensor) -> bytes:
    stored = tensor[tuple(slice(None if step else 1) for step in tensor.stride())]
    flat = stored.detach().resolve_conj().resolve_neg().flatten()
    plain = flat.clone(memory_format=torch.contiguous_format)
    return hashlib.sha256(plain.view(torch.uint8).numpy()).digest()  # type: ignore[arg-type]


@contextmanager
def _unobserved() -> Iterator[None]:
    with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
        yield


class _Record(TorchDispatchMode):
    """The entries so far. A tensor that depends on an input is named, and any other is hashed."""

    def __init__(self) -> None:
        super().__init__()
        self.entries: list[Any] = []
        self.local, self.checking, self.refusal = False, False, ""
        # By storage: its number, what it depends on, and a tensor that keeps its place taken.
        self._storages: dict[int, tuple[int, int, Tensor]] = {}
        self._within: list[Any] = []  # The objects that are being described.

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # Or torch would take seconds to import it.

    def refuse(self, reason: str) -> NoReturn:
        """End the run before it does anything costly."""
        self.refusal = reason
        raise Finished(early=True)

    def _storage(self, tensor: Tensor) -> int:
        plain = type(tensor) in (Tensor, torch.nn.Parameter) and tensor.layout is torch.strided
        if not (plain and tensor.is_cpu):
            self.refuse("a tensor that is not a dense one on the CPU")
        return tensor.untyped_storage()._cdata

    def sources(self, value: Any) -> int:
        """What the tensors in a nest depend on."""
        found = 0
        for tensor in tensors_in(value):
            found |= self._storages.get(self._storage(tensor), (0, 0))[1]
        return found

    def mark(self, tensor: Tensor, sources: int) -> None:
        """Note that a tensor's memory depends on some more."""
        key = self._storage(tensor)
        number, before, _ = self._storages.get(key, (len(self._storages), 0, tensor))
        self._storages[key] = number, before | sources, tensor

    def reveal(self, sources: int, how: str) -> None:
        """Note that Python has learnt of values, and may act on them unseen."""
        if sources & _SITES:
            self.refuse(f"{how} of a sampled value")
        self.local |= bool(sources)

    def described(self, value: Any) -> Any:
        """A nest of plain values that settles how `value` behaves."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if isinstance(value, Tensor):
            known = self._storages.get(self._storage(value))
            what = (known[0], value.storage_offset()) if known else _content(value)
            return what, value.dtype, value.shape, value.stride()
        if kind in (list, tuple):
            return [self.described(item) for item in value]
        if kind is dict:
            return {key: self.described(item) for key, item in value.items()}
        if isinstance(value, np.number):
            return kind.__name__, value.tobytes()
        if kind is slice:
            return "slice", self.described((value.start, value.stop, value.step))
        if kind is CondIndepStackFrame:
            return self.described(tuple(value))
        if kind is weakref.ref:  # A transform's link to its own inverse.
            return None
        if not kind.__module__.startswith(_STOCK) or isinstance(value, torch.nn.Module):
            self.refuse(f"an object of the class {kind.__name__}")
        for depth, outer in enumerate(self._within):
            if outer is value:  # In some versions of torch a transform holds its inverse.
                return "within", depth
        self._within.append(value)
        attributes = self.described(vars(value))
        self._within.pop()
        return kind.__module__, kind.__qualname__, attributes

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, (name, random, telling) = kwargs or {}, _traits(func)
        if random:
            self.refuse("random numbers outside pyro.sample")
        with torch._C.DisableTorchFunction():
            sources = self.sources((args, kwargs))
            if not sources:
                return func(*args, **kwargs)
            if name.startswith("aten.index."):  # Only a mask decides the size of the result.
                masks = [x for x in tensors_in(args[1]) if x.dtype in (torch.bool, torch.uint8)]
                self.reveal(self.sources(masks), "a mask")
            elif telling and not self.checking:
                self.reveal(sources, name)
            self.entries.append((name, self.described(args), self.described(kwargs)))
            result = func(*args, **kwargs)
            written = [*tensors_in(args[0])] if func._schema.is_mutable else []
            for tensor in written + [*tensors_in(kwargs.get("out"))]:
                if not self.sources(tensor):  # It may be a view, and the rest is read later.
                    whole = torch.empty(0, dtype=torch.uint8).set_(tensor.untyped_storage())
                    self.entries.append((_content(whole), tensor.storage_offset()))
                self.mark(tensor, sources)
            for tensor in tensors_in(result):
                if func.is_view and not self.sources(tensor):
                    self.refuse("a view of a constant that a sampled value chooses")
                self.mark(tensor, sources)
            return result


class _Calls(Adapter):
    """Note what only torch's Python layer shows: dtypes, lost gradients, and values that leave."""

    def __init__(self, record: _Record) -> None:
        super().__init__()
        self.record = record

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        record, name = self.record, getattr(func, "__name__", "")
        if name in ("__get__", "__set__"):
            name += getattr(func.__self__, "__name__", "")
        if name == "__get__shape":
            return func(*args)
        tensors = [*tensors_in((args, kwargs))]
        sources = record.sources(tensors)
        record.entries.append((name, sources, [*map(is_single, tensors)]))
        if name == "__set__data" and sources:
            record.refuse("an assignment to .data")
        if name in ("tensor", "as_tensor", "new_tensor", "asarray") and sources:
            lists = [x for x in (*args, *(kwargs or {}).values()) if isinstance(x, (list, tuple))]
            if name in ("new_tensor", "asarray") or not self._stacks(tensors):
                record.reveal(record.sources(lists), "a list")
        if not (sources and name in _EXITS):
            return super().__torch_function__(func, types, args, kwargs)
        passing = passing_answer() if name in ("__bool__", "item") else None
        record.checking = passing is not None
        if not record.checking:
            record.reveal(sources, name)
        result = func(*args, **(kwargs or {}))
        if record.checking:
            record.checking = False
            record.entries.append(passing)
            if result is not passing:
                record.reveal(sources, name)
        return result

    @staticmethod
    def _stacks(tensors: list[Tensor]) -> bool:
        """Whether the adapter joins a list of these in torch, and does not read their values."""
        return any(tensor.is_floating_point() for tensor in tensors)


class _Statements(Messenger):
    """Note each sample statement, and give it a value that counts as an input."""

    def __init__(self, record: _Record, future: Names) -> None:
        super().__init__()
        self.record, self.future = record, future

    def _pyro_sample(self, msg: Message) -> None:
        record = self.record
        with _unobserved():
            record.entries += [record.described(msg[key]) for key in (*_FIELDS, "cond_indep_stack")]
            if site_is_subsample(msg) or msg["infer"].get("_deterministic"):
                return
            if not msg["is_observed"]:
                msg["value"] = as_pyro_does(prepared(msg["fn"]))
            elif msg["name"] not in self.future:
                return
            msg["value"] = widen(torch.as_tensor(msg["value"])).clone()
            record.mark(msg["value"], _SITES)


def transcribe(
    model: Model, design: Tensor, future: Names, tried: bool = False
) -> Transcript | None:
    """That of a model, or None if one run cannot speak for all. Call inside a sandbox.

    Sites named in `future` are simulated even if they hold data. If the design is only `tried`,
    a model that rejects it has a transcript, which ends there.
    """
    record, design = _Record(), widen(design).clone()
    try:
        record.mark(design, _DESIGN)
        with _Statements(record, future), record, _Calls(record), size_guard():
            model(design)
    except Finished:
        pass
    except Exception as error:  # If the fault is the model's, its survey meets it again.
        if tried:
            record.entries.append(repr(error))
        else:
            record.refusal = record.refusal or repr(error)
    if record.refusal:
        logger.info("Nothing is kept between calls, because of %s", record.refusal)
        return None
    text = repr((design.dtype, design.shape, future, record.entries))
    return Transcript(hashlib.sha256(text.encode()).digest(), record.local)
