"""The neural component, `component.py`.

`network.py` defines one member, and `channel_heads.py` one for a large table of many channels. `members.py` runs them
all, by the kernel program of `compiled.py` where that applies. `loss.py` has what they minimise.
"""
