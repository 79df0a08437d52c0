"""Leaving out the masked elements of a continuous latent, which have no prior, if nothing uses them."""

from dataclasses import replace

import torch
from torch import Tensor

from ..support.randomness import normal, uniform
from ..targets.sites import split_sites
from .batching import Batching
from .handler import unvalidated
from .joint import Joint
from .masks import padded
from .sites import Structure

PROBES = (1.0, 3.0, 10.0) * 2  # how far the masked elements are moved, each from a point of its own


def without_masked(joint: Joint, like: Tensor) -> Structure:
    """Drop unused masked elements from z, such as the observed half of an ``obs_mask``, or padding."""
    structure = joint.structure
    latents, flat = dict(structure.latents), list(structure.flat_priors)
    for name, live in structure.masks.items():
        with unvalidated(), Batching():
            used = any(_moves_density(joint, name, live, scale, like) for scale in PROBES)
        if used:
            flat.append(name)
        else:
            latents[name] = latents[name].keeping(live)
    return replace(structure, latents=latents, flat_priors=flat)


def _moves_density(joint: Joint, name: str, live: Tensor, scale: float, like: Tensor) -> bool:
    z = 2 * uniform((sum(site.size for site in joint.free_sites),), like, None) - 1
    piece = split_sites(moved := z.clone(), joint.free_sites)[name]
    piece += scale * normal(piece.shape, like, None) * padded(~live, piece.dim()).to(like)
    states = joint.random_states()
    before, after = (joint.log_probs(joint.run(point, True, states)[0]) for point in (z, moved))
    return not all(torch.allclose(before[site], after[site], rtol=0, atol=0, equal_nan=True) for site in before)
