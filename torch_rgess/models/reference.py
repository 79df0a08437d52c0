"""A model's log-density as it is written: eagerly, at one point, in float64, with its own ``except`` blocks alive."""

import math

import torch
from torch import Tensor

from ..errors import InputError
from ..support.randomness import borrowed, make_generator
from ..targets.agreement import TOLERANCE
from ..targets.density import is_numerical
from ..targets.interceptors import NanForFailure
from ..targets.shortcuts import BATCHING, ENUMERATION, Disproved
from .discrete import RULED_OUT
from .handler import as_written, unvalidated
from .joint import Joint, States
from .runner import Runner

SUMMED_STATES = 8  # joint discrete states that are added up one by one


def log_density(runner: Runner, z: Tensor) -> float:
    """The model's log-density at one point, with the discrete sites summed out.

    With the discrete sites summed out. ``runner`` is in float64, with every check, if the model can run so.
    """
    joint = runner.joint

    def at(states: States) -> float:
        try:
            with runner.precision():
                return _or_nothing(float(as_written(joint.log_prob, z, states, validate=runner.validate)))
        except Exception as error:
            if not is_numerical(error):
                raise
            return -math.inf

    if joint.count_states() < SUMMED_STATES + 0.5 or BATCHING in runner.dropped:
        return float(z.new_tensor([at(states) for states in joint.all_states()]).logsumexp(0))
    # Too many to add up. But if the runner's term for one state is the plain one, whichever state that is, so is its
    # sum. Broadcasting goes wrong at states whose elements differ.
    states = _mixed_states(joint, z)
    with NanForFailure():
        total, term = map(_or_nothing, runner.total_and_term(z, states))
    if not math.isclose(term, at(states), rel_tol=1e-6, abs_tol=TOLERANCE):
        raise Disproved(ENUMERATION if runner.states is None else BATCHING)
    return total


def _or_nothing(log_p: float) -> float:
    return log_p if log_p > RULED_OUT / 2 else -math.inf


def _mixed_states(joint: Joint, z: Tensor) -> States:
    """A random joint state, the same for one point. Half are draws of the priors, which obey their constraints."""
    seed = int(z.contiguous().view(torch.int64).sum()) % 2**62
    with unvalidated(), borrowed(make_generator(seed, z.device)):
        try:
            return joint.drawn_states(z) if torch.rand(()) < 0.5 else joint.random_states()
        except InputError:
            raise
        except (NotImplementedError, RuntimeError, ValueError):  # a prior that cannot be drawn from here
            return joint.random_states()
