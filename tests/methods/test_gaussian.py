"""Linear-Gaussian models against covariance matrices that are written out by hand."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_mmeig

pytestmark = pytest.mark.usefixtures("closed_forms")

STANDARD = dist.Normal(0.0, 1.0)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def eye(size):
    return torch.eye(size, dtype=torch.float64)


def given(covariance, wanted, known):
    cross = covariance[wanted][:, known]
    inner = torch.linalg.solve(covariance[known][:, known], cross.T)
    return covariance[wanted][:, wanted] - cross @ inner


def information(loadings, targets, outcomes, past=()):
    """Between rows of `loadings @ standard normals`."""
    covariance, targets, outcomes, past = (
        loadings @ loadings.T,
        *map(list, (targets, outcomes, past)),
    )
    before, after = (given(covariance, outcomes, known) for known in (past, past + targets))
    return (before.logdet() - after.logdet()) / 2


def exactly(model, design, truth, *labels):
    result = pyro_mmeig.estimate(model, design, *labels, seed=0)
    assert result.method == "exact"
    assert result.reliable.all()
    torch.testing.assert_close(
        result.value.double(), torch.as_tensor(truth).double(), atol=1e-5, rtol=1e-6
    )
    return result


def field(size):
    places = torch.linspace(0, 1, size, dtype=torch.float64)
    covariance = (-(places[:, None] - places).abs() / 0.3).exp()
    prior = dist.MultivariateNormal(0 * places, covariance)

    def model(sites):
        pyro.sample("y", dist.Normal(pyro.sample("field", prior)[sites], 0.3).to_event(1))

    return model, covariance


@pytest.mark.parametrize(("rows", "columns"), [(3, 3), (4, 1500), (3000, 4)])
def test_regression_in_the_smaller_dimension(rows, columns):
    matrix = randn(rows, columns)

    def model(sd):
        weights = pyro.sample("weights", dist.Normal(5.0, 2.0).expand([columns]).to_event(1))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(matrix @ weights, sd))

    exactly(model, 0.5, (16 * torch.linalg.svdvals(matrix).square()).log1p().sum() / 2)


def test_precise_data_on_collinear_columns():
    def model(sd):
        a, b = pyro.sample("a", STANDARD), pyro.sample("b", STANDARD)
        pyro.sample("y", dist.Normal(a + b, sd).expand([3]).to_event(1))

    exactly(model, 1e-9, math.log(6e18) / 2)


def hierarchy(x):
    """Its loadings are below."""
    mean = pyro.sample("mean", dist.Normal(1.0, 2.0))
    with pyro.plate("groups", 2):
        own = pyro.sample("own", dist.Normal(mean, 0.5))
    pyro.deterministic("gap", torch.stack([own[0] - own[1], own[1] - own[0]]))
    pyro.deterministic("unused", own.exp())
    with poutine.scale(scale=4.0):
        pyro.sample("seen", dist.Normal(x * own[0], 2.0), obs=torch.tensor(0.7))
    first = pyro.sample("first", dist.Normal(own[1] - 3, 0.3))
    factor = torch.tensor([[1.0, 0.0], [0.5, 0.25]])
    pyro.sample("second", dist.MultivariateNormal(x * own + first, scale_tril=factor))


def hierarchy_loadings(x):
    unit = eye(7)
    mean = 2 * unit[0]
    own = mean + 0.5 * unit[1:3]
    first = own[1] + 0.3 * unit[4]
    second = x * own + first + torch.stack([unit[5], 0.5 * unit[5] + 0.25 * unit[6]])
    return torch.stack([mean, *own, own[0] - own[1], x * own[0] + unit[3], first, *second])


@pytest.mark.parametrize(
    ("targets", "rows"),
    [(None, [0, 1, 2]), ("mean", [0]), ("own", [1, 2]), ("gap", [3]), (["mean", "gap"], [0, 3])],
)
def test_targets_past_data_and_the_gradient(targets, rows):
    designs = torch.tensor([0.4, -1.5], dtype=torch.float64, requires_grad=True)
    truth = torch.stack([information(hierarchy_loadings(x), rows, [5, 6, 7], [4]) for x in designs])
    result = pyro_mmeig.estimate(
        hierarchy, designs, ["first", "second"], targets, design_batch_dims=1
    )
    torch.testing.assert_close(result.value, truth)
    found, right = (torch.autograd.grad(value.sum(), designs) for value in (result.value, truth))
    torch.testing.assert_close(found, right)


def test_expected_precision():
    loadings = hierarchy_loadings(0.4)
    found = pyro_mmeig.expected_precision(hierarchy, 0.4, ["first", "second"], ["own", "mean"])
    for name, known in (("prior_sd", [4]), ("sd", [4, 5, 6, 7])):
        right = given(loadings @ loadings.T, [1, 2], known).diag().sqrt().float()
        torch.testing.assert_close(getattr(found["own"], name), right)
    torch.testing.assert_close(found["own"].width, 2 * 1.644854 * found["own"].sd)


def test_a_state_space_model_in_a_buffer_with_a_gradient():
    def model(keep):
        kicks, path = pyro.sample("kicks", STANDARD.expand([30]).to_event(1)), torch.zeros(31)
        for step in range(30):
            path[step + 1] = path[step].clone() * keep + kicks[step]
        pyro.sample("y", dist.Normal(path[[10, 30]], 1.0).to_event(1))

    keep = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    lags = torch.tensor([[9], [29]]) - torch.arange(30)
    matrix = keep**lags * (lags >= 0)
    truth = (eye(2) + matrix @ matrix.T).logdet() / 2
    value = exactly(model, keep, truth.detach()).value
    torch.testing.assert_close(*(torch.autograd.grad(each, keep) for each in (value, truth)))


def test_masks_and_named_designs_of_two_kinds():
    def model(design):
        x = pyro.sample("x", STANDARD)
        with pyro.plate("runs", 4), poutine.mask(mask=torch.arange(4) < design["runs"]):
            pyro.sample("y", dist.Normal(x, {"cheap": 2.0, "good": 0.5}[design["kit"]]))

    designs = [{"kit": kit, "runs": runs} for runs in (1.0, 3.0) for kit in ("cheap", "good")]
    exactly(model, designs, torch.tensor([0.25, 4, 0.75, 12]).log1p() / 2)


@pytest.mark.parametrize("objective", ["eig", "variance"])
def test_the_best_pair_of_sensors(objective):
    model, covariance = field(24)
    pairs = torch.combinations(torch.arange(24))

    def worth(pair):
        seen = covariance[pair][:, pair] + 0.09 * eye(2)
        explained = covariance[:, pair] @ seen.inverse() @ covariance[pair]
        return float(seen.logdet() if objective == "eig" else explained.trace())

    best = pyro_mmeig.best_design(model, pairs, objective=objective, seed=0)
    assert worth(best.design) == pytest.approx(max(map(worth, pairs)), abs=1e-9)


def test_a_search_by_gradient():
    def model(x):
        line = pyro.sample("level", STANDARD) + pyro.sample("slope", STANDARD) * x
        pyro.sample("y", dist.Normal(line, 0.1).to_event(1))

    best = pyro_mmeig.optimize_design(model, [0.1, 0.3], bounds=(-1.0, 1.0), seed=0)
    assert sorted(best.design.tolist()) == pytest.approx([-1, 1], abs=0.01)


BENT = {
    "a clamp in the tail": lambda x, w: x.clamp(max=7.0) + w,
    "a narrow window": lambda x, w: torch.where((x - 1).abs() < 1e-6, 50.0, x) + w,
    "a rare branch": lambda x, w: (0 * x if x > 6 else x) + w,
    "a product": lambda x, w: x + w + 1e-9 * x * w,
    "a rounded quotient": lambda x, w: torch.div(x, 1e-9, rounding_mode="floor") * 1e-9 + w,
    "a change in place": lambda x, w: (x + w).clamp_(min=-12.0),
}


@pytest.mark.parametrize("name", BENT)
def test_what_is_nearly_linear_is_not_called_exact(name):
    def model(sd):
        pyro.sample("y", dist.Normal(BENT[name](*(pyro.sample(n, STANDARD) for n in "xw")), sd))

    assert pyro_mmeig.estimate(model, 1.0, seed=0, N=64, engine="torch").method != "exact"


def test_a_scale_that_moves_is_not_called_exact():
    def model(sd):
        x = pyro.sample("x", STANDARD)
        pyro.sample("y", dist.Normal(x, sd + 1e-9 * x))

    assert pyro_mmeig.estimate(model, 1.0, seed=0, N=64, engine="torch").method != "exact"


def line(sd):
    pyro.sample("y", dist.Normal(pyro.sample("x", STANDARD), sd))


@pytest.mark.parametrize("options", [{"method": "mnis"}, {"M": 64}, {"num_starts": 2}])
def test_a_chosen_estimator_is_kept(options):
    assert pyro_mmeig.estimate(line, 1.0, N=64, engine="torch", **options).method != "exact"


def test_a_negative_scale_is_refused():
    with pytest.raises(pyro_mmeig.EIGError):
        pyro_mmeig.estimate(line, -1.0, engine="torch")


def subjects(count, coupling=0.0):
    """Lines with a shared mean, one past reading of it and one of each subject."""

    def model(x):
        mean = pyro.sample("mean", STANDARD.expand([2]).to_event(1))
        pyro.sample("known", dist.Normal(mean[0], 2.0), obs=torch.tensor(0.3))
        with pyro.plate("subjects", count):
            own = pyro.sample("own", dist.Normal(mean, 0.5).to_event(1))
            pyro.sample("seen", dist.Normal(own[:, 0], 1.0), obs=torch.zeros(count))
            level = own[:, 0] + x * own[:, 1] + coupling * own[:, 1].roll(1)
            pyro.sample("y", dist.Normal(level, 0.3))

    return model


@pytest.mark.parametrize(
    ("targets", "coupling"), [(None, 0.0), ("mean", 0.0), ("own", 0.0), ("mean", 0.01)]
)
def test_groups_are_eliminated_only_if_independent(targets, coupling):
    count, x = 60, torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    mean, first, second, *noise = eye(3 + 4 * count).split([2, count, count, 1, count, count])
    first, second = mean[0] + 0.5 * first, mean[1] + 0.5 * second
    y = first + x * second + coupling * second.roll(1, 0) + 0.3 * noise[2]
    loadings = torch.cat([mean, first, second, mean[0] + 2 * noise[0], first + noise[1], y])
    latents, end = 2 + 2 * count, len(loadings)
    rows = {None: range(latents), "mean": range(2), "own": range(2, latents)}[targets]
    truth = information(loadings, rows, range(end - count, end), range(latents, end - count))
    result = exactly(subjects(count, coupling), x, truth, "y", targets)
    torch.testing.assert_close(*(torch.autograd.grad(v, x) for v in (result.value, truth)))


def test_over_a_thousand_groups_of_which_two_are_coupled():
    first = (torch.arange(1020) == 0).double()

    def model(coupling):
        with pyro.plate("groups", len(first)):
            own = pyro.sample("own", STANDARD)
            pyro.sample("y", dist.Normal(own + coupling * first * own[1], 1.0))

    exactly(model, 3.0, (1018 * math.log(2) + math.log(11 * 2 - 9)) / 2, "y", None)


def test_more_groups_than_one_matrix_could_hold():
    def model(sd):
        mean = pyro.sample("mean", STANDARD)
        with pyro.plate("groups", 10_000):
            pyro.sample("y", dist.Normal(pyro.sample("own", dist.Normal(mean, 3.0)), sd))

    exactly(model, 4.0, math.log1p(10_000 / 25) / 2, "y", "mean")
