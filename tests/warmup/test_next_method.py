"""When adaptation gives way to a trial of HMC."""

from dataclasses import replace

import pytest
import torch

import torch_rgess as rg
from tests.support import assert_moments, sample, standard_normal
from tests.warmup.started import started
from torch_rgess.warmup.adaptation import next_method, rounds
from torch_rgess.warmup.adaptation.hamiltonian import Hamiltonian
from torch_rgess.warmup.adaptation.importance import Importance
from torch_rgess.warmup.adaptation.method import Round
from torch_rgess.warmup.adaptation.next_method import with_next_method
from torch_rgess.warmup.adaptation.slice_steps import SliceSteps
from torch_rgess.warmup.adaptation.state import Adaptation


def test_importance_draws_that_lack_mass_give_way_to_hmc(monkeypatch):
    covered, trials, started = rounds._covered, [], next_method.hmc_from_mixture

    def lacking(*arguments):
        state, population = covered(*arguments)
        return state, replace(population, uncovered=0.05) if isinstance(state.method, Importance) else population

    monkeypatch.setattr(next_method, "hmc_from_mixture", lambda *arguments: trials.append(1) or started(*arguments))
    target = rg.NumpyTarget(lambda x: (-x @ x / 2, -x), gradient=True)
    assert sample(target, 2).converged and not trials
    monkeypatch.setattr(rounds, "_covered", lacking)
    monkeypatch.setattr(next_method, "GOOD_ACCEPTANCE", 1.1)  # a good fit would get another round first
    result = sample(target, 2)
    assert result.converged and len(trials) == 1
    assert_moments(result.draws, 0.0, 1.0)


@pytest.mark.parametrize("acceptance, method", [(0.5, Hamiltonian), (0.85, Importance)])
def test_importance_draws_that_lack_mass_give_way_to_hmc_only_if_their_fit_is_poor_too(acceptance, method):
    run, chains = started(standard_normal)
    chains = replace(chains, uncovered=0.03)
    last = Round(Importance(), chains, True, acceptance, torch.tensor(0.0), {})
    assert isinstance(with_next_method(Adaptation(Importance()), chains, last, *run)[0].method, method)


@pytest.mark.parametrize("made, method", [(1, SliceSteps), (2, Hamiltonian)])
def test_slice_steps_give_way_to_hmc_only_once_a_refitted_mixture_has_failed(made, method):
    run, chains = started(standard_normal)
    last = Round(SliceSteps(rounds=made), chains, True, 0.05, torch.tensor(0.0), {}, draws=6)
    assert isinstance(with_next_method(Adaptation(last.method), chains, last, *run)[0].method, method)
