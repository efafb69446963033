"""The posterior density after some rounds, with each distinct result held once."""

import copy
import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from pyro_mmeig.inference.choices import Choices
from pyro_mmeig.inference.likelihoods import Likelihood, Likelihoods
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.discrete import is_listable, moves_for
from pyro_mmeig.model.handlers import Values
from pyro_mmeig.numerics.moves import Moves

# Stands for the log of zero, so that a power of zero removes it.
IMPOSSIBLE = -1e30
# Likelihoods that are held at once.
_CELLS = 2**19


def result_key(design: Tensor, outcomes: Values) -> bytes:
    """Equal for equal results of one kind."""
    return b"".join(part.double().numpy().tobytes() for part in (design, *outcomes.values()))


@dataclass
class _Results:
    """The distinct results of one kind, and their places among the powers."""

    places: dict[bytes, int] = field(default_factory=dict)
    designs: list[Tensor] = field(default_factory=list)
    outcomes: list[Values] = field(default_factory=list)


class History:
    """The prior times each distinct result's likelihood to a power.

    A vector of powers has the model's own data first. With the counts of the results as powers,
    this is the posterior. A shorter vector gives the later results no weight.
    """

    def __init__(self, likelihoods: Likelihoods) -> None:
        self.prior = likelihoods.prior
        self.dim = max((span.stop for span in self.prior.integrand.layout.values()), default=0)
        self.choices = Choices(self.prior.integrand)
        self.moves: Moves | None = None  # If the discrete values are too many to tabulate.
        if not is_listable(survey := self.prior.runner.survey, self.prior.free, slowly=True):
            assert self.prior.pilot is not None
            self.moves = moves_for(survey, self.prior.integrand.carried, self.prior.pilot[0])
        self.undefined = 0  # Evaluations that gave NaN, and counted as zero density.
        self._results: dict[Likelihood, _Results] = {}
        self._size = 1

    def fork(self) -> "History":
        """A copy that can take other results."""
        other = copy.copy(self)
        other._results = {
            kind: _Results(dict(own.places), [*own.designs], [*own.outcomes])
            for kind, own in self._results.items()
        }
        return other

    @property
    def forgiving(self) -> bool:
        """Whether any result's likelihood is."""
        return any(kind.forgiving for kind in self._results)

    def place(self, kind: Likelihood, design: Tensor, outcomes: Values) -> int:
        """The position of a result among the powers."""
        results = self._results.setdefault(kind, _Results())
        key = result_key(design, outcomes)
        if key not in results.places:
            results.places[key], self._size = self._size, self._size + 1
            results.designs.append(design)
            results.outcomes.append(outcomes)
        return results.places[key]

    def _batches(self, powers: Tensor, points: int) -> list[tuple[Conditional, Tensor]]:
        """The results that have any power, with those powers [vectors, results]."""
        used, batches = set(powers.any(0).nonzero()[:, 0].tolist()), []
        for kind, results in self._results.items():
            rows = [(row, at) for row, at in enumerate(results.places.values()) if at in used]
            step = max(_CELLS // points, 1)
            for start in range(0, len(rows), step):
                some, places = zip(*rows[start : start + step])
                outcomes = {
                    name: torch.stack([results.outcomes[row][name] for row in some])
                    for name in results.outcomes[0]
                }
                designs = torch.stack([results.designs[row] for row in some])
                batches.append((kind.given(designs, outcomes), powers[:, list(places)]))
        return batches

    def evaluate(self, points: Tensor, powers: Tensor, audit: bool = False) -> Tensor:
        """The log prior, and the log likelihood at each vector of powers: [1 + vectors, rows]."""
        prior = self.prior.given({})
        first, own = prior.log_density(points, torch.zeros(len(points), dtype=torch.long))
        total = powers[:, :1] * own.clamp(min=IMPOSSIBLE)
        used = [prior]
        if not (possible := first > -math.inf).all():  # A likelihood may be undefined there.
            points = points.where(possible[:, None], points[first.argmax()])
        for batch, weights in self._batches(powers, len(points)):
            total += weights @ batch.log_likelihood_table(points[None], audit).clamp_(
                min=IMPOSSIBLE
            )
            used.append(batch)
        self.undefined += sum(each.tally.nonfinite for each in used)
        for each in used[:2] if audit else ():
            each.audit()
        return torch.cat([first[None], total])

    def sloped(self, powers: Tensor, rows: int) -> "Slopes":
        """The density for one vector of powers, to be evaluated at about so many points."""
        batches = self._batches(powers[None], rows * (self.prior.dim + 1))
        return Slopes([(self.prior.given({}), powers[None, :1]), *batches], self.dim)


@dataclass(frozen=True)
class Slopes:
    """A history's density with its gradient in the continuous coordinates."""

    batches: list[tuple[Conditional, Tensor]]
    dim: int

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density [rows] and its gradient [dim, rows]."""
        total = None
        for batch, weights in self.batches:
            owners = torch.arange(batch.size).repeat_interleave(len(points))
            value, gradient = batch.gradients(points.repeat(batch.size, 1), owners)
            both = torch.cat([value[:, None], gradient[:, : self.dim]], 1)
            total = both[0].clone() if total is None else total
            total += weights[0] @ both[1].unflatten(1, (batch.size, -1))
        assert total is not None
        return total[0].nan_to_num(-math.inf, -math.inf, -math.inf), total[1:]
