"""The centre and the spread of each number in an outcome, for many designs and points."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor
from torch import distributions as stock

from pyro_mmeig.errors import EIGError
from pyro_mmeig.model.adapt import widen
from pyro_mmeig.model.conditional import Conditional
from pyro_mmeig.model.families import core_of, layers
from pyro_mmeig.model.handlers import LIKELIHOOD, HandlerFactory, Score
from pyro_mmeig.model.roles import Names
from pyro_mmeig.model.scoring import Integrand
from pyro_mmeig.model.sites import DESIGN, Message, Site

# Outcomes with more numbers than this need too many nodes for quadrature.
MAX_ELEMENTS = 2
# Information is the same before and after these, so the moments are those before.
_BIJECTIONS = (stock.ExpTransform, stock.SigmoidTransform, stock.TanhTransform)
_TRANSFORMED = (
    *(stock.LogNormal, dist.LogNormal),
    *(stock.TransformedDistribution, dist.TransformedDistribution),
)
_NORMAL = (stock.Normal, dist.Normal)
# Families that may have no variance. The inverse of their Fisher information stands for it.
_SCALED = (stock.Normal, stock.StudentT, stock.Laplace, stock.Cauchy)


def _plain(distribution: Any) -> Any:
    """The distribution under any wrappers and fixed bijections."""
    core = core_of(distribution)
    if type(core) in _TRANSFORMED and all(type(t) in _BIJECTIONS for t in core.transforms):
        return _plain(core.base_dist)
    return core


def _widening(core: Any) -> Any:
    if isinstance(core, stock.StudentT):
        return (core.df + 3) / (core.df + 1)
    return 2.0 if isinstance(core, stock.Cauchy) else 1.0


class _Read(Score):
    """Gives the mean or the variance of one element of a site, in place of its likelihood."""

    def __init__(self, *args: Any, form: "_Moment", **options: Any) -> None:
        super().__init__(*args, **options)
        self._form = form

    def visit_data(self, site: Site, distribution: Any, msg: Message, value: Tensor) -> None:
        if site.name not in self.terms:
            return
        form, core = self._form, _plain(distribution)
        masked = any(isinstance(layer, dist.MaskedDistribution) for layer in layers(distribution))
        form.families.add(type(core))
        if masked or msg["mask"] is not None or len(form.families) > 1:
            raise EIGError("The outcome is masked, or changes its family.")
        try:
            if isinstance(core, _SCALED):
                moment = core.scale.square() * _widening(core) if form.spread else core.loc
            else:
                moment = core.variance if form.spread else core.mean
        except (NotImplementedError, AttributeError) as error:
            raise EIGError("The outcome has no moments.") from error
        form.counts.add(bool(getattr(core.support, "is_discrete", False)))
        elements = moment.expand(value.shape).reshape(*self.lead, -1)
        self.add(LIKELIHOOD, elements[..., form.element : form.element + 1])


@dataclass(frozen=True, kw_only=True)
class _Moment(Integrand):
    """`families` and `counts` collect the classes that runs meet, and whether they are discrete."""

    element: int
    spread: bool
    families: set[type]
    counts: set[bool]

    def score(self, keep: Names = ()) -> HandlerFactory:
        known = self.runner.outcomes
        return partial(_Read, layout=self.layout, terms=self.terms, measured=known, form=self)


@dataclass(frozen=True)
class Element:
    """One number of an outcome: its family, and the tables of its mean and its variance."""

    family: type
    count: bool
    densities: tuple[Conditional, Conditional]

    @property
    def normal(self) -> bool:
        """Whether its two moments are all that there is to know."""
        return self.family in _NORMAL

    def at(self, designs: Tensor, points: Tensor, audit: bool) -> tuple[Tensor, Tensor]:
        """The mean and the variance [designs, points]. They are -inf where undefined."""
        form, tables = self.densities[0].integrand, []
        values = {
            name: form.example(name).expand(len(designs), *form.example(name).shape)
            for name in form.runner.outcomes
        }
        for density in self.densities:
            rows = density.given(values | {DESIGN: widen(designs)})
            tables.append(rows.log_likelihood_table(points[None], audit))
            if audit:
                rows.audit()
        return tables[0], tables[1]


def _element(density: Conditional, name: str, element: int, probe: Tensor) -> Element:
    form, pair = density.integrand, []
    families, counts = set[type](), set[bool]()
    runner = form.runner.at(form.runner.design, apart=True)
    runner.engine = "auto" if density.compiled else "torch"
    fields: dict[str, Any] = vars(form) | {"runner": runner, "terms": {name: LIKELIHOOD}}
    for spread in (False, True):
        own = Conditional(runner, density.free, (name,), density.fixed, carried=(*form.carried,))
        own.integrand = _Moment(
            **fields, element=element, spread=spread, families=families, counts=counts
        )
        pair.append(own)
    both = pair[0], pair[1]
    Element(type(None), False, both).at(runner.design[None], probe[:8], False)
    for own in both:
        own.compile()
    if any(own.looped for own in both):
        raise EIGError("The moments take a run for each point.")
    return Element(next(iter(families)), True in counts, both)


def elements_of(density: Conditional, probe: Tensor) -> list[Element]:
    """Those of a likelihood's outcomes, if they are few, independent and have moments."""
    runner = density.runner
    sites = [runner.survey.sites[name] for name in runner.outcomes]
    linked = any(site.scaled or site.parents & set(runner.outcomes) for site in sites)
    many = sum(site.example.numel() for site in sites) > MAX_ELEMENTS
    if linked or many or density.integrand.discrete:
        return []
    try:
        with torch.random.fork_rng([]):
            return [
                _element(density, site.name, element, probe)
                for site in sites
                for element in range(site.example.numel())
            ]
    except EIGError:
        return []
