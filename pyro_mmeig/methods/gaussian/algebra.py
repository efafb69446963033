"""Gaussian integrals for `matrix @ noise + more noise`, in the smaller of the two dimensions.

A matrix is [batch, rows, columns]. By Sylvester's identity and Woodbury's, either of its two
products with its transpose will do.
"""

import torch
from torch import Tensor

# Up to this size of its entries, adding the identity to a product loses under 1e-8 to rounding.
_SAFE_SQUARE = 1e8


def _is_wide(matrix: Tensor) -> bool:
    return matrix.shape[-2] < matrix.shape[-1]


def _root(matrix: Tensor) -> Tensor:
    """A lower triangular root of the identity plus the smaller product."""
    tall = matrix.mT if _is_wide(matrix) else matrix
    identity = torch.eye(tall.shape[-1], device=matrix.device)
    square = tall.mT @ tall
    if not (square.diagonal(0, -2, -1) > _SAFE_SQUARE).any():
        root: Tensor = torch.linalg.cholesky_ex(square + identity)[0]
    else:
        root = torch.linalg.qr(torch.cat([tall, identity.expand_as(square)], -2))[1].mT
    return root


def _half_log_det(root: Tensor) -> Tensor:
    return root.diagonal(0, -2, -1).abs().log().sum(-1)


def _solved(root: Tensor, columns: Tensor) -> Tensor:
    solution: Tensor = torch.linalg.solve_triangular(root, columns, upper=False)
    return solution


def information(matrix: Tensor) -> Tensor:
    """What the rows tell about the noise, in nats [batch]."""
    return _half_log_det(_root(matrix))


def eliminated(own: Tensor, shared: Tensor) -> tuple[Tensor, Tensor]:
    """What rows tell about their `own` noise given the `shared`, and rows for that alone."""
    size = own.shape[-1]
    identity = torch.eye(size, device=own.device).expand(*own.shape[:-2], -1, -1)
    basis, root = torch.linalg.qr(torch.cat([own, identity], -2))
    padded = torch.cat([shared, shared.new_zeros(*shared.shape[:-2], size, shared.shape[-1])], -2)
    return _half_log_det(root), padded - basis @ (basis.mT @ padded)


def orthogonal(matrix: Tensor, known: Tensor) -> Tensor:
    """The matrix for the noise that is left when the rows of `known` are given exactly."""
    lengths = torch.linalg.vector_norm(known, dim=-1, keepdim=True)
    known = known / lengths.where(lengths > 0, 1.0)
    # Rows that repeat others differ from them by rounding alone.
    rest: Tensor = matrix - matrix @ torch.linalg.pinv(known, rtol=1e-10) @ known
    return rest


def variances(matrix: Tensor, wanted: Tensor) -> Tensor:
    """Those [batch, values] of `wanted @ noise` when the rows have been seen."""
    if _is_wide(matrix):
        explained = _solved(_root(matrix), matrix @ wanted.mT)
        return wanted.square().sum(-1) - explained.square().sum(-2)
    return _solved(_root(matrix), wanted.mT).square().sum(-2)


def _squares(matrix: Tensor, root: Tensor, rows: Tensor) -> Tensor:
    if _is_wide(matrix):
        return _solved(root, rows).square().sum(-2)
    # The best fit's own squares. A difference of two sums would lose precise data to rounding.
    noise = torch.cholesky_solve(matrix.mT @ rows, root)
    return (rows - matrix @ noise).square().sum(-2) + noise.square().sum(-2)


def squares(matrix: Tensor, rows: Tensor) -> Tensor:
    """The squared Mahalanobis lengths [batch, count] of values [batch, rows, count]."""
    return _squares(matrix, _root(matrix), rows)


def log_evidence(matrix: Tensor, rows: Tensor) -> Tensor:
    """Their log densities, without the powers of two pi."""
    root = _root(matrix)
    return -_squares(matrix, root, rows) / 2 - _half_log_det(root)[:, None]


def posterior_draw(matrix: Tensor, rows: Tensor) -> Tensor:
    """Noise [batch, columns] given that `rows + matrix @ noise` is standard normal noise too.

    A draw from the prior is moved by the regression on its own misfit.
    """
    noise, root = torch.randn_like(matrix[:, 0])[..., None], _root(matrix)
    misfit = (rows + torch.randn_like(rows))[..., None] + matrix @ noise
    if _is_wide(matrix):
        return (noise - matrix.mT @ torch.cholesky_solve(misfit, root))[..., 0]
    return (noise - torch.cholesky_solve(matrix.mT @ misfit, root))[..., 0]
