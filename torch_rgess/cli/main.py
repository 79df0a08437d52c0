"""The ``rgess`` command."""

import argparse
import difflib
import json
import logging
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import reduce
from pathlib import Path
from typing import Any
from unittest import mock

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, OverrideParseException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError, safe_load

from ..errors import InputError
from . import schema, sweeps
from .output import escape_what_cannot_be_printed

GROUPS = ("target", "sampler")
HOUSEKEEPING = ("resume", "progress", "plots", "tensorboard", "checkpoint_seconds", "rank_timeout_seconds")


def main() -> None:
    schema.register()
    escape_what_cannot_be_printed()
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises, and the reporting is ours
    with _plain_errors():
        sys.argv[1:], stored = _prepare(sys.argv[1:])
        swept = sweeps.swept_keys(sys.argv[1:])

        @hydra.main(config_path="pkg://torch_rgess.conf", config_name="config", version_base="1.3")
        def task(config: DictConfig) -> None:
            from . import job  # imports torch, which --help and a mistyped key need not wait for

            runtime = HydraConfig.get().runtime
            values, labels = stored or (_plain(config), _labels(config))
            logging.getLogger("matplotlib").setLevel(logging.WARNING)  # Hydra's own logging would show its chatter
            # A sweep goes on after a failed job, and Hydra says which it was; a single run needs no such preface.
            alone = HydraConfig.get().mode == RunMode.RUN
            name = None if alone else sweeps.job_name(labels, swept)
            with _plain_errors() if alone else nullcontext():
                job.run(values, labels, Path(runtime.output_dir), resume=config.resume == "auto", name=name)

        try:
            with _unchecked_help():
                task()
        finally:
            if sweeps.Start.folder is not None:
                sweeps.conclude(sweeps.Start.folder)


@contextmanager
def _unchecked_help() -> Iterator[None]:
    """From Python 3.14, argparse refuses the lazy help text of one of Hydra's flags when it is added."""
    with mock.patch.object(argparse.ArgumentParser, "_check_help", lambda *_: None, create=True):
        yield


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Exit with one line for a fault in the input. A bug, ours or the user's, keeps its traceback."""
    try:
        yield
    except KeyboardInterrupt:
        sys.exit(130)
    except (HydraException, OmegaConfBaseException, YAMLError) as error:
        sys.exit(f"rgess: {_one_line(error)}")
    except Exception as error:
        from ..storage.files import WriteError
        from ..support.ranks import RankError

        # An error of ours that the user's own code caused keeps its traceback, which shows the line.
        if not isinstance(error, InputError | WriteError | RankError) or (
            isinstance(error, InputError) and error.__cause__
        ):
            raise
        sys.exit(f"rgess: {error}")


def _labels(config: DictConfig) -> dict[str, Any]:
    """The settings that name a run in TensorBoard: the target, the sampler, the seed and any overrides."""
    record, values = HydraConfig.get(), _plain(config)
    keys = [each.lstrip("+~").partition("=")[0] for each in _typed(record, "task")]
    keys = [key for key in ["seed", *keys] if key.split(".")[0] in values and key not in (*GROUPS, *HOUSEKEEPING)]
    labels = {key: reduce(lambda node, part: node.get(part), key.split("."), values) for key in keys}
    return {group: record.runtime.choices[group] for group in GROUPS} | labels


def _prepare(arguments: list[str]) -> tuple[list[str], Any]:
    """The arguments for Hydra, and for ``resume=<folder>`` the stored config and labels that replace Hydra's."""
    asked = [argument.partition("=")[2].strip("'\"") for argument in arguments if argument.startswith("resume=")]
    stored = None
    if asked and asked[-1] not in ("auto", "null"):
        folder = Path(asked[-1]).expanduser().absolute()
        rest = [argument for argument in arguments if not argument.startswith("resume=")]
        if (folder / "multirun.yaml").is_file():
            return _resumed_sweep(folder, rest), None
        stored = _resumed_config(folder, [each for each in rest if re.match(r"\+*(?!hydra)\w[\w.]*=", each)])
        arguments = ["resume=auto", f"hydra.run.dir={_quoted(folder)}"]
    if os.environ.get("RANK", "0") != "0":  # the first rank's folder is the run's; the others must not make their own
        arguments = [*arguments, "hydra.run.dir=."]
    if "TORCHELASTIC_RUN_ID" in os.environ and {"-m", "--multirun"} & set(arguments):
        raise InputError("A sweep does not run under torchrun. Launch torchrun once for each run.")
    return _overrides_together(arguments), stored


def _resumed_config(folder: Path, overrides: list[str]) -> tuple[Any, dict[str, Any]]:
    if not (folder / "config.yaml").is_file():
        raise InputError(
            f"There is no run of this command to resume in {folder}: it has no config.yaml. Check the path; "
            "a run started from Python resumes there, with rg.Output(folder=..., resume=True)."
        )
    try:
        saved: Any = safe_load((folder / "config.yaml").read_bytes())
        labels = saved.pop("labels")
        if (folder / "run.json").is_file():  # an extension that was itself killed is recorded only there
            saved |= json.loads((folder / "run.json").read_bytes())["request"]
        config = OmegaConf.structured(schema.Config(target=schema.TARGETS[saved["target"]["kind"]]()))
    except (YAMLError, KeyError, TypeError, AttributeError, ValueError, OSError):
        raise InputError(f"config.yaml or run.json in {folder} is damaged, or from a newer release.") from None
    changes = []
    for override in overrides:
        key, _, value = override.lstrip("+").partition("=")
        if key not in GROUPS:
            changes.append(f"{key}={value}")
        elif value != labels[key]:
            raise InputError(f"The run in {folder} has {key}={labels[key]}, and cannot go on with {value}.")
    merged = OmegaConf.merge(config, _literal(saved), OmegaConf.from_dotlist(changes))
    return _plain(merged), labels


def _resumed_sweep(folder: Path, extra: list[str]) -> list[str]:
    """The sweep's own command again, with every job going on from what its folder holds."""
    record: Any = OmegaConf.load(folder / "multirun.yaml").hydra
    replaced = {"resume", "hydra.sweep.dir", "hydra.mode", *(each.partition("=")[0] for each in extra)}
    overrides = [each for each in _typed(record, "hydra", "task") if each.partition("=")[0] not in replaced]
    places = [f"--config-dir={each.path}" for each in record.runtime.config_sources if each.provider == "command-line"]
    if Path(record.runtime.cwd).is_dir():
        os.chdir(record.runtime.cwd)  # its relative paths were meant from there
    flags = ["--multirun", f"--config-name={record.job.config_name}", *places]
    return _overrides_together([*flags, *overrides, *extra, "resume=auto", f"hydra.sweep.dir={_quoted(folder)}"])


def _overrides_together(arguments: list[str]) -> list[str]:
    """Move the overrides side by side, since Hydra's parser takes them only as one unbroken run."""
    overrides = [each for each in arguments if not each.startswith("-") and ("=" in each or each.startswith("~"))]
    return [*overrides, *(each for each in arguments if each not in overrides)]


def _plain(config: Any) -> Any:
    return OmegaConf.to_container(config, resolve=True, throw_on_missing=True)


def _typed(record: Any, *kinds: str) -> list[str]:
    """The overrides in Hydra's record as they were typed, with no interpolation resolved or unescaped."""
    overrides: Any = OmegaConf.to_container(record.overrides, resolve=False)
    return [each for kind in kinds for each in overrides[kind]]


def _literal(node: Any) -> Any:
    """Escape every ``${`` in a config's strings, so that OmegaConf takes it for text."""
    if isinstance(node, dict):
        return {key: _literal(value) for key, value in node.items()}
    if isinstance(node, list):
        return [_literal(value) for value in node]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", node) if isinstance(node, str) else node


def _quoted(path: Path) -> str:
    return "'" + _literal(str(path)).replace("'", r"\'") + "'"


def _one_line(error: BaseException) -> str:
    text = str(error).split("Config search path")[0].split("See https")[0]
    if mistyped := re.match(r"Could not override '([^']+)'", text):
        keys = [*schema.Config.__annotations__]
        for group, cls in [*(("target", each) for each in schema.TARGETS.values()), *schema.OPTION_GROUPS.items()]:
            keys += [f"{group}.{name}" for name in cls.__dataclass_fields__]
        if mistyped[1] in keys:
            return f"{mistyped[1]!r} does not belong to this target. Choose the target first, such as target=torch."
        close = difflib.get_close_matches(mistyped[1], keys, 1)
        return f"There is no key {mistyped[1]!r}. " + (f"Did you mean {close[0]!r}?" if close else "See rgess --help.")
    if isinstance(error, OverrideParseException):
        return f"Cannot read {error.override!r}. Write key=value, and put lists in brackets inside quotes."
    text = re.sub(r"\s+(reference|object)_type=.*", "", text)
    if isinstance(error.__cause__, OmegaConfBaseException):
        text += f": {str(error.__cause__).splitlines()[0]}"
    return " ".join(text.split())
