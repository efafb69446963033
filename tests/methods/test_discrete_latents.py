"""Discrete latents with too many joint values to list."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import truths
from scipy import special, stats

import pyro_mmeig
from pyro_mmeig import EIGError, EIGWarning
from pyro_mmeig.model import noise as draws
from pyro_mmeig.model.adapt import Adapter

READINGS = np.arange(-8, 80, 0.02)


def of_a_level(levels, weights, noise):
    """The information in one noisy reading of a number that takes some levels."""
    table = stats.norm.pdf(READINGS, np.asarray(levels)[:, None], noise)
    return truths.tabulated(table / table.sum(1, keepdims=True), weights / np.sum(weights))


def pools(member):
    carrier = pyro.sample("carrier", dist.Bernoulli(0.1).expand([member.shape[1]]).to_event(1))
    clean = (1 - member * carrier).prod(-1)
    pyro.sample("y", dist.Bernoulli(0.9 - 0.85 * clean).to_event(1))


def of_pools(count, size):
    return count * truths.tabulated([[0.95, 0.05], [0.1, 0.9]], [0.9**size, 1 - 0.9**size])


def test_pools_that_the_design_separates_are_summed(check):
    fours, twos = (torch.block_diag(*[torch.ones(1, n)] * (24 // n)) for n in (4, 2))
    designs = torch.stack([fours, twos[:6]])
    result = check(pools, designs, [of_pools(6, 4), of_pools(6, 2)], design_batch_dims=1)
    assert torch.equal(result.lower, result.upper)


def test_pools_are_sampled_in_torch(check):
    design = torch.block_diag(*[torch.ones(1, 6)] * 3)
    result = check(pools, design, of_pools(3, 6), engine="torch")
    assert result.lower < result.upper


def _chain_evidence(readings, stay, flip):
    """By the forward algorithm, for readings [runs, steps]."""
    belief, total = np.full(len(readings), 0.5), 0.0
    for seen in readings.T:
        high, low = belief * np.where(seen, 1 - flip, flip), (1 - belief) * abs(1 - seen - flip)
        total, belief = total + np.log(high + low), high / (high + low)
        belief = belief * stay + (1 - belief) * (1 - stay)
    return total


@pytest.mark.parametrize("one_hot", [False, True])
def test_a_chain_is_summed(check, one_hot):
    steps, moves = 18, torch.tensor([[0.9, 0.1], [0.1, 0.9]], dtype=torch.float64)

    def model(flip):
        chances = torch.ones(2) / 2
        for step in range(steps):
            if one_hot:
                state = pyro.sample(f"x{step}", dist.OneHotCategorical(chances))[..., 1]
                chances = torch.lerp(moves[0], moves[1], state[..., None])
            else:
                state = pyro.sample(f"x{step}", dist.Categorical(chances))
                chances = moves[state] if step % 2 else moves[..., :, state]
            pyro.sample(f"y{step}", dist.Bernoulli(flip + (1 - 2 * flip) * state))

    logs = _chain_evidence(np.array(list(itertools.product([0, 1], repeat=steps))), 0.9, 0.1)
    truth = -np.exp(logs) @ logs - steps * stats.bernoulli(0.1).entropy()
    result = check(model, 0.1, truth, [f"y{step}" for step in range(steps)], tol=0.05)
    assert result.lower == result.upper


def test_labels_beside_a_continuous_target(check):
    def model(gain):
        share = pyro.sample("share", dist.Uniform(0.0, 1.0))
        kinds = pyro.sample("kinds", dist.Bernoulli(share[..., None]).expand([50]).to_event(1))
        pyro.sample("y", dist.Bernoulli(0.1 + gain * kinds).to_event(1))

    chances = 0.1 + 0.7 * np.linspace(0, 1, 2001)[1::2, None]
    check(model, 0.7, truths.tabulated(stats.binom.pmf(np.arange(51), 50, chances)), "y", "share")


def total(prior):
    def model(noise):
        pyro.sample("y", dist.Normal(pyro.sample("parts", prior.to_event(1)).sum(-1), noise))

    return model


LEVELS = np.arange(60)
TOTALS = {
    "bits": (dist.Bernoulli(0.3).expand([30]), stats.binom(30, 0.3)),
    "counts": (dist.Poisson(torch.tensor([2.0, 5.0, 9.0])), stats.poisson(16)),
    "waits": (dist.Geometric(0.3).expand([2]), stats.nbinom(2, 0.3)),
}


@pytest.mark.parametrize("method", ["auto", "annealed"])
@pytest.mark.parametrize("kind", TOTALS)
def test_a_sum_links_them_all(check, kind, method):
    prior, law = TOTALS[kind]
    check(total(prior), 0.3, of_a_level(LEVELS, law.pmf(LEVELS), 0.3), method=method, tol=0.05)


def test_an_outcome_too_rare_for_prior_draws(check):
    def model(noise):
        bits = pyro.sample("bits", dist.Bernoulli(0.5).expand([20]).to_event(1))
        pyro.sample("y", dist.Normal(bits, noise).to_event(1))
        pyro.sample("unrelated", dist.Normal(0.01 * bits.sum(-1), 100.0))

    truth = 20 * of_a_level([0, 1], np.ones(2), 0.2)
    assert check(model, 0.2, truth, tol=0.2, N=128).method == "annealed"


def test_counts_as_nuisances_of_a_continuous_target(check):
    def model(seen):
        rate = pyro.sample("rate", dist.Gamma(4.0, 0.25))
        caught = pyro.sample("caught", dist.Binomial(pyro.sample("all", dist.Poisson(rate)), 0.8))
        pyro.sample("y", dist.Binomial(caught, seen))

    rates = truths.quantiles(stats.gamma(4, scale=4), 2000)
    table = stats.poisson.pmf(np.arange(90), 0.4 * rates[:, None])
    check(model, 0.5, truths.tabulated(table), "y", "rate", tol=0.03)


def test_a_discrete_target_among_many_nuisances(check):
    def model(noise):
        first = pyro.sample("first", dist.Bernoulli(0.5))
        others = pyro.sample("others", dist.Bernoulli(0.05).expand([25]).to_event(1))
        pyro.sample("y", dist.Normal(2 * first + others.sum(-1), noise))

    weights = stats.binom.pmf(np.arange(26), 25, 0.05)
    table = [weights @ stats.norm.pdf(READINGS, np.arange(26)[:, None] + k, 0.4) for k in (0, 2)]
    check(model, 0.4, truths.tabulated(0.02 * np.array(table)), "y", "first", slack=0.01)


def test_a_long_table_of_values(check):
    def model(noise):
        place = pyro.sample("place", dist.Categorical(torch.arange(200_000.0)))
        pyro.sample("y", dist.Normal(place / 200_000, noise))

    check(model, 0.05, truths.additive(truths.quantiles(stats.beta(2, 1)), 0.05))


def test_a_multinomial_of_very_many_trials(check):
    def model(weight):
        shares = pyro.sample("shares", dist.Dirichlet(weight * torch.ones(3)))
        pyro.sample("y", dist.Multinomial(10**8, shares))

    # In the limit the posterior is normal, with a determinant of the shares' product over n^2.
    logs = 3 * (special.digamma(2) - special.digamma(6))
    left = np.log(2 * np.pi * np.e / 1e8) + logs / 2
    check(model, 2.0, stats.dirichlet([2, 2, 2]).entropy() - left)


def test_a_shift_behind_many_counts(check):
    def model(noise):
        shift = 20 * pyro.sample("on", dist.Bernoulli(0.5))
        counts = pyro.sample("counts", dist.Binomial(10, 0.3).expand([60]).to_event(1))
        pyro.sample("y", dist.Normal(counts.sum(-1) + shift, noise))

    totals = np.arange(601)
    chances = stats.binom.pmf(totals - np.array([[0], [20]]), 600, 0.3)
    truth = truths.tabulated(chances @ stats.norm.pdf(totals[:, None] - totals, scale=2.0))
    check(model, 2.0, truth, "y", "on", tol=0.02)


def test_pools_by_rows_and_columns(check):
    member = torch.cat([torch.eye(4).repeat_interleave(5, 1), torch.eye(5).repeat(1, 4)])

    def model(member):
        ill = pyro.sample("ill", dist.Bernoulli(0.1).expand([20]).to_event(1))
        found = (member * ill).sum(-1) > 0
        pyro.sample("y", dist.Bernoulli(torch.where(found, 0.95, 0.05)).to_event(1))

    # The chance of each pattern of pools that hold someone ill, built up person by person.
    patterns, chances = np.arange(512), np.eye(512)[0]
    for own in 2 ** np.arange(9) @ member.long().numpy():
        chances = 0.9 * chances + 0.1 * np.bincount(patterns | own, chances, 512)
    errors = np.array([each.bit_count() for each in range(512)])[patterns[:, None] ^ patterns]
    truth = truths.tabulated(0.05**errors * 0.95 ** (9 - errors), chances)
    check(model, member, truth, method="annealed")


def spike_and_slab(size):
    """Orthogonal columns, so that the EIG is the sum of each coefficient's own."""
    columns = torch.linalg.qr(torch.randn(size, size))[0]

    def model(noise):
        used = pyro.sample("used", dist.Bernoulli(0.2).expand([size]).to_event(1))
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0).expand([size]).to_event(1))
        pyro.sample("y", dist.Normal((columns * (used * slope)).sum(-1), noise).to_event(1))

    return model


def of_a_slab(noise):
    slopes = np.linspace(-6, 6, 601)
    weights = 0.2 * stats.norm.pdf(slopes) * 0.02 + 0.8 * (np.arange(601) == 300)
    table = 0.02 * stats.norm.pdf(np.linspace(-9, 9, 901), slopes[:, None], noise)
    return truths.tabulated(table, weights)


def test_a_spike_and_slab(check):
    check(spike_and_slab(12), 0.5, 12 * of_a_slab(0.5), tol=0.08)


def test_at_the_work_budget_the_bounds_are_stated(monkeypatch):
    monkeypatch.setattr("pyro_mmeig.methods.nested.sizing.MAX_SECONDS", 0.5)
    monkeypatch.setattr("pyro_mmeig.methods.nested.sizing.SECONDS_IN_ALL", 0.75)
    with pytest.warns(EIGWarning, match="only known to lie between"):
        result = pyro_mmeig.estimate(spike_and_slab(12), 0.1, seed=0)
    assert not result.reliable and result.lower < 12 * of_a_slab(0.1) < result.upper


def test_the_gradient_of_sampled_latents():
    prior, law = TOTALS["bits"]
    noise = torch.tensor(1.0, requires_grad=True)
    pyro_mmeig.eig(total(prior), noise, N=2048, seed=0).backward()
    ends = [of_a_level(LEVELS, law.pmf(LEVELS), 1 + step) for step in (-0.01, 0.01)]
    assert noise.grad == pytest.approx((ends[1] - ends[0]) / 0.02, abs=0.1)


def test_modes_cannot_be_searched_for_among_counts():
    with pytest.raises(EIGError, match="method='auto'"):
        pyro_mmeig.eig(total(TOTALS["counts"][0]), 1.0, method="mla")


@pytest.mark.parametrize("rate", [0.0, 1e-6, 0.3, 4.0, 60.0, 3000.0])
def test_a_poisson_count_is_the_quantile_of_its_uniform(rate):
    levels = stats.norm.cdf(np.linspace(-7, 6, 400))
    uniforms, law = torch.tensor(levels), dist.Poisson(torch.full([400], rate, dtype=torch.float64))
    counts = draws.draw(law, lambda shape: uniforms, pathwise=False)
    assert counts.tolist() == stats.poisson.ppf(levels, rate).tolist()


@pytest.mark.parametrize("index", ["k", "k, j", "1, k", ":, k, 1:", "..., k", "j, ..., -k"])
def test_a_lookup_at_sampled_labels_is_torchs_own(index):
    names = {"table": torch.rand(3, 4, 5).double(), "k": torch.tensor(2), "j": torch.tensor(1)}
    expected = eval(f"table[{index}]", names)
    with Adapter():
        assert torch.equal(eval(f"table[{index}]", names), expected)
