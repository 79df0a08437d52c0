"""Cholesky factors of matrices that may not quite have one."""

import torch
from torch import Tensor


def identity(like: Tensor) -> Tensor:
    """The ``[d, d]`` identity, for a tensor whose last size is d."""
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def outer(vectors: Tensor) -> Tensor:
    return vectors[..., :, None] * vectors[..., None, :]


def nearest_psd(matrices: Tensor) -> Tensor:
    """The nearest positive semi-definite matrices in Frobenius norm (Higham 1988): negative eigenvalues become 0."""
    values, vectors = torch.linalg.eigh((matrices + matrices.mT) / 2)
    return (vectors * values.clamp_min(0)[..., None, :]) @ vectors.mT


def safe_cholesky(matrices: Tensor) -> Tensor:
    """``[K, d, d]`` factors. A matrix that has none is repaired as a correlation matrix, so units do not matter."""
    factors, failed = torch.linalg.cholesky_ex(matrices)
    if not failed.any():
        return factors
    precision = torch.finfo(matrices.dtype)
    scale = matrices.diagonal(dim1=-2, dim2=-1).abs().clamp_min(precision.tiny**0.5).sqrt()
    repaired = nearest_psd((matrices / outer(scale)).nan_to_num(0.0, 0.0, 0.0))
    # The root of the rounding error is far above what the eigensolver can get wrong, and too small to matter.
    ridge = precision.eps**0.5 * repaired.abs().amax((-2, -1), keepdim=True).clamp_min(1) * identity(matrices)
    rescued = scale[..., None] * torch.linalg.cholesky_ex(repaired + ridge).L
    return torch.where(failed[..., None, None] > 0, rescued, factors)


def triangular_root(axes: Tensor) -> Tensor:
    """The Cholesky factor of ``axes @ axes.T``, without forming that product, which squares the condition number."""
    factors = torch.linalg.qr(axes.mT, mode="r").R.mT
    return factors * factors.diagonal(dim1=-2, dim2=-1).sign()[..., None, :]
