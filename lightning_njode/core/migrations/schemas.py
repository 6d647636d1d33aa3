"""The `Schema` of formats 1 to 3, in today's form."""

import math
from typing import Any

from lightning_njode.core.outliers.codes import FAR
from lightning_njode.core.outliers.fitting import LEAST_FAULTS, LEAST_JUMPS

_COVARIATES = {"control": "controls", "dose": "doses", "context": "context", "known": "known"}
_RARE_STEP = 2.45  # the step that one in twenty exceeds, in scales of Student's t


def schema_of(schema: dict[str, Any]) -> dict[str, Any]:
    table = {name: value for name, value in schema.get("table", {}).items() if name != "period_slack"}
    return schema | {
        "table": table,
        "screen": schema.get("screen") and _screen(schema),
        "horizons_to_split": schema.get("horizons_to_split", 6),
    }


def _screen(schema: dict[str, Any]) -> dict[str, Any]:
    """Format 3 kept thresholds for each channel, and nothing for the covariates but their scaling."""
    screen = schema["screen"]
    kept = ("low", "high", "ceiling", "signed", "codes", "least", "most")
    ranges = {
        "values": [
            _range_around(channel) if limits is None else {name: limits[name] for name in kept}
            for limits, channel in zip(screen["limits"], schema["channels"], strict=True)
        ]
    }
    for column, group in _COVARIATES.items():
        if schema[group]:
            ranges[column] = [_range_around(variable) for variable in schema[group]]
    return {
        "ranges": ranges,
        "noise": [
            None if limits is None or schema.get("outcome") else _noise(limits) for limits in screen["limits"]
        ],
        "occasions": [{} for _ in screen["limits"]],
        "controls": screen["controls"],
        "usual": screen["usual"],
    }


def _range_around(variable: dict[str, Any]) -> dict[str, Any]:
    """Without its tail, a column's largest value is unknown, so the ceiling is generous."""
    low, high = (variable["center"] + 3 * side * variable["scale"] for side in (-1, 1))
    ceiling = math.inf if variable["log"] else 2 * FAR * max(abs(low), abs(high))
    return {"low": low, "high": high, "ceiling": ceiling, "signed": low < 0}


def _noise(limits: dict[str, Any]) -> dict[str, Any] | None:
    """Its steps were ratios, which say nothing of a channel that passes zero."""
    low, high = limits["low"], limits["high"]
    if low * high <= 0 or not (
        limits["step"] and limits["revisable"]
    ):  # meters and angles were not revisable
        return None
    knee, step = min(abs(low), abs(high)) / 10, limits["step"] / _RARE_STEP
    return {
        "knee": knee,
        "step": step,
        "centre": (math.asinh(low / knee) + math.asinh(high / knee)) / 2,
        "spread": max(limits["spread"], step),
        "whole": limits["whole"],
        "jumps": (LEAST_JUMPS, LEAST_JUMPS),
        "slips": [0.0 if math.isinf(limits[side]) else LEAST_FAULTS for side in ("fall", "rise")],
        "placeholders": 0.0 if limits["zeros"] else LEAST_FAULTS,
    }
