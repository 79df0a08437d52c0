"""The structure of the config. The values and their comments are in the top-level conf/."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from ..options import Execution, Sampler, Stop


@dataclass
class Litters:
    kind: str = "litters"


@dataclass
class FourModes:
    kind: str = "four_modes"
    start_mean: float = MISSING
    start_variance: float = MISSING


@dataclass
class CoverType:
    kind: str = "covtype"
    path: str | None = None
    split_seed: int = 0


@dataclass
class Planets:
    kind: str = "planets"
    data: str | None = None
    decimal: str | None = None
    count: int = MISSING
    shortest: float = MISSING
    longest: float = MISSING
    activity: list[float] | None = None


@dataclass
class Model:
    kind: str = "pyro"
    source: str | None = None
    data: str | None = None
    decimal: str | None = None
    args: dict[str, Any] = field(default_factory=dict)
    columns: dict[str, Any] = field(default_factory=dict)
    groups: list[str] = field(default_factory=list)
    missing: list[str] = field(default_factory=list)


@dataclass
class Function(Model):
    kind: str = "torch"
    dim: int | None = None
    names: list[str] | None = None
    prior: str | None = None
    bounds: Any = None
    periodic: list[int] | None = None
    start_mean: Any = None
    start_sd: Any = None


@dataclass
class BlackBox(Function):
    kind: str = "numpy"
    vectorize: bool | None = None
    workers: int | None = None
    as_dict: bool = False
    on_error: str = "raise"
    timeout: float | None = None


@dataclass
class Config:
    target: Any = MISSING
    sampler: Sampler = field(default_factory=Sampler)
    num_chains: int | None = MISSING
    num_samples: int | None = None
    warmup_steps: int | None = None
    kernel: str | None = None
    exploration: float = MISSING
    seed: int | None = None
    device: str | None = None
    dtype: str | None = "auto"
    stop: Stop = field(default_factory=Stop)
    execution: Execution = field(default_factory=Execution)
    thin: int = MISSING
    sites: list[str] | None = None
    checkpoint_seconds: float = MISSING
    resume: str | None = None
    rank_timeout_seconds: float = MISSING
    progress: bool = MISSING
    tensorboard: bool = MISSING
    plots: bool = MISSING


OPTION_GROUPS: dict[str, Any] = {"sampler": Sampler, "stop": Stop, "execution": Execution}
TARGETS: dict[str, Any] = {
    cls().kind: cls for cls in (Litters, FourModes, CoverType, Planets, Model, Function, BlackBox)
}


def register() -> None:
    store = ConfigStore.instance()
    store.store(name="config_schema", node=Config)
    for kind, cls in TARGETS.items():
        store.store(group="schema", name=kind, node=cls)
