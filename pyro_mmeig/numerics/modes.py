"""Find the distinct modes of each posterior by many searches from the prior."""

import math
from collections import Counter
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from pyro_mmeig.errors import EIGError, check_count, check_positive
from pyro_mmeig.numerics.density import log_densities
from pyro_mmeig.numerics.mixture import Mixture, log_determinant
from pyro_mmeig.numerics.newton import TOLERANCE, Climb, Status
from pyro_mmeig.numerics.posteriors import Posteriors, draw_each
from pyro_mmeig.numerics.steps import Steps

# A mode this many nats lighter than the heaviest changes no estimate.
NEGLIGIBLE = 12.0
# A narrower peak, such as the tip of a funnel, is shaped by rounding and can hold false mass.
MAX_PRECISION = 1e24
# Prior draws examined for each start that is chosen by its density.
SCREENED = 8
# Hessian entries in one batch of searches.
_BATCH_ELEMENTS = 2**20
# Far from a mode, Gauss-Newton steps are longer and cheaper. They hand over this many nats from
# it, or sooner if large residuals slow them down.
APPROACH = Climb(tolerance=0.3, iterations=16, rough=True)


def required_starts(num_modes: int, miss_probability: float, min_basin: float | None = None) -> int:
    """How many independent starts find every mode, by the paper's bound.

    Args:
        num_modes: The number of modes.
        miss_probability: The accepted chance that at least one mode is missed.
        min_basin: The prior probability of the smallest basin of attraction. The default is
            `1 / num_modes`, for equal basins.

    Returns:
        The least n for which `num_modes * (1 - min_basin) ** n <= miss_probability`.
    """
    num_modes = check_count("num_modes", num_modes)
    if check_positive("miss_probability", miss_probability) >= 1:
        raise EIGError(f"miss_probability must be below 1, got {miss_probability}.")
    basin = 1 / num_modes if min_basin is None else check_positive("min_basin", min_basin)
    if basin > 1 / num_modes:
        raise EIGError(f"min_basin cannot exceed 1 / num_modes = {1 / num_modes:.4g}, got {basin}.")
    if basin == 1:
        return 1
    return math.ceil(math.log(miss_probability / num_modes) / math.log1p(-basin))


@dataclass(frozen=True)
class Ends:
    """End points of searches, as [posteriors, ends, ...]. Padding has a value of -inf."""

    points: Tensor
    values: Tensor
    precision: Tensor
    converged: Tensor
    hits: Tensor  # How many prior starts ended here.

    def rows(self, index: Tensor) -> "Ends":
        """The ends of some of the posteriors."""
        return Ends(*(tensor[index] for tensor in vars(self).values()))

    def joined(self, other: "Ends") -> "Ends":
        """These ends and those of `other`, for the same posteriors."""
        return Ends(
            *(torch.cat(pair, 1) for pair in zip(vars(self).values(), vars(other).values()))
        )

    @staticmethod
    def stacked(parts: list["Ends"]) -> "Ends":
        """The posteriors of all `parts`, padded to one number of ends."""
        if len(parts) == 1:
            return parts[0]
        width = max(part.values.shape[1] for part in parts)

        def padded(name: str, tensor: Tensor) -> Tensor:
            if tensor.shape[1] == width:
                return tensor
            padding = [0, 0] * (tensor.dim() - 2) + [0, width - tensor.shape[1]]
            return pad(tensor, padding, value=-math.inf if name == "values" else 0)

        names = vars(parts[0])
        return Ends(*(torch.cat([padded(n, getattr(part, n)) for part in parts]) for n in names))


@dataclass(frozen=True)
class Modes:
    """The Laplace mixture of each posterior, heaviest mode first, and how it was found."""

    mixture: Mixture
    log_evidence: Tensor  # [posteriors]
    hits: Tensor  # [posteriors, modes]
    converged: Tensor  # [posteriors, modes]; the others stalled on a ridge or at a kink.
    counts: Counter[str]  # Starts by status, and Hessians that needed the floor.


def _climb(
    posteriors: Posteriors, starts: Tensor, search: "Search", counts: Counter[str], hit: int = 1
) -> Ends:
    size, count, dim = starts.shape
    owners = torch.arange(size, device=starts.device).repeat_interleave(count)
    starts = starts.flatten(0, 1)
    if hit and posteriors.has_gauss_newton:
        starts = posteriors.steps.climb(posteriors, starts, owners, APPROACH).points
    how = Climb(search.tolerance, patient=search.patient)
    optima = posteriors.steps.climb(posteriors, starts, owners, how)
    tallied = torch.bincount(optima.status, minlength=len(Status)).tolist()
    counts.update({status.name.lower(): tallied[status] for status in Status})
    status, values = optima.status.view(size, count), optima.values.view(size, count)
    resolved = ~(optima.precision.diagonal(dim1=1, dim2=2).abs() > MAX_PRECISION).any(1)
    values = values.where(resolved.view(size, count), -math.inf)
    usable = status <= Status.STALLED
    # A saddle is no mode, but it is a better centre than nothing.
    usable |= (status == Status.SADDLE) & ~usable.any(1, keepdim=True)
    return Ends(
        optima.points.view(size, count, dim).nan_to_num_(0.0, 0.0, 0.0),
        values.where(usable, -math.inf),
        optima.precision.reshape(size, count, dim, dim).nan_to_num_(0.0, 0.0, 0.0),
        status == Status.CONVERGED,
        torch.full_like(status, hit),
    )


def _log_mass(values: Tensor, factor: Tensor) -> Tensor:
    return values + factor.shape[-1] / 2 * math.log(2 * math.pi) - log_determinant(factor)


def _merge(ends: Ends, steps: Steps) -> Ends:
    """Keep the highest end of each cluster, measured in that end's own standard deviations."""
    size, _, dim = ends.points.shape
    everyone = torch.arange(size, device=ends.points.device)
    top = ends.values.argmax(1)
    factor, _ = steps.factor(ends.points[everyone, top], ends.precision[everyone, top])
    # An end is hopeless if it would be negligible even with the prior's own width.
    lowest = _log_mass(ends.values[everyone, top], factor) - NEGLIGIBLE - dim
    waiting = ends.values.where(
        ends.values >= lowest.clamp(max=ends.values.amax(1))[:, None], -math.inf
    )
    leaders, heights, hits = steps.cluster(ends.points, waiting, ends.precision, ends.hits)
    index = everyone[:, None], leaders
    return Ends(ends.points[index], heights, ends.precision[index], ends.converged[index], hits)


def _laplace(ends: Ends, steps: Steps) -> tuple[Tensor, Tensor, Tensor]:
    """Each end's precision factor, its log mass, and whether its Hessian needed the floor."""
    real = ends.values > -math.inf
    dim = ends.points.shape[-1]
    factor = torch.eye(dim, device=real.device).repeat(*real.shape, 1, 1)
    weak = torch.zeros_like(real)
    factor[real], weak[real] = steps.factor(ends.points[real], ends.precision[real])
    return factor, _log_mass(ends.values, factor), weak


def _modes(ends: Ends, steps: Steps, counts: Counter[str]) -> Modes:
    factor, mass, weak = _laplace(ends, steps)
    mass, order = mass.sort(dim=1, descending=True, stable=True)
    kept = mass > mass[:, :1] - NEGLIGIBLE
    width = max(int(kept.sum(1).max()), 1)
    index = torch.arange(len(mass), device=mass.device)[:, None], order[:, :width]
    mass, kept = mass.where(kept, -math.inf)[:, :width], kept[:, :width]
    counts["regularised"] += int((weak[index] & kept).sum())
    evidence = mass.logsumexp(1)
    weights = mass - evidence[:, None]
    # Where every search failed, the one component stands for the prior.
    weights[~kept[:, 0]] = torch.where(torch.arange(width, device=mass.device) == 0, 0, -math.inf)
    mixture = Mixture(ends.points[index] * kept[..., None], factor[index], weights)
    return Modes(mixture, evidence, ends.hits[index] * kept, ends.converged[index], counts)


def _starts(posteriors: Posteriors, owners: Tensor, count: int, search: "Search") -> Tensor:
    """Evenly spread starts. Screening picks half of them as the best of a larger sample."""
    chosen, some = count // 2 if search.screen else 0, posteriors.subset(owners)
    # A fixed number of starts gets the paper's plain hypercube, to which its bound applies.
    even = search.most > search.first
    pools = posteriors.prior.spread_points() if even else None
    if pools is not None and len(pool := pools[0]) >= 2 * count + SCREENED * chosen:
        # Runs that begin at a multiple of a power of two are the most even.
        grain = 2 ** (count - chosen).bit_length()
        first = grain * torch.randint(len(pool) // grain, (posteriors.size, 1))[owners.cpu()]
        places = (first + torch.arange(count + (SCREENED - 1) * chosen)) % len(pool)
        starts = pool[places[:, : count - chosen]]
        return _screened(some, starts, pool[places[:, count - chosen :]]) if chosen else starts
    # Where it costs nothing, a posterior's starts do not depend on which others need any.
    if posteriors.shared_prior:
        starts = draw_each(posteriors, count - chosen, count - chosen, even)[owners]
    else:
        starts = draw_each(some, count - chosen, count - chosen, even)
    return _screened(some, starts, draw_each(some, SCREENED * chosen)) if chosen else starts


def _screened(posteriors: Posteriors, starts: Tensor, pool: Tensor) -> Tensor:
    """`starts`, and the likeliest few of `pool` [posteriors, count, dim]."""
    best = log_densities(posteriors, pool)[1].topk(pool.shape[1] // SCREENED).indices
    return torch.cat([starts, pool.take_along_dim(best[..., None], 1)], 1)


@dataclass(frozen=True)
class Search:
    """Settings of a multistart search: `first` starts, tripled up to `most` while modes appear.

    Starts are added while the modes that were found only once hold more than the share `lonely`
    of the mass, which is Good and Turing's sign that others were not found at all. A `patient`
    search finishes every climb, since one given up half way would pass for a mode; a proposal
    can afford that, but a closed form or a list of modes cannot. A `far` one also starts in the
    outlying parts of the prior, for modes that are too light to matter to an evidence.
    """

    first: int
    most: int
    lonely: float = 0.05
    screen: bool = False
    tolerance: float = TOLERANCE
    patient: bool = False
    far: bool = False

    def __call__(
        self, posteriors: Posteriors, hint: Tensor | None = None, also: Tensor | None = None
    ) -> Modes:
        """Search each posterior, with its `hint` [posteriors, dim] and `also` [starts, dim]."""
        far = posteriors.prior.far_points() if self.far else also
        pooled = far is None and (self.most > self.first or hint is not None)
        modes: Modes | None = posteriors.steps.search(posteriors, self, hint) if pooled else None
        modes = modes or self._in_rounds(posteriors, hint, far)
        found = (modes.mixture.log_weight > -math.inf).nonzero(as_tuple=True)
        posteriors.watch(modes.mixture.loc[found], found[0])
        return modes

    def _in_rounds(self, posteriors: Posteriors, hint: Tensor | None, far: Tensor | None) -> Modes:
        counts: Counter[str] = Counter()
        everyone = torch.arange(posteriors.size, device=posteriors.device)
        settled: list[tuple[Tensor, Ends]] = []
        ends = None
        if hint is not None:
            ends = _climb(posteriors, hint[:, None], self, counts, hit=0)
        owners, used = everyone, 0
        while True:
            count = min(2 * used, self.most - used) if used else self.first
            starts = _starts(posteriors, owners, count, self)
            if far is not None and not used:
                starts = torch.cat([starts, far.expand(len(owners), -1, -1)], 1)
            ends = self._round(posteriors.subset(owners), starts, ends, counts)
            used += count
            if used >= self.most:
                settled.append((owners, ends))
                break
            mass = _laplace(ends, posteriors.steps)[1]
            lonely = mass.where(ends.hits <= 1, -math.inf).logsumexp(1) - mass.logsumexp(1)
            more = ~(lonely < math.log(self.lonely))
            settled.append((owners[~more], ends.rows(~more)))
            if not more.any():
                break
            owners, ends = owners[more], ends.rows(more)
        order = torch.cat([owners for owners, _ in settled]).argsort()
        ends = Ends.stacked([part for _, part in settled]).rows(order)
        return _modes(ends, posteriors.steps, counts)

    def _round(
        self, posteriors: Posteriors, starts: Tensor, known: Ends | None, counts: Counter[str]
    ) -> Ends:
        step = max(_BATCH_ELEMENTS // (starts.shape[1] * (posteriors.dim + 1) ** 2), 1)
        parts = []
        for owners in torch.arange(posteriors.size, device=posteriors.device).split(step):
            ends = _climb(posteriors.subset(owners), starts[owners], self, counts)
            parts.append(
                _merge(ends if known is None else known.rows(owners).joined(ends), posteriors.steps)
            )
        return Ends.stacked(parts)
