import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, max_examples=30, deadline=None, database=None)
settings.load_profile("seeded")

# One thread for each test process and each of its children: the suite runs a process on every core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def seeded_double_precision():
    torch.manual_seed(0)
    torch.set_default_dtype(torch.float64)
    torch.distributions.Distribution.set_default_validate_args(True)  # a test's own torch.compile turns it off
    yield
    torch.set_default_dtype(torch.float32)
