"""Fewer draws, deterministic sites in tables and pictures, and models side by side."""

import json
import math

import arviz as az
import pyro
import pyro.distributions as dist
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot

import torch_rgess as rg
from tests.results.line import SMALL, X, Y, fit, log_evidence
from tests.support import Z, sample, standard_normal
from torch_rgess.results import draws, subsampling


@given(st.integers(1, 3000), st.integers(1, 70), st.integers(1, 70))
def test_a_subsample_is_of_distinct_draws_and_about_the_size_asked_for(count, chains, length):
    held = draws.HeldDraws({"log_prob": torch.arange(chains * length).view(chains, length)})
    wanted = min(count, chains * length)
    for places, room in (
        (subsampling.grid(count, chains, length), max(4, wanted / chains / 2 + 1)),
        (subsampling.scattered(wanted, chains, length), 0),
    ):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(draws, "BLOCK_VALUES", 3 * chains)
            values = subsampling.picked(held, places, ["log_prob"]).read("log_prob")
        assert values.equal(places[0] * length + places[1])
        assert len(values.unique()) == values.numel() and abs(values.numel() - wanted) <= room


def test_get_samples_takes_a_count_as_pyros_does_and_a_bool_as_before(tmp_path):
    result = fit(output=rg.Output(folder=tmp_path, tensorboard=False))
    every = result.get_samples()
    shapes = [result.get_samples(*given)["mean"].shape for given in ((500,), (True,), (False,), (7, True))]
    assert shapes == [(500, 3), (128, 40, 3), (5120, 3), (128, 7, 3)]
    few = result.get_samples(num_samples=500)
    assert torch.isin(few["slope"], every["slope"]).all() and torch.allclose(few["mean"], few["slope"][:, None] * X)
    for count, words in ((6000, "there are 5,120"), (0, "1 or more"), (2.5, "whole number")):
        with pytest.raises(rg.InputError, match=words):
            result.get_samples(count)
    part = result.subsample(800)
    assert part.draws.shape == (100, 8, 1) and part.summary() == result.summary() and part.modes == result.modes


@pytest.mark.parametrize("stored", [False, True])
def test_deterministic_sites_are_summarised_as_arviz_would(tmp_path, stored):
    result = fit(output=rg.Output(folder=tmp_path if stored else None, tensorboard=False))
    values, row = result.get_samples(True)["mean"][..., 2], result.summary()["mean[2]"]
    expected = {"mean": values.mean(), "sd": values.std(), "q5": values.quantile(0.05)}
    expected |= {"ess_bulk": az.ess(values.numpy()), "r_hat": az.rhat(values.numpy())}
    assert {key: row[key] for key in expected} == pytest.approx({k: float(v) for k, v in expected.items()}, rel=1e-3)
    frame = result.to_dataframe()
    assert list(frame) == list(result.summary()) and frame.loc[(5, 7), "mean[2]"] == values[5, 7]
    assert [axes.get_ylabel() for axes in result.plot("trace", ["mean[1]", "slope"]).axes] == ["mean[1]", "slope"]
    if stored:
        assert json.loads((tmp_path / "summary.json").read_text())["table"]["mean[2]"] == row
        assert rg.load(tmp_path, thin=5).summary()["mean[2]"] == row


def test_a_large_site_is_cut_short_in_print_and_a_users_names_are_escaped():
    def model():
        level = pyro.sample("<b>level</b>", dist.Normal(0.0, 1.0))
        pyro.deterministic("curve", level * torch.arange(300))
        pyro.deterministic("positive", level > 0)

    result = sample(rg.PyroTarget(model), **SMALL)
    text, page = str(result.summary()), result._repr_html_()
    assert len(result.summary()) == 302 and len(text.splitlines()) < 20 and "297 more of curve" in text
    assert result.summary()["positive"]["mean"] == pytest.approx(float((result.draws > 0).double().mean()))
    assert "<b>" not in page and all(words in page for words in ("&lt;b&gt;level", "mode 0", "evidence", "Verdict"))


def test_a_plot_is_pyplots_current_figure():
    figure = sample(standard_normal, 2, **SMALL).plot()
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_compare_gives_the_posterior_probabilities_and_carries_each_verdict():
    tight, loose = fit(0.5), fit(1.0)
    table = rg.compare({"tight": tight, "loose": loose})
    odds = math.log(table["tight"]["probability"] / table["loose"]["probability"])
    error = math.hypot(tight.log_evidence_error, loose.log_evidence_error)
    assert abs(odds - log_evidence(0.5) + log_evidence(1.0)) < Z * error and not table.warnings
    assert sum(row["probability"] for row in table.values()) == pytest.approx(1)

    others = {"<short>": fit(y=Y + 1, num_chains=4, num_samples=5), "walk": fit(kernel="random_walk")}
    with pytest.warns(rg.SamplingWarning, match="NOT converged"):
        table = rg.compare({"tight": tight, **others})
    assert not table["<short>"]["converged"] and math.isnan(table["walk"]["probability"])
    assert all(words in str(table) for words in ("<short> is NOT", "walk is undefined", "observed values differ"))
    assert "&lt;short&gt;" in table._repr_html_()
    with pytest.raises(rg.InputError, match="dict of results"):
        rg.compare([tight, loose])
