"""Older checkpoints' outlines in the present format. A folder may hold several formats, so each file names its own.

Format 3 added typed warnings, checksums to the files, and the weights' ``log_most``, which is filled in as the
tensors are read.
"""

from typing import Any


def migrated(outline: dict[str, Any]) -> dict[str, Any]:
    outline = outline if "format" in outline else _from_1(outline)
    return outline if "findings" in outline["chains"] else _with_findings(outline)


def says_finished(summary: dict[str, Any]) -> bool:
    """Whether a summary is of a finished run. Formats 1 and 2 say so only by lacking a doubt in these words."""
    return summary.get("finished", not any(each.startswith("The run is unfinished") for each in summary["doubts"]))


def _with_findings(outline: dict[str, Any]) -> dict[str, Any]:
    """Format 2 kept its warnings as bare text."""
    chains = outline["chains"]
    findings = [
        {"kind": "", "text": text, "doubt": key == "doubts"} for key in ("doubts", "cautions") for text in chains[key]
    ]
    return {**outline, "chains": {**chains, "findings": findings}}


def _from_1(outline: dict[str, Any]) -> dict[str, Any]:
    """Format 1 was one tree of that release's classes, with the chains inside the state of warm-up."""
    state = _without_classes(outline["state"])
    warmup, tally, running, mode_map = (state.pop(key) for key in ("warmup", "tally", "ledger", "atlas"))
    chains = {key: warmup[key] for key in ("x", "log_p", "doubts", "cautions")}
    return {
        "format": 2,
        "probe": outline["probe"],
        "request": outline["request"],
        "progress": {**state, "faults": {}, "first_fault": None, "blobs": None},
        "chains": {**chains, "adapted_draws": warmup["draws"], "search": {}, "uncovered": 0.0},
        "window": warmup["window"] and {"cuts": warmup["window"], "start": warmup["window"], "shear": None},
        "mixture": warmup["mixture"],
        "weights": tally.pop("weights"),
        "tuning": {},
        "tally": {**tally, "divergences": 0, "bridge": None, "pivot": 0.0, "lost": 0.0},
        "ledger": running,
        "atlas": mode_map,
        "warmup": None if warmup["stage"] == "done" else {"release": "0.1.0"},
    }


def _without_classes(node: Any) -> Any:
    if isinstance(node, dict):
        return {key: _without_classes(value) for key, value in node.items() if key != "$class"}
    return node
