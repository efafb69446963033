"""What the prior says about targets that are read off posterior draws, not integrated over."""

from dataclasses import dataclass

import torch
from torch import Tensor

from pyro_mmeig.errors import EIGError
from pyro_mmeig.estimation.question import Quantity
from pyro_mmeig.marginals import interval
from pyro_mmeig.model.conditional import QUARTILE_RANGE
from pyro_mmeig.model.discrete import keys_of
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.model.rewrites.computed import standardised
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.runner import Runner
from pyro_mmeig.model.simulation import PastDraws, derived_values, num_uniforms, simulate
from pyro_mmeig.numerics.replicates import CHANCE, standard_error
from pyro_mmeig.numerics.uniforms import REPLICATES, latin_hypercubes, sobol

# Prior draws: as a rule, and if each takes a run of the model. A first look takes the fewer.
_DRAWS, _FEW_DRAWS = 2**16, 2**10
# Targets are discrete if all but a few draws repeat one of this many values.
_MAX_CLASSES, _LONELY = 256, 0.01
# Elements of a target, and of the outcomes, that are searched for a finer scale.
_MAX_COLUMNS = 8
# Prior sampling describes a part of the prior poorly if it holds less than this share.
_LIGHT = 0.02


def target_draws(
    runner: Runner,
    drawn: Names,
    names: Names,
    past: PastDraws | None,
    few: bool = False,
    even: bool = True,
) -> Values:
    """Evenly spread draws of the sites `names`, in `REPLICATES` interleaved sets.

    Unless they are to be `even`, they are independent.
    """
    needed = tuple(name for name in drawn if name in runner.survey.ancestors(names))
    slow = runner.looped("density") and any(name not in needed for name in names)
    count = _FEW_DRAWS if few or slow or runner.looped("prior") else _DRAWS
    seed, device = int(torch.randint(2**62, (), device="cpu")), runner.design.device
    width = num_uniforms(runner, needed)
    uniforms = (
        sobol(seed, 0, count, width, device) if even else latin_hypercubes(count, 1, width, device)
    )
    values = simulate(runner, needed, uniforms, past(uniforms[:, -1]) if past else {})
    if not values:
        raise EIGError(f"The targets {list(names)} depend on no latent, so nothing can be learnt.")
    values = values | derived_values(runner, tuple(n for n in names if n not in values), values)
    if even and (broken := [name for name in names if not values[name].isfinite().all()]):
        raise EIGError(
            f"The targets {broken} are NaN or infinite at some draws from the prior. Define them "
            "everywhere, for example with torch.where or clamp."
        )
    return {name: values[name] for name in names}


def flattened(values: Values) -> Tensor:
    """[draws, elements] from [draws, *site shape] values."""
    return torch.cat([value.reshape(len(value), -1).double() for value in values.values()], 1)


def is_discrete(values: Values) -> bool:
    """Whether some draws take few values."""
    counts = keys_of(flattened(values)).unique(return_counts=True)[1]
    return len(counts) <= _MAX_CLASSES and bool((counts == 1).sum() <= _LONELY * counts.sum())


def centre_and_spread(value: Tensor) -> tuple[Tensor, Tensor]:
    """Those of each element of some draws, even if most of them are equal."""
    low, middle, high = value.double().quantile(value.new_tensor([0.25, 0.5, 0.75]).double(), 0)
    spread = ((high - low) / QUARTILE_RANGE).where(high > low, value.double().std(0))
    return middle, spread.where(spread > 0, 1.0)


def hidden_information(target: Tensor, outcomes: Tensor, bandwidth: float) -> float:
    """How much more a target tells of some outcome than its noisy copy does, beyond chance.

    Draws are put in the order of an element of the target. The squared steps in an outcome's rank
    from each to the next give its variance given that element, with no bandwidth of their own.
    """
    count, gains = len(target), []
    ranks = _some_columns(outcomes).argsort(0).argsort(0) / count
    features = torch.cat([ranks, (ranks - 0.5).abs()], 1)
    for exact in _some_columns(
        standardised(target, *centre_and_spread(target)).reshape(count, -1)
    ).T:
        noisy = exact + bandwidth * torch.randn_like(exact)
        fine, coarse = (features[x.argsort()].diff(dim=0).square().mean(0) for x in (exact, noisy))
        gains.append(float((coarse / fine).log().max()) / 2)
    return max(gains) - CHANCE / count**0.5


def _some_columns(table: Tensor) -> Tensor:
    return table[:, :: -(-table.shape[1] // _MAX_COLUMNS)]


def _with_error(whole: Tensor, parts: list[Tensor]) -> Tensor:
    return torch.stack([whole, standard_error(torch.stack(parts, -1))])


def _entropy(keys: Tensor) -> Tensor:
    shares = keys.unique(return_counts=True)[1] / len(keys)
    return -(shares * shares.log()).sum()


def _has_outliers(flat: Tensor) -> bool:
    """Whether a few draws of some element, but more than two, lie well apart from the rest."""
    ends = (flat.topk(int(_LIGHT * len(flat)), 0, top).values[2:] for top in (True, False))
    return any(bool((end.diff(dim=0).abs() > flat.std(0)).any()) for end in ends)


@dataclass(frozen=True)
class Readout:
    """Some targets' prior. Each tensor has an estimate and its error on its first axis.

    Attributes:
        shapes: Each target's shape.
        classes: How many values they take, if the EIG is wanted; otherwise zero.
        entropy: [2], if there are classes.
        variance: [2, elements], if there are none; and `width` of the intervals at `level`.
        tail_draws: How many prior draws lie beyond each end of those.
        outliers: Whether a variance may rest on a light, distant part of the prior.
    """

    shapes: dict[str, torch.Size]
    classes: int
    entropy: Tensor
    variance: Tensor
    width: Tensor
    level: float | None
    tail_draws: float = 0.0
    outliers: bool = False

    @classmethod
    def of(cls, values: Values, quantity: Quantity) -> "Readout":
        """From `target_draws`."""
        flat, blank = flattened(values), torch.zeros(2)
        sets = [flat[start::REPLICATES] for start in range(REPLICATES)]
        shapes = {name: value.shape[1:] for name, value in values.items()}
        if quantity.objective == "eig":
            entropy = _with_error(_entropy(keys_of(flat)), [_entropy(keys_of(s)) for s in sets])
            return cls(shapes, len(keys_of(flat).unique()), entropy, blank, blank, None)

        def width(some: Tensor) -> Tensor:
            low, high = interval(some.T, some.new_tensor(1 / len(some)), quantity.level or 0.5)
            return high - low

        variance = _with_error(flat.var(0), [some.var(0) for some in sets])
        widths = (
            _with_error(width(flat), [width(some) for some in sets]) if quantity.level else blank
        )
        return cls(
            shapes,
            0,
            blank,
            variance,
            widths,
            quantity.level,
            len(flat) * (1 - (quantity.level or 0)) / 2,
            _has_outliers(flat),
        )
