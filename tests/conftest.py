import os

import pytest
import torch
from hypothesis import settings

from tests import seeds

# One thread for each test process and each of its children: the suite runs a process on every core.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of dozens of commands would compile the package again


def pytest_addoption(parser):
    parser.addoption("--seed-shift", type=int, default=0, help="Move every seed. The tests must hold under any shift.")
    parser.addoption("--cuda", action="store_true", help="Run the tests that need a GPU, and only those.")


def pytest_collection_modifyitems(config, items):
    if config.option.cuda:
        items[:] = [item for item in items if item.get_closest_marker("cuda")]
        return
    for item in items:
        if item.get_closest_marker("cuda"):
            item.add_marker(pytest.mark.skip(reason="it needs a GPU, and --cuda"))


@pytest.hookimpl(tryfirst=True)
def pytest_configure(config):
    config.addinivalue_line("markers", "cuda: needs a GPU")
    if not config.option.cuda:  # the others hold their data on the CPU, and would each get a caution about that
        os.environ["CUDA_VISIBLE_DEVICES"] = ""
    elif not torch.cuda.is_available():
        raise pytest.UsageError("--cuda needs a GPU, and this build of torch sees none.")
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
