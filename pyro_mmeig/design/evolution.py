"""Search a space without gradients, by racing generations of designs."""

import math
from typing import Any

import numpy as np
import torch

from pyro_mmeig.design.search import Choice, DesignSearch
from pyro_mmeig.design.spaces import Space
from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.sites import Model
from pyro_mmeig.model.structured import Designs
from pyro_mmeig.runtime.sandbox import derive_seed

# The best designs that go on and breed, and the children of a generation.
_PARENTS, _CHILDREN = 4, 20
# Designs in the first generation, and the most points that are tried to find allowed ones.
_FOUNDERS, _TRIALS = 64, 2**14
# Where each design takes the fit of a network, generations are this many times smaller.
_LEARNED_FEWER = 4
# The size of a mutation in the first and the last generation, as a share of a range.
_STEPS = (0.2, 0.015)
# The most generations after those, and the size of their mutations.
_LATER, _LATER_STEP = 16, 0.03
# Beyond this many numbers, generations stall well short of the best design.
_MANY = 16
# Halvings that bring a child that is not allowed back to the edge of what is.
_HALVINGS = 10


class Breeder:
    """Makes points of a space's unit cube that its constraint and the budget allow."""

    def __init__(self, search: DesignSearch, space: Space) -> None:
        self.objective, self.space = search.objective, space
        self.seed = derive_seed(search.problem.seed, 2)
        self.random = np.random.default_rng(self.seed)
        self.cheapest = math.inf

    def allowed(self, unit: np.ndarray) -> bool:
        design = self.space.design(unit)
        if not self.space.allows(design):
            return False
        price = self.objective.price(design)
        self.cheapest = min(self.cheapest, price)
        return bool(self.objective.affords(price))

    def founders(self) -> list[np.ndarray]:
        space = self.space
        engine = torch.quasirandom.SobolEngine(space.dim, scramble=True, seed=self.seed)
        found = [] if space.start is None or not self.allowed(space.start) else [space.start]
        for block in range(_TRIALS // _FOUNDERS):
            points = engine.draw(_FOUNDERS, dtype=torch.float64).numpy()
            if block % 2:  # What is allowed may be a small corner.
                points = np.where(space.unordered, points, points ** (1 + block % 16))
                points = 1 - points if block % 4 == 3 else points
            found += filter(self.allowed, points)
            if len(found) >= _FOUNDERS:
                break
        if not found and self.cheapest < math.inf:
            raise self.objective.refusal(self.cheapest)
        if not found:
            raise EIGError(
                f"None of {_TRIALS} designs within bounds passes constraint. Pass one that does as "
                "initial, or state order, spacing and totals with Range."
            )
        return found[:_FOUNDERS]

    def child(self, parents: list[np.ndarray], step: float) -> np.ndarray:
        random, space = self.random, self.space
        parent = parents[min(random.integers(len(parents), size=2))]
        moved = random.random(space.dim) < max(2 / space.dim, 0.5)
        trial = parent + moved * step * random.standard_t(3, space.dim)
        jumps = random.random(space.dim) < 0.5 / space.dim
        others = np.where(jumps, random.random(space.dim), parent)
        trial = np.where(space.unordered, others, trial).clip(0, 1)
        if self.allowed(trial):
            return trial
        # The best design usually lies on the edge, so some coordinates give way to the others.
        giving = ~space.unordered & (random.random(space.dim) < 0.5)
        refuges = [np.where(giving, end, trial) for end in (0.0, 1.0)]
        inside = next(filter(self.allowed, refuges), parent)
        for _ in range(_HALVINGS):
            middle = (inside + trial) / 2
            inside, trial = (middle, trial) if self.allowed(middle) else (inside, middle)
        return inside


def _key(design: Any) -> Any:
    if isinstance(design, dict):
        return tuple(map(_key, design.values()))
    return repr(design.tolist() if hasattr(design, "tolist") else design)


def evolved(search: DesignSearch, model: Model, space: Space) -> Choice:
    """The best design found in two generations for each dimension and a few more.

    Further ones follow while the leader still gains.
    """
    search.notes += [note for note in space.notes if note not in search.notes]
    breeder = Breeder(search, space)

    def distinct(points: list[np.ndarray]) -> tuple[list[np.ndarray], Designs]:
        pairs = [(point, space.design(point)) for point in points]
        kept = list({_key(design): (point, design) for point, design in pairs}.values())
        return [point for point, _ in kept], Designs.of(model, [d for _, d in kept], "bounds")

    points, designs = distinct(founders := breeder.founders())
    if len(founders) == 1 and space.start is not None:
        search.doubt(
            "No design but initial was found to pass the constraint and the budget, so little else "
            "was tried. State an equality as a linear constraint, or with Range."
        )
    elif space.dim > _MANY:
        search.doubt(
            f"Generations of designs were raced over {space.dim} numbers, which is too many for "
            "them, so a much better design may exist. Real bounds and linear constraints keep the "
            "gradient, and select_measurements exchanges runs from a list."
        )
    fewer = _LEARNED_FEWER if search.question(designs).no_density else 1
    if fewer > 1:
        points, designs = distinct(founders[: _FOUNDERS // fewer])
    steps = np.geomspace(*_STEPS, min(4 + 2 * space.dim, 24))[1:]
    for count, step in enumerate([*steps, *[_LATER_STEP] * _LATER]):
        before = search.limits.spent()
        race = search.race(designs, "evolve", final=False)
        parents = [points[place] for place in race.ranking[:_PARENTS]]
        settled = count >= len(steps) and not search.overtaken(designs, race)
        if settled or search.limits.refuses(search.limits.spent() - before):
            points = parents
            break
        points, designs = distinct(
            parents + [breeder.child(parents, step) for _ in range(_CHILDREN // fewer)]
        )
    search.ended(settled)
    start = [] if space.start is None or not breeder.allowed(space.start) else [space.start]
    return search.choose(distinct(points + start)[1], "race")
