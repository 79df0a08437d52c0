"""A run without a folder: its draws outlive an error, and it can be extended and saved."""

import pickle

import pytest
import torch

import torch_rgess as rg
from tests.results.line import MEAN, SMALL, VARIANCE, X, Y, fit, line
from tests.support import assert_moments, sample, standard_normal


def failing(error, after):
    """A standard normal that raises once, after that many rows."""
    rows = [0]

    def log_prob(x):
        rows[0] += len(x)
        if rows[0] > after:
            rows[0] = -(10**12)
            raise error
        return standard_normal(x)

    return log_prob


@pytest.mark.parametrize("error", [KeyboardInterrupt(), KeyError("k"), RuntimeError("the solver broke")])
def test_an_error_carries_the_draws_so_far_and_the_run_can_go_on(error):
    options = {**SMALL, "num_samples": 600}
    whole = sample(standard_normal, 2, **options)
    with pytest.raises(type(error)) as raised:
        sample(failing(error, (whole.num_evaluations + whole.diagnostics["warmup_evaluations"]) // 2), 2, **options)
    part = raised.value.result
    assert ".result" in "".join([str(raised.value), *getattr(raised.value, "__notes__", [])])
    assert 0 < part.draws.shape[1] < 600 and not part.converged and "unfinished" in part.warnings[0]
    assert part.draws.equal(whole.draws[:, : part.draws.shape[1]])
    rest = part.extend()
    assert rest.converged and rest.draws.equal(whole.draws)


def test_an_error_before_any_draw_has_no_result():
    for call in (
        lambda: sample(failing(KeyboardInterrupt(), 2000), 2),
        lambda: sample(standard_normal, 2, num_chains=0),
    ):
        with pytest.raises((KeyboardInterrupt, rg.InputError)) as raised:
            call()
        assert raised.value.result is None and ".result" not in str(raised.value)


@pytest.mark.parametrize("options", [{}, {"sampler": rg.Sampler(gradients=True)}, {"output": rg.Output(thin=2)}])
def test_an_extension_is_the_same_from_memory_from_a_saved_result_and_in_a_folder(tmp_path, options):
    def output(name, resume=False):
        thin = options.get("output", rg.Output()).thin
        return {**options, "output": rg.Output(folder=tmp_path / name, resume=resume, thin=thin, tensorboard=False)}

    first = fit(**options)
    longer = first.extend(90)
    assert first.draws.shape[1] == 40 and longer.draws.shape[1] == 90 and longer.draws[:, :40].equal(first.draws)
    assert longer.converged and longer.num_evaluations > first.num_evaluations
    assert_moments(longer.draws[:, 40:], MEAN, VARIANCE)
    first.save(tmp_path / "saved")
    assert fit(num_samples=90, **output("saved", resume=True)).draws.equal(longer.draws)
    assert fit(**output("own")).extend(90).draws.equal(longer.draws) and rg.load(tmp_path / "own").draws.shape[1] == 90


def test_an_extension_to_an_ess_keeps_a_black_boxs_blobs():
    first = sample(rg.NumpyTarget(lambda x: (-x @ x / 2, x.sum())), 2)
    longer = first.extend(stop=rg.Stop(ess=5000))
    assert longer.diagnostics["ess_bulk"] >= 5000 and torch.allclose(longer.blobs[..., 0], longer.draws.sum(2))


def test_any_result_saves_and_loads_whole(tmp_path):
    result = fit()
    for name, each in {
        "own": result,
        "part": result.subsample(400),
        "pickle": pickle.loads(pickle.dumps(result)),
    }.items():
        each.save(tmp_path / name)
        loaded = rg.load(tmp_path / name)
        assert loaded.to_dataframe().equals(each.to_dataframe()) and str(loaded.summary()) == str(each.summary())
        assert loaded.converged and loaded.mixture.means.equal(each.mixture.means)
    assert rg.load(tmp_path / "own", target=rg.PyroTarget(line, X, Y)).predict(X)["y"].equal(result.predict(X)["y"])
    with pytest.raises(rg.InputError, match="cannot be resumed"):
        fit(output=rg.Output(folder=tmp_path / "part", resume=True))
    with pytest.raises(rg.InputError, match="not empty"):
        result.save(tmp_path / "own")


def test_an_extension_that_cannot_be_made_is_refused():
    result = fit()
    for call, words in [
        (lambda: result.extend(10), "40 or more"),
        (result.extend, "how far"),
        (lambda: result.extend(stop=5000), "rg.Stop"),
        (lambda: result.subsample(100).extend(90), "not a subsample"),
    ]:
        with pytest.raises(rg.InputError, match=words):
            call()
