"""The kernel as a torch autograd function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_njode.models.njode.cell import Arrivals, Cell, Outputs
from lightning_njode.models.njode.fast.activations import CODES
from lightning_njode.models.njode.fast.allocation import aligned, borrow
from lightning_njode.models.njode.fast.launch import Memory, launch
from lightning_njode.models.njode.fast.layout import COUNTERS, WORKSPACE_ROWS, Model, Rows, Signals
from lightning_njode.models.njode.fast.network import GROUP, Net
from lightning_njode.models.njode.fast.packing import Packing, pack, padded
from lightning_njode.numerics.clock import Schedule, State
from lightning_njode.numerics.solvers import STAGES


def run(cell: Cell, schedule: Schedule, arrivals: Arrivals) -> Outputs:
    networks: list[Any] = [cell.field, cell.jump, cell.readout]
    model, packing = _describe(cell, networks, schedule.step_size)
    rows = _rows(model, schedule, arrivals)
    parameters = [p for network in networks for layer in network.layers for p in (layer.weight, layer.bias)]
    drives = arrivals.jump_drive, arrivals.field_drive
    recording = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in (*drives, *parameters))
    before, after, final = _Kernel.apply(model, packing, rows, recording, *drives, *parameters)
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


def _rows(model: Model, schedule: Schedule, arrivals: Arrivals) -> Rows:
    series, event, whole, rest, values, missing = (
        tensor.contiguous().numpy()
        for tensor in (schedule.series, schedule.event, schedule.whole, schedule.rest, *arrivals[:2])
    )
    first_row = np.searchsorted(series, np.arange(schedule.size + 1))
    continues = (series[1:] == series[:-1]) & ~event[:-1]
    steps = whole - np.r_[0, whole[:-1] * continues]
    floats = (steps + (rest > 0)) * len(model.stages) * model.field.record + model.readout.record
    floats += event * (model.jump.record + model.readout.record)
    first_event, first_record = (np.r_[0, counts.cumsum()][first_row] for counts in (event, floats))
    return Rows(first_row, first_event, first_record, event, whole, steps, rest, values, missing)


def _signals(*tensors: Tensor) -> Signals:
    return Signals(*(tensor.detach().contiguous().numpy() for tensor in tensors))


class _Kernel(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, model: Model, packing: Packing, rows: Rows, recording: bool, *inputs: Tensor
    ) -> Any:
        jump_drive, field_drive, *parameters = inputs
        nets, size = model[:3], len(rows.first_row) - 1
        flat = np.concatenate([*(p.detach().numpy().ravel() for p in parameters), np.zeros(1, np.float32)])
        threads, work = min(torch.get_num_threads(), size), int(rows.first_record[-1])
        bounds = np.searchsorted(rows.first_record, np.arange(threads + 1) * work / threads)
        bounds[-1] = size
        memory = Memory(
            weights=flat.take(packing.sources, out=aligned(len(packing.sources)), mode="wrap"),
            tape=borrow(work if recording else threads * GROUP * max(net.record for net in nets)),
            gradients=aligned(threads, 0),
            queues=aligned(threads, 0),
            workspaces=aligned(
                threads, WORKSPACE_ROWS, padded(max(max(n.inputs, n.width, n.outputs) for n in nets))
            ),
            counters=np.zeros((threads, COUNTERS, GROUP), np.int64),
            bounds=bounds,
            recording=int(recording),
            seed=int(torch.randint(2**31, (), device="cpu")) if any(net.dropout for net in nets) else 0,
        )
        outputs = (
            jump_drive.new_empty(len(rows.event), model.readout.outputs),
            jump_drive.new_empty(len(jump_drive), model.readout.outputs),
            jump_drive.new_zeros(size, model.hidden + model.channels),
        )
        signals = _signals(jump_drive, field_drive, *outputs)
        launch(model, rows, signals, memory, False)
        ctx.save_for_backward(
            torch.from_numpy(memory.tape)
        )  # so that autograd frees it after the backward pass
        ctx.saved = (
            model,
            packing,
            rows,
            memory._replace(tape=aligned(0)),
            [tensor.shape for tensor in inputs],
        )
        return outputs

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *errors: Tensor) -> Any:
        model, packing, rows, memory, shapes = ctx.saved
        threads = len(memory.workspaces)
        memory = memory._replace(
            tape=ctx.saved_tensors[0].numpy(),
            gradients=aligned(threads, len(packing.sources) // 2),
            queues=aligned(threads, packing.queue_size),
        )
        drives = [torch.from_numpy(borrow(shape.numel())).view(shape) for shape in shapes[:2]]
        launch(model, rows, _signals(*drives, *errors), memory, True)
        flat = torch.from_numpy(memory.gradients.sum(0)[packing.places])
        pieces = flat.split([shape.numel() for shape in shapes[2:]])
        return None, None, None, None, *drives, *(p.view(s) for p, s in zip(pieces, shapes[2:], strict=True))
