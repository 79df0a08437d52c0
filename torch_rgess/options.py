"""The grouped options of ``sample``. The command line uses the same classes as its schema."""

from dataclasses import dataclass
from typing import Any

from .errors import InputError, check_amount, check_choice, check_count

KERNELS = ("rgess", "published", "ess", "gess", "regional_mh", "random_walk")
# Limits, far above any real use. Memory and disk are checked too, and come first as a rule.
MAX_DIM, MAX_CHAINS, MAX_DRAWS, MAX_EXPLORATION = 10**6, 10**9, 10**12, 10**4

# Four components is the paper's choice in two of its three experiments.
_PAPER = {"schedule": "paper", "family": "gaussian", "components": 4}
PRESETS: dict[str, dict[str, Any]] = {
    "auto": {},
    "em_gmrgess": _PAPER,
    "vi_gmrgess": {**_PAPER, "fitter": "vi"},
    # One refit is one small gradient step, so it needs many of them.
    "sa_gmrgess": {**_PAPER, "fitter": "sa", "refit_every": 1},
    "em_tmrgess": {**_PAPER, "family": "student"},
    "ess": {**_PAPER, "kernel": "ess", "components": 1},
    "gess": {**_PAPER, "kernel": "gess", "components": 1, "family": "student"},
    "regional_mh": {**_PAPER, "kernel": "regional_mh"},
    "random_walk": {**_PAPER, "kernel": "random_walk", "components": 1},
}


@dataclass(kw_only=True)
class Sampler:
    """The kernel, and how its mixture is fitted. ``Sampler.named`` starts from one of the paper's samplers."""

    kernel: str = "rgess"
    fitter: str = "em"  # "em", "vi" or "sa"
    family: str = "student"  # "student" or "gaussian"
    components: int | None = None  # the number in the paper's schedule; an upper limit on growth in ours
    schedule: str = "auto"  # "auto": search, adapt, freeze. "paper": Algorithm 4, which the next four keys set.
    refit_every: int = 20  # iterations between refits
    draws_per_iteration: int = 1
    added_diagonal: float = 0.0  # r in the paper's Σ + rI
    keep_adapting: bool = False  # go on refitting while draws are kept
    step_variance: float | None = None  # random_walk: a fixed proposal variance, in place of a fitted covariance
    gradients: bool | None = None  # the gradient move in the slice step's place. None: where the mixture is not enough
    symmetry: bool = True  # look for label switching and sign flips, and sample one copy
    thrifty: bool | None = None  # spare the target's evaluations. None: if it is called point by point, or they are few

    def __post_init__(self) -> None:
        check_choice("symmetry", self.symmetry, (True, False))
        check_choice("kernel", self.kernel, KERNELS)
        check_choice("fitter", self.fitter, ("em", "vi", "sa"))
        check_choice("family", self.family, ("student", "gaussian"))
        check_choice("schedule", self.schedule, ("auto", "paper"))
        check_count("components", self.components, optional=self.schedule == "auto")
        check_count("refit_every", self.refit_every)
        check_count("draws_per_iteration", self.draws_per_iteration)
        check_amount("added_diagonal", self.added_diagonal, zero=True)
        check_amount("step_variance", self.step_variance, optional=True)
        check_choice("gradients", self.gradients, (None, True, False))
        check_choice("thrifty", self.thrifty, (None, True, False))
        for name in ("gradients", "thrifty"):
            if getattr(self, name) and (self.kernel, self.schedule) != ("rgess", "auto"):
                raise InputError(f"{name}=True belongs to the default sampler. Set kernel='rgess' and schedule='auto'.")
        if self.family == "student" and self.fitter != "em":
            raise InputError(f"fitter={self.fitter!r} fits Gaussians only. Set family='gaussian' or fitter='em'.")
        if self.schedule == "auto" and (self.keep_adapting or self.added_diagonal):
            raise InputError("keep_adapting and added_diagonal belong to Algorithm 4. Set schedule='paper' too.")

    @classmethod
    def named(cls, name: str, **changes: Any) -> "Sampler":
        """The sampler called ``name`` on the command line, with any fields changed."""
        check_choice("sampler", name, PRESETS)
        return cls(**{**PRESETS[name], **changes})


@dataclass(kw_only=True)
class Stop:
    """Sample until the smallest bulk ESS reaches ``ess``, within caps that count warm-up too."""

    ess: float | None = None
    seconds: float | None = None
    evaluations: int | None = None

    def __post_init__(self) -> None:
        for name in ("ess", "seconds", "evaluations"):
            check_amount(f"stop.{name}", getattr(self, name), optional=True)


@dataclass(kw_only=True)
class Output:
    """What is kept, and where. Without a ``folder`` the draws stay in memory."""

    folder: Any = None  # a path
    resume: bool | str = False  # True: go on with the run in the folder. "auto": the same, if it holds one.
    checkpoint_seconds: float = 60.0
    thin: int = 1  # keep every thin-th draw; num_samples counts the kept ones
    sites: list[str] | None = None  # the sites to keep; default: all
    tensorboard: bool = True
    labels: dict[str, Any] | None = None  # what tells this run from others: its row in the HParams table

    def __post_init__(self) -> None:
        check_choice("resume", self.resume, (False, True, "auto"))
        check_amount("checkpoint_seconds", self.checkpoint_seconds, zero=True)
        check_count("thin", self.thin, most=MAX_DRAWS)
        if self.resume and self.folder is None:
            raise InputError("resume needs the run's folder: Output(folder=..., resume=True).")
        if self.sites is not None and (isinstance(self.sites, str) or not self.sites):
            raise InputError(f"sites must be a list of one or more site names; got {self.sites!r}.")


@dataclass(kw_only=True)
class Execution:
    """How the work is laid out. None of this changes the distribution that is sampled."""

    schedule: str = "auto"  # "auto", "never_waiting" or "compacted"
    compile: bool | None = None  # None: where it repays
    chunk_rows: int | None = None  # the most rows that the target gets in one call; None: what fits the cache
    distributed: bool = False  # share the chains over the process group that the caller has started

    def __post_init__(self) -> None:
        check_choice("execution.schedule", self.schedule, ("auto", "never_waiting", "compacted"))
        check_choice("execution.compile", self.compile, (None, True, False))
        check_count("execution.chunk_rows", self.chunk_rows, optional=True)
        if self.compile and self.schedule == "compacted":
            raise InputError("Only the never-waiting schedule compiles. Drop compile=True or schedule='compacted'.")
