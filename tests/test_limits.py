"""Memory stays near what a run keeps, and what cannot fit is refused before the work."""

import shutil
import subprocess
import sys
import textwrap
import weakref
from types import SimpleNamespace

import psutil
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import sample, standard_normal, unit_mixture
from torch_rgess.support import memory
from torch_rgess.support.chunks import map_chunks

on_linux = pytest.mark.skipif(not psutil.LINUX, reason="it reads Linux's account of a process")
PRELUDE = f"""
import resource, torch, torch_rgess as rg
from functools import partial
sample = partial(rg.sample, seed={shifted()}, progress=False)
def peak():
    return 1024 * int(next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1])
"""


def printed_by(code):
    command = [sys.executable, "-W", "ignore", "-c", PRELUDE + textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout


@given(st.integers(0, 40), st.integers(1, 12))
def test_chunks_give_what_one_call_gives(count, rows):
    def parts(x, y):
        assert len(x) <= rows
        return {"sum": x.sum(1) + y, "pair": (x > 0, y.long())}

    x, y = torch.randn(count, 3), torch.randn(count)
    whole = {"sum": x.sum(1) + y, "pair": (x > 0, y.long())}
    torch.testing.assert_close(map_chunks(parts, x, y, rows=rows), whole, rtol=0, atol=0)
    assert map_chunks(lambda some: some.T, x, rows=rows, axis=1).equal(x.T)


def test_no_chunk_outlives_the_start_of_the_next():
    def function(x):
        assert all(each() is None for each in earlier)
        earlier.append(weakref.ref(result := x.sum(1)))
        return result

    earlier = []
    map_chunks(function, torch.randn(50, 2), rows=8)
    assert len(earlier) == 7


@on_linux
def test_a_run_in_memory_holds_its_draws_about_once():
    """The first run pays for the working tensors. The second is asked for an ESS, so its length is not known."""
    ratio = printed_by("""
        unit = rg.Mixture([1.0], torch.zeros(1, 6), torch.eye(6)[None])
        run = partial(sample, lambda x: -x.square().sum(1) / 2, 6, mixture=unit, warmup_steps=1, dtype=torch.float64)
        run(num_samples=400)
        before, result = peak(), run(stop=rg.Stop(ess=2e6))
        print((peak() - before) / (result.draws.nbytes + 12 * result.draws[..., 0].numel()))
    """)
    assert float(ratio) < 1.5


@on_linux
def test_requests_beyond_a_limit_on_address_space_are_refused_before_the_work():
    refusals = printed_by("""
        resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2)
        def counted(x):
            calls.append(len(x))
            return -x.detach().square().sum(1)
        for options in (
            dict(dim=10**6, num_chains=4, num_samples=10), dict(dim=3, num_samples=150_000),
            dict(dim=4000, num_chains=4, num_samples=10), dict(dim=40, exploration=10**4),
        ):
            calls = []
            try:
                sample(counted, **options)
            except rg.InputError as error:
                print(sum(calls) < 2000 and "would need" in str(error))
    """)
    assert refusals.split() == ["True"] * 4


@pytest.mark.parametrize(
    "options",
    [
        {"dim": 10**9},
        {"exploration": 1e9},
        {"exploration": 10**400},
        {"num_samples": 10**400},
        {"num_chains": 10**30},
        {"warmup_steps": 10**13},
    ],
)
def test_stated_limits(options):
    with pytest.raises(rg.InputError, match=f"{next(iter(options))} is above its limit"):
        sample(standard_normal, **{"dim": 2, **options})


def test_draws_beyond_the_disk_are_refused_unless_a_cap_will_end_the_run(tmp_path, monkeypatch):
    def run(draws, **options):
        output = rg.Output(folder=tmp_path, resume="auto", tensorboard=False)
        return sample(
            standard_normal, 1, mixture=unit_mixture(1), num_chains=50, num_samples=draws, output=output, **options
        )

    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=250_000))
    with pytest.raises(rg.InputError, match="GB of disk.*thin"):
        run(300)
    run(200)
    assert run(300).draws.shape[1] == 300  # what is stored takes no more room
    assert run(10**9, stop=rg.Stop(evaluations=60_000)).draws.shape[1] > 300


@pytest.mark.parametrize("allocate", [lambda: torch.empty(2**60, dtype=torch.uint8), lambda: bytearray(2**60)])
def test_an_allocation_that_fails_is_explained(allocate):
    with pytest.raises(rg.InputError, match="ran out of memory.*chunk_rows"):
        sample(lambda x: allocate() if len(x) > 100 else standard_normal(x), 2)


@pytest.mark.parametrize(
    ("line", "file"), [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/job/memory.limit_in_bytes")]
)
def test_a_batch_jobs_limit_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / "own").write_text(f"5:cpu:/other\n{line}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text(str(psutil.Process().memory_info().rss + 10**8))
    (tmp_path / "memory.max").write_text("max")
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_CGROUPS", tmp_path / "own")
    assert memory.usable_memory() == pytest.approx(0.8e8, rel=0.1)
