"""`prior_from_draws`."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import biject_to, constraints
from torch.distributions.constraints import Constraint

from pyro_mmeig.errors import EIGError, warn
from pyro_mmeig.priors import sources
from pyro_mmeig.priors.fitting import Gaussians, fit_draws
from pyro_mmeig.priors.smooth import Block, JointPrior, Smooth
from pyro_mmeig.runtime.sandbox import derive_seed, exclusive, sandbox

# Distinct draws that a fit needs, for each dimension and at any rate.
_DRAWS_PER_DIM, _LEAST_DRAWS = 5, 50


def _unconstrained(name: str, values: Tensor, support: Any) -> tuple[Tensor, Constraint]:
    """The draws as [draws, free elements], and the support of a whole draw."""
    try:
        extra = values.dim() - 1 - support.event_dim
        whole = constraints.independent(support, extra) if extra else support
        free = biject_to(whole).inv(values.double()).reshape(len(values), -1)
    except (AttributeError, AssertionError, NotImplementedError, RuntimeError) as error:
        raise EIGError(
            f"The support of {name} must be a continuous constraint that suits its shape, such as "
            f"constraints.positive, got {support!r}."
        ) from error
    if not (whole.check(values).all() and free.isfinite().all()):
        raise EIGError(f"Some of {name} lie outside {support} or on its edge. Widen the support.")
    if len(free) > 1 and not (free.std(0) > 0).all():
        raise EIGError(f"An element of {name} never varies. Leave it out, and use its value.")
    return free, whole


@exclusive
def prior_from_draws(
    draws: Any, support: Any = None, *, seed: int = 0, group_by_chain: bool | None = None
) -> Any:
    """A smooth prior that follows some draws, with their modes, correlations and curves.

    It is a Gaussian mixture in unconstrained space, whose size is chosen on held-out draws. An
    element that is nearly a function of a few others is modelled around that function.

    Args:
        draws: A tensor or array `[draws, *shape]`. Or named draws: a dict of those, a DataFrame,
            an xarray `Dataset`, an ArviZ result or a Pyro `MCMC` object that has run.
        support: A Pyro constraint such as `constraints.positive`, or for named draws a dict of
            them. By default, the real line, or the supports in an `MCMC` object's model.
        seed: For the fit, which leaves the global random state alone.
        group_by_chain: Whether tensors and arrays are `[chains, draws, *shape]`. By default they
            are not, and you are asked if they seem to be.

    Returns:
        A distribution for `pyro.sample`. For named draws, a function to pass to `with_prior` or to
        call inside the model, which samples a site for each name and returns all in a dict.

    Warns:
        EIGWarning: If the fit can be told from the draws, or a site may be their weights.
    """
    draws, known, labelled = sources.read(draws, isinstance(support, Constraint))
    named = isinstance(draws, Mapping)
    given, supports = (draws, support or {}) if named else ({"draws": draws}, {"draws": support})
    if not given:
        raise EIGError("The draws hold no site. Pass a column, variable or key for each parameter.")
    if not isinstance(supports, Mapping) or supports.keys() - given.keys():
        raise EIGError(f"support must be a dict whose keys are among the draws' {list(given)}.")
    titles = {name: f"draws[{name!r}]" if named else name for name in given}
    sites = {name: sources.as_tensor(titles[name], value) for name, value in given.items()}
    sites = sites if labelled else sources.joined(sites, group_by_chain)
    if len({len(values) for values in sites.values()}) > 1:
        raise EIGError("Every site must have the same number of draws, on its first dimension.")
    declared = known | {name: each for name, each in supports.items() if each is not None}
    sources.check_unweighted(sites, declared)
    parts = {
        name: _unconstrained(titles[name], values, declared.get(name, constraints.real))
        for name, values in sites.items()
    }
    free = torch.cat([own for own, _ in parts.values()], 1)
    needed, distinct = max(_DRAWS_PER_DIM * free.shape[1], _LEAST_DRAWS), len(free.unique(dim=0))
    if distinct < needed:
        raise EIGError(
            f"A prior of {free.shape[1]} dimensions needs {needed} distinct draws, got {distinct}. "
            "Run the chain for longer. If the first dimension counts chains, pass "
            "group_by_chain=True."
        )
    owners = [site for site, (own, _) in enumerate(parts.values()) for _ in range(own.shape[1])]
    centre, scale = free.mean(0), free.std(0)
    with sandbox(derive_seed(seed), torch.device("cpu")):
        fit = fit_draws(((free - centre) / scale).cpu(), owners)
    if fit.fault:
        warn(
            f"The smooth prior fits the draws badly: {fit.fault}. Declare the support, leave out "
            "quantities that are computed from others, or use Empirical."
        )
    columns = sorted(range(len(owners)), key=lambda column: fit.order.index(owners[column]))
    places = sorted(range(len(owners)), key=columns.__getitem__)
    curves = [curve.moved(places, free.device) for curve in fit.curves]
    centre, scale = centre[columns], scale[columns]
    weights, loc, root = (p.to(free.device) for p in vars(fit.mixture.permuted(columns)).values())
    mixture, blocks, stop = Gaussians(weights, centre + scale * loc, scale[:, None] * root), {}, 0
    for name in (list(sites)[site] for site in fit.order):
        (own, whole), values = parts[name], sites[name]
        span = slice(stop, stop := stop + own.shape[1])
        inverse = torch.linalg.inv(mixture.root[:, span, span]).tril()
        bends = tuple(curve for curve in curves if span.start <= curve.child < stop)
        blocks[name] = Block(
            mixture, span, inverse, values.shape[1:], whole, values.dtype, bends, centre, scale
        )
    if not named:
        return Smooth(blocks["draws"], weights, mixture.loc)
    # An open support is read from the draws' range, when a model shows what it should have been.
    ranges = {n: (float(v.min()), float(v.max())) for n, v in sites.items() if n not in declared}
    return JointPrior(blocks, list(sites), ranges)
