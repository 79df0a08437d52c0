"""Run by two real Gloo processes; see test_distributed.py."""

import sys
from unittest import mock

import numpy as np
import pytest
import torch
import torch.distributed as dist

import torch_rgess as rg
from tests.seeds import shifted, torch_generator
from tests.support import Z, assert_moments, assert_weighs, sample, spheres, standard_normal
from torch_rgess.mixtures.fitters import FITTERS
from torch_rgess.mixtures.moments import Fit
from torch_rgess.mixtures.starts import kmeans_start
from torch_rgess.problems import FOUR_MEANS
from torch_rgess.support import ranks
from torch_rgess.support.ranks import Group

SHARED = rg.Execution(distributed=True)


def fits_equal_those_of_one_process(group):
    points = torch.cat([torch.randn(400, 3), 4 + torch.randn(301, 3)])
    for name, df in [("em", None), ("em", 5.0), ("vi", None), ("sa", None)]:
        start = kmeans_start(points, 3, df, torch_generator())
        alone = FITTERS[name](points, start, Fit(iterations=15))
        together = FITTERS[name](points[group.rows_of(len(points))], start, Fit(group, iterations=15))
        torch.testing.assert_close(together.to_fields(), alone.to_fields(), rtol=1e-8, atol=1e-10)


def draws_are_gathered_in_pieces_and_stay_on_the_host(group):
    rows, on_gpu = torch.arange(70.0).view(7, 5, 2), Group(torch.device("meta"), distributed=True)
    with mock.patch.object(ranks, "PIECE_BYTES", 200):
        assert torch.equal(on_gpu.join_on_host([*rows[group.rows_of(7)].tensor_split(4)]), rows)


def four_modes_with_no_duplicate_chains(group):
    target = spheres([0.25] * 4, FOUR_MEANS, [10**0.5] * 4)
    result = sample(target.log_prob, 2, init=torch.distributions.Normal(5.0, 2.0), num_chains=1025, execution=SHARED)
    assert_weighs(result, target)
    assert len(result.draws[:, 0].unique(dim=0)) == len(result.draws) == 1025
    assert result.summary()["x[0]"]["mean"] == pytest.approx(result.draws[..., 0].mean())
    first, second = group.gather(result.mixture)
    assert torch.equal(first.factors, second.factors)


def a_mode_that_one_rank_starts_in_reaches_both(group):
    target = spheres([0.5, 0.5], [[0.0, 0.0], [30.0, 30.0]], [1.0, 1e-3])
    start = torch.randn(256, 2)
    start[-1] = 30.0
    result = sample(target.log_prob, init=start, execution=SHARED)
    assert (result.draws[:128, :, 0] > 15).any(1).all()


def the_papers_samplers_and_caps(group):
    for name in ("em_tmrgess", "gess"):
        assert_moments(
            sample(standard_normal, 2, sampler=name, num_chains=51, warmup_steps=40, execution=SHARED).draws, 0, 1
        )
    assert (
        sample(standard_normal, 2, stop=rg.Stop(ess=1e9, evaluations=200_000), execution=SHARED).num_evaluations
        <= 200_000
    )


def a_black_box_is_thrifty_and_keeps_to_a_cap_on_both(group):
    calls = []

    def log_prob(x):
        calls.append(1)
        return 1 / 0 if x[0] > 12 else (-x @ x / 2, x[0])

    target = rg.NumpyTarget(log_prob, on_error="reject")
    result = sample(target, 2, exploration=0.3, execution=SHARED)
    assert_moments(result.draws, 0, 1)
    assert len(calls) > 0.4 * result.num_evaluations == 0.4 * group.total(len(calls))[0]  # warm-up's are shared too
    assert result.converged and torch.equal(result.blobs[..., 0], result.draws[..., 0])
    for cap in (20, 300, 1100):
        calls.clear()
        result = sample(target, 2, stop=rg.Stop(evaluations=cap), execution=SHARED)
        assert group.total(len(calls))[0] == result.num_evaluations <= cap


def gradients_move_each_ranks_own_chains(group):
    result = sample(lambda x: -(x + (-x).exp()).sum(1), 80, num_samples=30, execution=SHARED)
    assert result.diagnostics["leaps_per_draw"] > 0 and len(result.draws[:, 0].unique(dim=0)) == len(result.draws) == 64
    assert_moments(result.draws.flatten(1), np.euler_gamma, torch.pi**2 / 6)
    assert abs(result.log_evidence) < Z * result.log_evidence_error


def a_shortcut_is_dropped_on_both(group):
    count = torch.tensor(4e6, dtype=torch.float32)
    result = sample(
        lambda x: count * (x[:, 0] - x[:, 0].exp()) + count, 1, num_samples=20, dtype=torch.float32, execution=SHARED
    )
    assert result.diagnostics["dropped_shortcuts"] == ["float32"]
    assert_moments(result.draws.double() * count.sqrt(), 0, 1)


def one_ranks_exception_ends_both(group):
    calls = []

    def target(x):
        calls.append(1)
        if group.rank == 1 and len(calls) == 60:
            raise KeyError("the cause")
        return -(x**2).sum(1) / 2

    with pytest.raises(KeyError if group.rank == 1 else RuntimeError, match="the cause"):
        sample(rg.NumpyTarget(target, vectorize=True), 2, execution=SHARED)  # while it serves the first rank


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    dist.init_process_group("gloo", f"file://{sys.argv[1]}", world_size=2, rank=int(sys.argv[2]))
    for check in (
        one_ranks_exception_ends_both,  # first, to show that the group is still usable afterwards
        fits_equal_those_of_one_process,
        draws_are_gathered_in_pieces_and_stay_on_the_host,
        four_modes_with_no_duplicate_chains,
        a_mode_that_one_rank_starts_in_reaches_both,
        the_papers_samplers_and_caps,
        a_black_box_is_thrifty_and_keeps_to_a_cap_on_both,
        gradients_move_each_ranks_own_chains,
        a_shortcut_is_dropped_on_both,
    ):
        torch.manual_seed(shifted())
        check(Group(distributed=True))
    dist.destroy_process_group()
