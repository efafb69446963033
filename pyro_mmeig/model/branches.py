"""Let Python branch on a sampled value under `vmap`, by running apart the rows that disagree."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch
from torch.overrides import TorchFunctionMode

from pyro_mmeig.model.handlers import Values

# With more groups of rows than this, batching gains too little to try.
_MAX_GROUPS = 64
_KINDS = {"__bool__": torch.bool, "__int__": torch.long, "__index__": torch.long}


class _Fork(BaseException):
    """The rows want different branches. It passes a model's own `except Exception`."""

    def __init__(self, answers: Tensor) -> None:
        self.answers = answers


class Branches(TorchFunctionMode):
    """Answer `if`, `int` and whole-numbered `item` where all rows agree. Enter it inside `vmap`.

    Only the `active` rows have a say.
    """

    def __init__(self, active: Tensor) -> None:
        super().__init__()
        self.level, self.active = _functorch.current_level(), active

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        asks = name in _KINDS or (name == "item" and not args[0].is_floating_point())
        if not asks or args[0].numel() != 1 or _functorch.maybe_get_level(args[0]) != self.level:
            return func(*args, **(kwargs or {}))
        rows = _functorch.get_unwrapped(args[0]).reshape(-1)[self.active]
        if not rows.isfinite().all():
            raise RuntimeError("a branch on a value that is not finite")
        answers = rows.to(_KINDS.get(name, rows.dtype))
        if (answers != answers[0]).any():
            raise _Fork(answers)
        return func(rows[0])


def by_branch(run: Callable[[Values, Tensor], Values], inputs: Values) -> Values:
    """The outputs of `run(rows, active)`, which uses `Branches`, in the order of the input rows."""
    first = next(iter(inputs.values()))
    everyone = torch.arange(len(first), device=first.device)
    waiting: list[tuple[Tensor, Tensor, Tensor | None]] = [(everyone, everyone, None)]
    places: list[Tensor] = []
    outputs: list[Values] = []
    while waiting:
        rows, active, replay = waiting.pop()
        if replay is not None:
            torch.set_rng_state(replay)
        state = torch.get_rng_state()
        try:
            some = inputs if rows is everyone else {k: v[rows] for k, v in inputs.items()}
            output = run(some, active)
        except _Fork as fork:
            groups = [active[fork.answers == answer] for answer in fork.answers.unique()]
            if len(waiting) + len(places) + len(groups) > _MAX_GROUPS or not first.is_cpu:
                raise RuntimeError("too many ways through its branches on sampled values") from None
            if torch.equal(state, torch.get_rng_state()):
                waiting += [(rows[group], everyone[: len(group)], None) for group in groups]
            else:  # New draws would favour the commoner branch, so the same ones are made again.
                waiting += [(rows, group, state) for group in groups]
            continue
        if active is everyone:
            return output
        places.append(rows[active])
        outputs.append({key: value[active] for key, value in output.items()})
    order = torch.cat(places).argsort()
    return {key: torch.cat([output[key] for output in outputs])[order] for key in outputs[0]}
