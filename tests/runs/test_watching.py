import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torch_rgess as rg
from tests.support import sample, spheres, standard_normal
from torch_rgess.results import plots
from torch_rgess.runs.tensorboard import add_histogram

TWO = spheres([0.6, 0.4], [[0.0, 0.0], [9.0, 0.0]], [1.0, 0.5])


def test_tensorboard_gets_everything(tmp_path):
    result = sample(TWO.log_prob, names=["a", "b"], num_chains=64, output=rg.Output(folder=tmp_path))
    events = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    tags = events.Tags()
    assert set(tags["scalars"]) >= {
        *(f"sampling/{name}" for name in ("log_density", "rejections_per_draw", "jump_acceptance", "components")),
        *(f"diagnostics/{name}" for name in ("r_hat_minus_1", "ess_bulk", "log_evidence")),
        *("warmup/inverse_temperature", "sampling/evaluations_per_second", "mode_mass/1", "result/converged"),
    }
    assert events.Scalars("result/ess_bulk")[-1].value == pytest.approx(result.diagnostics["ess_bulk"])
    assert set(tags["histograms"]) == {"posterior/a", "posterior/b"}
    assert set(tags["images"]) == {"across_chains/draws", "pictures/mixture", "pictures/traces"}
    assert min(tags["scalars"]) == "across_chains/mean/a" and len(events.Scalars("across_chains/mean/a")) >= 20
    assert b"Verdict" in events.Tensors("summary/text_summary")[-1].tensor_proto.string_val[0]
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")


@pytest.mark.parametrize("values", [[0.0, torch.nan, 1e28, -torch.inf], [1e300, 1e300], [0.0, 0.0], [3.0]])
def test_wild_values_make_a_histogram(tmp_path, values):
    with SummaryWriter(tmp_path) as writer:
        add_histogram(writer, "x", torch.tensor(values), 0)
        add_histogram(writer, "x", torch.tensor([torch.nan]), 1)
    (event,) = EventAccumulator(str(tmp_path)).Reload().Histograms("x")
    assert sum(event.histogram_value.bucket) == torch.tensor(values).isfinite().sum()


def test_a_logging_fault_does_not_stop_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(plots, "ellipses", None)
    with pytest.warns(rg.SamplingWarning, match="logging stopped"):
        assert sample(standard_normal, 1, output=rg.Output(folder=tmp_path)).converged


def test_plots():
    result = sample(TWO.log_prob, 2, num_samples=10)
    corner = result.plot()
    points = corner.axes[1].collections[0]
    left = points.get_offsets()[:, 0] < 5.5
    assert len({tuple(colour) for colour in points.get_facecolors()[left]}) == 1
    assert len({tuple(colour) for colour in points.get_facecolors()}) == 2
    assert [axes.get_ylabel() for axes in result.plot("trace", ["x[1]"]).axes] == ["x[1]"]
    assert all(result.plot(kind)._repr_png_().startswith(b"\x89PNG") for kind in ("corner", "trace", "warmup"))
    with pytest.raises(rg.InputError, match="no parameter 'y'"):
        result.plot(names=["y"])
