import math
import os
import signal

import bilby
import numpy as np
import pytest
import torch
from bilby.core.prior import Constraint, Gaussian, PriorDict, Uniform
from scipy import special

import torch_rgess as rg
from tests.seeds import shifted
from tests.support import Z, assert_mean, assert_moments


class Phase(bilby.Likelihood):
    """Two opposite phases, one across the end of its range. It can send itself a signal."""

    def __init__(self, signals=None):
        super().__init__()
        self.calls, self.signals = 0, signals or {}

    def log_likelihood(self, parameters=None):
        self.calls += 1
        if self.calls in self.signals:
            os.kill(os.getpid(), self.signals[self.calls])
        return 20 * math.cos(2 * parameters["phase"]) - (parameters["level"] - parameters["held"]) ** 2 / 2


def run(folder, likelihood=None, priors=None, **options):
    priors = priors or {"phase": Uniform(0, 2 * math.pi, boundary="periodic"), "level": Gaussian(0, 1), "held": 2.0}
    options = {"outdir": str(folder), "seed": shifted(), "progress": False, "save": False, **options}
    return bilby.run_sampler(likelihood or Phase(), priors, sampler="rgess", **options)


def by_chain(column):
    return torch.tensor(column.values).view(32, -1)


def test_the_plugin_gives_draws_their_likelihoods_the_evidence_and_the_verdict(tmp_path):
    run(tmp_path, save="json", stop=rg.Stop(ess=1000))
    result = bilby.read_in_result(outdir=str(tmp_path), label="label")
    draws, verdict = result.posterior, result.meta_data["rgess"]
    assert verdict["converged"] and len(verdict["masses"]) == 2 and (draws.held == 2).all()
    assert_mean(by_chain(draws.phase).cos() > 0, 0.5)
    assert_moments(by_chain(draws.level), 1.0, 0.5)
    assert np.allclose(draws.log_likelihood, 20 * np.cos(2 * draws.phase) - (draws.level - 2) ** 2 / 2)
    assert abs(result.log_evidence - math.log(special.i0(20) / math.sqrt(2)) + 1) < Z * result.log_evidence_err < 0.1


def test_a_constraint_cuts_the_posterior_and_the_evidence_is_under_the_normalised_prior(tmp_path):
    class Flat(bilby.Likelihood):
        def log_likelihood(self, parameters=None):
            return 0.0

    priors = PriorDict(
        {"a": Uniform(0, 1), "b": Uniform(0, 1), "gap": Constraint(0, 1)},
        conversion_function=lambda p: {**p, "gap": p["a"] - p["b"]},
    )
    result = run(tmp_path, Flat(), priors)
    assert (result.posterior.a > result.posterior.b).all() and abs(
        result.log_evidence
    ) < Z * result.log_evidence_err < 0.1
    assert_mean(by_chain(result.posterior.a), 2 / 3)


def test_a_false_verdict_reaches_the_user(tmp_path):
    with pytest.warns(rg.SamplingWarning):
        verdict = run(tmp_path, stop=rg.Stop(evaluations=600)).meta_data["rgess"]
    assert not verdict["converged"] and verdict["warnings"]


def test_signals_and_a_pool_change_no_draw(tmp_path):
    whole, handler = run(tmp_path / "whole"), signal.getsignal(signal.SIGTERM)
    for number in (signal.SIGALRM, signal.SIGTERM, signal.SIGINT):
        with pytest.raises(SystemExit) as ended:
            run(tmp_path / "broken", Phase({whole.num_likelihood_evaluations // 4: number}), exit_code=77)
        assert ended.value.code == 77 and signal.getsignal(signal.SIGTERM) is handler
    last = Phase()
    assert run(tmp_path / "broken", last).posterior.equals(whole.posterior)
    assert last.calls < whole.num_likelihood_evaluations / 2
    assert run(tmp_path / "broken", npool=2, resume=False).posterior.equals(whole.posterior)
    assert rg.load(tmp_path / "broken" / "rgess_label.old1").converged
