import math

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import torch_rgess as rg
from tests.seeds import numpy_generator
from tests.support import rgess
from torch_rgess import problems
from torch_rgess.problems.radial_velocity import SIMULATED_STAR, read_velocities

ROWS = [[1.5, -2.25, 0.5], [12.0, 3.5, 1.25], [20.25, 0.5, 0.75]]


@pytest.mark.parametrize("activity", [None, [1.5, 50.0, 0.5, 20.0]])
def test_the_density_and_its_gradient_match_a_textbook_transcription(activity):
    rng, (time, velocity, error) = numpy_generator(), read_velocities(SIMULATED_STAR)
    orbits = rng.uniform([1, 0.5, 0.01, 0, 0], [5, 5, 0.8, 6, 6], (2, 5))
    jitter, offset, lag = 1.3, 0.4, time[:, None] - time
    fit, prior = offset, -math.log(2000 * math.log(100) * (1 + jitter))
    for log_period, amplitude, e, omega, longitude in orbits:
        mean = longitude - omega + 2 * math.pi * (time - time.mean()) / math.exp(log_period)
        eccentric = np.array([optimize.brentq(lambda a, m=m, e=e: a - e * math.sin(a) - m, m - 1, m + 1) for m in mean])
        true = 2 * np.arctan(((1 + e) / (1 - e)) ** 0.5 * np.tan(eccentric / 2))
        fit = fit + amplitude * (np.cos(true + omega) + e * math.cos(omega))
        prior += stats.rayleigh.logpdf(e, scale=0.2) - math.log(math.log(8000) * math.log(1000) * (1 + amplitude))
        prior -= 2 * math.log(2 * math.pi)
    spots = 0 if activity is None else 2.25 * np.exp(-2 * np.sin(np.pi * lag / 20) ** 2 - lag**2 / 5000)
    truth = prior + stats.multivariate_normal(fit, np.diag(error**2 + jitter**2) + spots).logpdf(velocity)
    log_prob = problems.planets(count=2, activity=activity).target
    x = torch.tensor([[jitter, offset, *orbits.flatten()]], requires_grad=True)
    assert float(log_prob(x).detach()) == pytest.approx(truth, abs=1e-4)
    assert torch.autograd.gradcheck(log_prob, x, eps=1e-7, atol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "1.5 -2.25 0.5 \n12 3.5 1.25 \n20.25 0.5 0.75 \n",
        "# a star\n1,5;-2,25;0,5\n12;3,5;1,25\n20,25;0,5;0,75\n",
        "Error,Time,Velocity,note\n0.5,1.5,-2.25,a\n1.25,12,3.5,b\n0.75,20.25,0.5,c\n",
        "# velocity error time\n-2.25 0.5 1.5\n3.5 1.25 12\n0.5 0.75 20.25\n",
    ],
)
def test_velocities_are_read_with_or_without_a_header(tmp_path, text):
    (tmp_path / "star.txt").write_text(text)
    assert np.transpose(read_velocities(tmp_path / "star.txt")).tolist() == ROWS


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 2 0\n2 3 1\n", {}, "error at time 1 is not positive"),
        ("1 2 1\n2 x 1\n", {}, "row 2, column 'velocity'"),
        ("1 2 1\n2 3000 1\n", {}, "in m/s"),
        ("time,rv,error\n1,2,1\n", {}, "velocity"),
        ("1 2 1\n", {"count": -1}, "target.count"),
        ("1 2 1\n", {"shortest": 5, "longest": 2}, "below target.longest"),
        ("1 2 1\n", {"activity": [1, 2]}, "target.activity"),
    ],
)
def test_bad_input_names_its_cause(tmp_path, text, options, message):
    (tmp_path / "star.txt").write_text(text)
    with pytest.raises(rg.InputError, match=message):
        problems.planets(tmp_path / "star.txt", **options)


def test_the_evidence_prefers_the_simulated_planet(tmp_path):
    sweep = ["--multirun", "target=planets", "target.count=0,1", "exploration=0.5", "hydra.sweep.dir=sweep"]
    done = rgess(*sweep, "plots=false", "tensorboard=false", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    none, one = (rg.load(tmp_path / "sweep" / str(job)) for job in range(2))
    assert none.converged and one.converged and one.log_evidence > none.log_evidence + 5
    period = one.get_samples()["log_period_1"].exp()
    assert abs(period.median() - 17.3) < 0.3
