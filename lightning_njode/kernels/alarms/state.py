"""What the chart keeps of one channel of one series. It starts as zeros, and this file does not import Numba."""

import numpy as np

CHART_MEMORY = 32  # values, over which averages fade
SIGNALS = 6

_NUMBERS = (
    "values",  # how many there have been
    "last",
    # Fading averages. `drift` and `noise` are in their own standard deviations, and `quick` forgets sooner.
    *("drift", "quick", "noise", "level", "error", "absolute_error", "naive_error", "covered", "weight"),
    "calm",  # values since the last signal, if there has been an alarm
    # The latest alarm: the values since, the level before it, its distance from that, and the share that has stayed.
    *("since_alarm", "before", "size", "stayed"),
)
# For each signal: its usual range, its range in this block of values, and how many blocks have left the former.
_BY_SIGNAL = ("low", "high", "block_low", "block_high", "excursions")
CHART = np.dtype([*((name, "f8") for name in _NUMBERS), *((name, "f8", (SIGNALS,)) for name in _BY_SIGNAL)])
