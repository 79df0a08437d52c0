"""Older checkpoints' outlines in the present format. A folder may hold several formats, so each file names its own.

Format 3 added checksums to the files, and the weights' ``log_most``, which is filled in as the tensors are read.
"""

from typing import Any


def migrated(outline: dict[str, Any]) -> dict[str, Any]:
    return outline if "format" in outline else _from_1(outline)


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
