import os

import pytest
import torch
from hypothesis import settings

from tests import seeds

# One thread for each test process and each of its children: the suite runs a process on every core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="Move every seed. The tests must hold under any shift.")


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    os.environ[seeds.VARIABLE] = str(config.option.seed_shift)
    config.option.hypothesis_seed = str(seeds.shifted())
    settings.register_profile("seeded", derandomize=False, max_examples=30, deadline=None, database=None)
    settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def seeded_double_precision():
    torch.manual_seed(seeds.shifted())
    torch.set_default_dtype(torch.float64)
    torch.distributions.Distribution.set_default_validate_args(True)  # a test's own torch.compile turns it off
    yield
    torch.set_default_dtype(torch.float32)
