import pytest
import torch

from scripts.benchmarks.stand_in import StandIn


@pytest.fixture(params=["stand-in", pytest.param("cuda", marks=pytest.mark.cuda)])
def gpu(request):
    """The device of a test that holds both on a GPU and on a CPU that stands in for one."""
    if request.param == "cuda":
        yield torch.device("cuda", 0)
        return
    with StandIn() as stand_in:
        yield torch.device("cpu")
    assert not stand_in.counts["failed captures"]
