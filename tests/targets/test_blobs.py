import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torch_rgess as rg
from tests.support import sample, standard_normal, unit_mixture
from torch_rgess.support.rows import positions

SHORT = {"mixture": unit_mixture(2, 2.0), "num_chains": 16, "num_samples": 100, "warmup_steps": 2}


def of_a_point(x):
    return (-np.inf, None) if x[0] > 2 else (-x @ x / 2, x.sum(), 2 * x)


FORMS = {
    "point": rg.NumpyTarget(of_a_point),
    "batch": rg.NumpyTarget(lambda x: (-(x * x).sum(1) / 2, x.sum(1), 2 * x)),
    "emcee's batch": rg.NumpyTarget(lambda x: [of_a_point(row) for row in x], vectorize=True),
    "torch": lambda x: (standard_normal(x), x.sum(1), 2 * x),
}


def assert_blobs(result):
    assert torch.allclose(result.blobs, torch.cat([result.draws.sum(2, keepdim=True), 2 * result.draws], 2))


@pytest.mark.parametrize("form", FORMS)
def test_each_draw_has_its_own(form):
    result = sample(FORMS[form], 2, **SHORT, output=rg.Output(thin=2))
    assert_blobs(result)
    assert result.to_arviz().sample_stats["blobs"].shape == (16, 100, 3)


def test_they_cost_next_to_no_calls():
    bare = sample(rg.NumpyTarget(lambda x: of_a_point(x)[0]), 2, **SHORT)
    result = sample(FORMS["point"], 2, **SHORT)
    assert torch.equal(result.draws, bare.draws) and result.num_evaluations <= bare.num_evaluations + 16
    assert bare.blobs is None


def test_they_follow_a_draw_into_a_symmetric_copy():
    target = rg.NumpyTarget(lambda x: (-((abs(x[0]) - 4) ** 2) - x[1] ** 2, x.sum(), 2 * x))
    result = sample(target, 2, exploration=0.5)
    assert result.symmetry_order > 1
    assert_blobs(result)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: (0.0, "text"), "must be numbers"),
        (lambda x: (0.0, {"a": 1}), "must be numbers"),
        (lambda x: (-x @ x, *[1.0] * (1 + (x[0] > 0))), "1 blob.* and 2"),
        (lambda x: (x, 1.0), "one number"),
    ],
)
def test_what_cannot_be_stored_is_refused(function, message):
    with pytest.raises(rg.InputError, match=message):
        sample(rg.NumpyTarget(function, vectorize=False), 2)


@given(st.integers(1, 6), st.sampled_from([torch.float32, torch.float64]))
def test_rows_are_found_again_bit_for_bit(dim, dtype):
    among = torch.randn(50, dim, dtype=dtype)
    order = torch.randint(50, (80,))
    assert torch.equal(positions(among[order], among), order)
    assert (positions(among.nextafter(among + 1), among) == -1).all()
