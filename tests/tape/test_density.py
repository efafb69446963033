"""The tape against torch's own values and derivatives."""

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, softplus

from pyro_mmeig.tape.density import GAUSS_NEWTON, DensityTape

MATRIX = torch.tensor([[1.0, -2.0, 0.5], [0.0, 3.0, 1.0]], dtype=torch.float64)


def writes(x, y):
    copy = x * 1.0
    copy[0] *= x[1]
    copy[1:] += y[1:]
    return copy**2


FUNCTIONS = [
    lambda x, y: x.exp() * x.flip(0).log() - x.sqrt() / y + 1 / x - x.rsqrt(),
    lambda x, y: x.sin() * x.roll(1).cos() + x.tanh() * x.atan() + x.expm1() * x.log1p(),
    lambda x, y: x**y + x**3 + x**-1.5 + 2.0**x + x ** x.flip(0),
    lambda x, y: x.sigmoid() * softplus(x - y, 2.0) + x.erf() + (x * y).lgamma(),
    lambda x, y: torch.where(x > y, x**2, -(x**3)) + (x - 1).abs() * x + (x - 1).relu() ** 2,
    lambda x, y: x.clamp(0.8, 1.2) ** 2 + torch.maximum(x, y) * torch.minimum(x, y) ** 2,
    lambda x, y: (MATRIX @ x) ** 2 + (x @ y) * x.norm() + (MATRIX * x).logsumexp(1) * x.mean(),
    lambda x, y: torch.cat([x[[2, 0]], y]).xlogy(torch.stack([x[1]] * 5)),
    lambda x, y: binary_cross_entropy_with_logits(x * x[0], y / 2, reduction="none"),
    writes,
]


def taped(function, points, fixed):
    def density(x, y):
        return [-(x**2).sum(), function(x, y).sum()]

    expected = torch.stack([torch.stack(density(x, y)) for x, y in zip(points, fixed)], 1)
    return DensityTape.checked(density, [points, fixed], expected), density


@pytest.mark.parametrize("function", FUNCTIONS)
def test_derivatives_match_autograd(function):
    points, fixed = 0.5 + torch.rand(2, 6, 3, dtype=torch.float64)
    tape, density = taped(function, points, fixed)
    first, second = (tape.run(order, points.T, fixed.T, torch.arange(6)) for order in (1, 2))
    for row, (x, y) in enumerate(zip(points, fixed)):
        jacobian = torch.autograd.functional.jacobian(lambda x, y=y: torch.stack(density(x, y)), x)
        hessian = torch.autograd.functional.hessian(lambda x, y=y: sum(density(x, y)), x)
        torch.testing.assert_close(first[2:, row], jacobian.flatten())
        torch.testing.assert_close(second[2:, row], torch.cat([jacobian.sum(0), hessian.flatten()]))


def test_gauss_newton_drops_the_residuals_of_a_normal_likelihood_only():
    points, fixed = 0.5 + torch.rand(2, 6, 3, dtype=torch.float64)
    arguments = GAUSS_NEWTON, points.T, fixed.T, torch.arange(6)
    normal = taped(lambda x, y: -((y - x**3) ** 2) / 2, points, fixed)[0]
    hessian = normal.run(*arguments)[5:].T.reshape(6, 3, 3)
    torch.testing.assert_close(hessian, torch.diag_embed(-9 * points**4 - 2))
    cauchy = taped(lambda x, y: -((y - x**3) ** 2).log1p(), points, fixed)[0]
    assert cauchy.run(*arguments) is None


@pytest.mark.parametrize(
    "function", [lambda x, y: x.sort().values * y, lambda x, y: x * x.tolist()[0]]
)
def test_what_cannot_be_recorded_is_left_to_torch(function):
    assert taped(function, *torch.rand(2, 6, 3, dtype=torch.float64))[0] is None
