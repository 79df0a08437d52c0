"""What tells a sweep's jobs apart, and the table that it ends with. torch is imported only for that table."""

import csv
import io
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from ..errors import InputError

SUMMARY = "summary.csv"
LONGEST_NAME = 100


class Start(Callback):
    """Notes where a sweep goes. Hydra's callback for its end is skipped if a job has failed."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        Start.folder = Path(config.hydra.sweep.dir).absolute()


def swept_keys(arguments: list[str]) -> list[str]:
    """The keys that are given several values."""
    keys = []
    for argument in arguments:
        with suppress(HydraException):  # a flag; or a slip, which Hydra reports
            override = OverridesParser.create().parse_override(argument)
            keys += [override.key_or_group] * override.is_sweep_override()
    return keys


def job_name(labels: dict[str, Any], keys: list[str]) -> str:
    """A job's values of these keys, or of all if it has none of them, in a form that can name a folder."""
    keys = [key for key in keys if key in labels] or list(labels)
    # TensorBoard's list is narrow, and a word or a file's name explains itself.
    name = ",".join(
        re.split(r"[/\\]", value)[-1] if isinstance(value := labels[key], str) else f"{key.rpartition('.')[2]}={value}"
        for key in keys
    )
    return re.sub(r'[<>:"/\\|?*\x00-\x1f]', "_", name).encode()[:LONGEST_NAME].decode(errors="ignore").rstrip(". ")


def conclude(folder: Path) -> None:
    """Print a row for each job, and write the same as ``summary.csv``."""
    from ..diagnostics.report import Report
    from ..results.comparison import Comparison
    from ..storage import files, records

    labels, reports, sources = {}, {}, set()
    for path in sorted(folder.rglob("config.yaml"), key=_in_numerical_order):
        job = path.parent.relative_to(folder).as_posix()
        try:
            config = yaml.safe_load(path.read_bytes())
            labels[job] = config["labels"]
            sources.add((config["target"].get("data"), config["target"].get("path"), config["target"]["kind"]))
        except (OSError, yaml.YAMLError, LookupError, TypeError):
            continue  # not one of ours
        try:
            with files.reading(path.parent / files.SUMMARY):
                reports[job] = records.read_summary(files.read_json(path.parent / files.SUMMARY))[0]
        except InputError:
            reports[job] = Report(doubts=["It failed, or stopped before its first summary."])
    if not reports:
        return
    keys = list(dict.fromkeys(key for own in labels.values() for key in own))
    varied = [key for key in keys if len({str(own.get(key)) for own in labels.values()}) > 1]
    names = {job: " ".join([job, *(f"{key}={own.get(key)}" for key in varied)]) for job, own in labels.items()}
    # Jobs are rival models only if they differ in the target, and not in its data or in how it is sampled.
    rivals = len({(data, path) for data, path, _ in sources}) == 1 and all(key.startswith("target") for key in varied)
    rivals &= all(kind in ("pyro", "torch", "numpy") for *_, kind in sources) or len(sources) == 1
    comparison = Comparison({names[job]: report for job, report in reports.items()}, weighed=rivals)
    rows = [
        {"job": job, **{key: labels[job].get(key) for key in keys}, **comparison[name]}
        | {"warnings": " ".join([*reports[job].doubts, *reports[job].cautions])}
        for job, name in names.items()
    ]
    writer = csv.DictWriter(text := io.StringIO(), list(rows[0]))
    writer.writeheader()
    writer.writerows(rows)
    files.write_bytes(folder / SUMMARY, text.getvalue().encode())
    print(f"\n{comparison}\n\nThis table: {folder / SUMMARY}")


def _in_numerical_order(path: Path) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]
