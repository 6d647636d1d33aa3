"""A `Cell` and its rows in the terms of the compiled kernel."""

from typing import Any

import numpy as np
import torch

from lightning_njode.kernels.njode import CODES, Model, Net, PackedSchedule, Packing, Recurrence, pack
from lightning_njode.models.njode.cell import Arrivals, Cell, Outputs
from lightning_njode.numerics import STAGES, Schedule, State


def run(cell: Cell, schedule: Schedule, arrivals: Arrivals) -> Outputs:
    networks: list[Any] = [cell.field, cell.jump, cell.readout]
    model, packing = _describe(cell, networks, schedule.step_size)
    rows = _rows(model, schedule, arrivals)
    parameters = [p for network in networks for layer in network.layers for p in (layer.weight, layer.bias)]
    drives = arrivals.jump_drive, arrivals.field_drive
    recording = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (*drives, *parameters))
    before, after, final = Recurrence.apply(model, packing, rows, recording, *drives, *parameters)
    hidden, last = final.tensor_split([model.hidden], -1)
    ends = torch.from_numpy(rows.first_event)
    drive = arrivals.field_drive[(ends[1:] - 1).clamp(min=0)] * (ends.diff() > 0)[:, None]
    return Outputs(before, after, State(hidden, torch.cat([last, drive], -1)))


def _describe(cell: Cell, networks: list[Any], step_size: float) -> tuple[Model, Packing]:
    wiring = cell.wiring
    sizes = tuple((n.layers[0].in_features, *(layer.out_features for layer in n.layers)) for n in networks)
    packing = pack(sizes)
    squashed = (
        (wiring.channels + wiring.hidden_size) * wiring.squash,
        sizes[1][0] * wiring.squash_jump,
        wiring.hidden_size * wiring.squash,
    )
    field, jump, readout = (
        Net(
            s[0],
            s[1],
            len(s) - 2,
            s[-1],
            n,
            CODES[net.activation],
            float(net.dropout * net.training),
            *at,
        )
        for net, s, n, at in zip(networks, sizes, squashed, packing.offsets, strict=True)
    )
    switches = ("recurrent", "impute", "feed_output", "jump_residual", "readout_residual")
    model = Model(
        field=field,
        jump=jump,
        readout=readout,
        channels=wiring.channels,
        hidden=wiring.hidden_size,
        stages=np.array(STAGES[wiring.solver], np.float64),
        decays=np.array(wiring.decays, np.float64),
        step_size=float(step_size),
        **{name: bool(getattr(wiring, name)) for name in switches},
    )
    return model, packing


def _rows(model: Model, schedule: Schedule, arrivals: Arrivals) -> PackedSchedule:
    series, event, whole, rest, values, missing = (
        tensor.contiguous().numpy()
        for tensor in (schedule.series, schedule.event, schedule.whole, schedule.rest, *arrivals[:2])
    )
    first_row = np.searchsorted(series, np.arange(schedule.size + 1))
    continues = (series[1:] == series[:-1]) & ~event[:-1]
    steps = whole - np.append(0, whole[:-1] * continues)
    floats = (steps + (rest > 0)) * len(model.stages) * model.field.record + model.readout.record
    floats += event * (model.jump.record + model.readout.record)
    first_event, first_record, first_move = (
        np.append(0, counts.cumsum())[first_row] for counts in (event, floats, steps + 1)
    )
    return PackedSchedule(
        first_row, first_event, first_record, first_move, event, whole, steps, rest, values, missing
    )
