"""The axes of a curved ridge that follows none of the coordinates.

Along such a ridge the squares of some projections are nearly linear in z. Canonical correlations give the span of those
squares, and the projections are what diagonalises it.
"""

import torch
from torch import Tensor

from ...mixtures.linalg import identity

MOST_DIM, ROWS_EACH = 24, 4  # and the draws for each product of two coordinates
LINEAR = 0.9  # the share of a square's variance that z must explain
NEWTON_STEPS, DISTINCT = 6, 1e-4


def ridge_axes(z: Tensor) -> Tensor | None:
    """From ``[n, dim]`` draws, a matrix of determinant ±1 whose first columns are the projections; or None."""
    count, dim = z.shape
    if dim > MOST_DIM or count < ROWS_EACH * dim * (dim + 1) // 2:
        return None
    first, second = torch.triu_indices(dim, dim, device=z.device)
    white, root = torch.linalg.qr(z - z.mean(0))
    products = white[:, first] * white[:, second]
    products = products - products.mean(0)
    factor, failed = torch.linalg.cholesky_ex(products.T @ products)
    cross = torch.linalg.solve_triangular(factor, products.T @ white, upper=False)
    if failed or not cross.isfinite().all():
        return None
    vectors, correlations, _ = torch.linalg.svd(cross, full_matrices=False)
    if not 0 < (rank := int((correlations.square() > LINEAR).sum())) < dim:
        return None
    weights = torch.linalg.solve_triangular(factor.T, vectors[:, :rank], upper=True).T
    forms = z.new_zeros(rank, dim, dim)
    forms[:, first, second] = weights
    projections = _refined(_common_axes(forms + forms.mT), white)
    # Some are one projection found twice. Each one's part that the earlier ones lack is on the diagonal.
    projections = projections[projections.isfinite().all(1)]
    projections = projections[torch.linalg.qr(projections.T, mode="r").R.diagonal().abs() > DISTINCT]
    if not (rank := len(projections)):
        return None
    complete = torch.linalg.svd(projections).Vh
    axes = torch.linalg.solve_triangular(root, torch.cat([projections, complete[rank:]]).T, upper=True)
    axes = axes / (axes.slogdet().logabsdet / dim).exp()
    return axes if axes.isfinite().all() else None


def _common_axes(forms: Tensor) -> Tensor:
    """The ``[rank, dim]`` vectors p of which each of the symmetric forms is a sum of terms c p pᵀ (Jennrich)."""
    span = torch.linalg.svd(forms.flatten(0, 1), full_matrices=False).Vh[: len(forms)]
    phases = torch.arange(1, len(forms) + 1, dtype=forms.dtype, device=forms.device)
    one, other = (span @ torch.tensordot(each, forms, 1) @ span.T for each in (phases.cos(), phases.sin()))
    ratio = torch.linalg.solve_ex(other, one, left=False).result.nan_to_num(0.0, 0.0, 0.0)
    return torch.linalg.eig(ratio).eigenvectors.real.T @ span


def _refined(projections: Tensor, white: Tensor) -> Tensor:
    """Gauss-Newton steps on the part of each square that ``white``, of orthonormal columns, does not explain."""
    for _ in range(NEWTON_STEPS):
        projections = projections / projections.norm(dim=1, keepdim=True)
        slopes = (projections @ white.T)[..., None] * white
        slopes = slopes - slopes.mean(1, keepdim=True)
        slopes = slopes - white @ (white.T @ slopes)
        across = identity(white) - projections[:, :, None] * projections[:, None]
        residuals, slopes = slopes @ projections[..., None], 2 * slopes @ across
        gram = slopes.mT @ slopes
        step = torch.linalg.solve_ex(
            gram + gram.amax((1, 2), keepdim=True) * (identity(white) - across), slopes.mT @ residuals
        )
        projections = projections - step.result[..., 0]
    return projections / projections.norm(dim=1, keepdim=True)
