"""The plugin behind ``bilby.run_sampler(..., sampler="rgess")``."""

import dataclasses
import itertools
import math
import sys
from pathlib import Path
from typing import Any

import numpy as np
from bilby.core.prior import Uniform
from bilby.core.sampler.base_sampler import NestedSampler, signal_wrapper
from bilby.core.utils import command_line_args, logger

import torch_rgess as rg

OF_SAMPLE = ("num_chains", "num_samples", "warmup_steps", "kernel", "mixture", "stop", "execution", "seed", "output")
PRIOR_DRAWS, PRIOR_BATCHES, ENOUGH_INSIDE = 100_000, 100, 40_000  # to measure the share that constraints leave


class _Signalled(BaseException):
    """Leaves the run, which saves itself on the way out. A likelihood's own handlers of errors let it through."""


class Rgess(NestedSampler):
    """torch_rgess's default sampler. The verdict is logged, and kept in ``result.meta_data["rgess"]``.

    Keywords are those of ``rg.sample`` that do not describe the target, such as ``seed``, ``stop`` and
    ``exploration``. Its ``sampler`` is ``rgess_sampler`` here. ``on_error``, ``timeout`` and ``pool`` go to
    ``rg.NumpyTarget``. ``resume`` and ``check_point_delta_t`` are as for dynesty.
    """

    sampler_name = "rgess"
    sampling_seed_key = "seed"
    default_kwargs = {
        **dict.fromkeys([*OF_SAMPLE, "pool", "timeout", "device", "dtype"]),
        "rgess_sampler": "auto",
        "exploration": 1.0,
        "progress": True,
        "on_error": "raise",
        "resume": True,
        "check_point_delta_t": 60.0,
    }
    _signalled = False

    @property
    def external_sampler_name(self) -> str:
        return "torch_rgess"

    def _translate_kwargs(self, kwargs: dict[str, Any]) -> None:
        super()._translate_kwargs(kwargs)
        for name in set(self.npool_equiv_kwargs) & kwargs.keys():
            self._npool = kwargs.pop(name)
        for name in set(self.check_point_equiv_kwargs) & kwargs.keys():
            kwargs["check_point_delta_t"] = kwargs.pop(name)

    def run_sampler(self) -> Any:
        if (run := self._sample()) is None:
            sys.exit(self.exit_code)
        log_share, share_error = self._log_share_within_constraints()
        result, log_likelihoods = self.result, run.blobs.flatten().numpy()
        result.samples, result.log_likelihood_evaluations = run.draws.flatten(0, 1).numpy(), log_likelihoods
        result.log_evidence = run.log_evidence - log_share
        result.log_evidence_err = math.hypot(run.log_evidence_error, share_error)
        result.information_gain = float(log_likelihoods.mean()) - result.log_evidence
        result.num_likelihood_evaluations = run.num_evaluations
        result.sampler_kwargs = {name: _storable(value) for name, value in self.kwargs.items()}
        verdict = {"converged": run.converged, "warnings": run.warnings, "ess": run.diagnostics["ess_bulk"]}
        result.meta_data = {**(result.meta_data or {}), "rgess": verdict | {"masses": [m.mass for m in run.modes]}}
        (logger.info if run.converged else logger.warning)(f"torch_rgess:\n{run.summary()}")
        return result

    @signal_wrapper
    def _sample(self) -> Any:
        """The run, or None if a signal ended it."""
        options, keys = self.kwargs, self.search_parameter_keys
        self.likelihood_benchmark, self.likelihood_count = False, None  # its counter does not pickle, and we count
        workers = None if options["pool"] is not None else self.npool
        target = rg.NumpyTarget(
            self._with_blob,
            vectorize=False,
            workers=workers,
            **{k: options[k] for k in ("pool", "on_error", "timeout")},
        )
        # Only a uniform prior is sampled on the circle. Any other is right on its interval too.
        periodic = [
            i
            for i, key in enumerate(keys)
            if type(self.priors[key]) is Uniform and self.priors[key].boundary == "periodic"
        ]
        passed = {name: options[name] for name in (*OF_SAMPLE, "exploration", "progress", "device", "dtype")}
        passed |= {"sampler": options["rgess_sampler"], "output": options["output"] or self._output()}
        try:
            return rg.sample(target, prior=self._from_cube, names=keys, periodic=periodic, **passed)
        except _Signalled:
            return None

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        if not self._signalled:  # a second signal would break off the checkpoint
            self._signalled = True
            self._log_interruption(signum=signum)
            raise _Signalled

    def _output(self) -> "rg.Output":
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        if folder.exists() and (command_line_args.clean or not self.kwargs["resume"]):
            names = (folder.with_name(f"{folder.name}.old{number}") for number in itertools.count(1))
            logger.info(f"Moved the earlier run to {folder.rename(next(name for name in names if not name.exists()))}")
        seconds = self.kwargs["check_point_delta_t"]
        return rg.Output(folder=folder, resume="auto", checkpoint_seconds=seconds, tensorboard=False)

    def _from_cube(self, cube: Any) -> np.ndarray:
        cube = np.asarray(cube)
        return np.stack([np.reshape(each, cube.shape[:-1]) for each in self.prior_transform(cube.T)], -1)

    def _with_blob(self, theta: np.ndarray) -> tuple[float, float]:
        value = float(self.log_likelihood(theta))
        value = -math.inf if value <= -sys.float_info.max else value  # bilby's mark for a broken constraint
        return value, value

    def _log_share_within_constraints(self) -> tuple[float, float]:
        """The log of that share of the prior, and its error. bilby's evidence is under the normalised prior."""
        inside = total = 0
        while self.constraint_parameter_keys and inside < ENOUGH_INSIDE and total < PRIOR_BATCHES * PRIOR_DRAWS:
            draws = self.priors.sample_subset(self.search_parameter_keys, size=PRIOR_DRAWS)
            inside, total = inside + int(np.count_nonzero(self.priors.evaluate_constraints(draws))), total + PRIOR_DRAWS
        if not inside:
            return (math.nan, math.nan) if total else (0.0, 0.0)
        return math.log(inside / total), math.sqrt(1 / inside - 1 / total)


def _storable(value: Any) -> Any:
    """An option as bilby's result files can hold it."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {name: _storable(each) for name, each in vars(value).items()}
    return value if isinstance(value, bool | int | float | str | None) else repr(value)
