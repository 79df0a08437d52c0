"""Every seed of the suite goes through here, so that ``--seed-shift`` can move them all."""

import os

import numpy as np
import torch

VARIABLE = "RGESS_TEST_SEED_SHIFT"  # in the environment, so that the tests' own child processes get it too


def shifted(seed=0):
    """No test uses a seed of 1,000 or more, so two shifts share none."""
    return seed + 1000 * int(os.environ.get(VARIABLE, 0))


def torch_generator(seed=0):
    return torch.Generator().manual_seed(shifted(seed))


def numpy_generator(seed=0):
    return np.random.default_rng(shifted(seed))
