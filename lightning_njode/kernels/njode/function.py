"""The kernel as a torch autograd function."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lightning_njode.kernels.allocation import aligned, borrow
from lightning_njode.kernels.njode.launch import Memory, launch
from lightning_njode.kernels.njode.layout import COUNTERS, WORKSPACE_ROWS, Model, PackedSchedule, Signals
from lightning_njode.kernels.njode.network import GROUP
from lightning_njode.kernels.njode.packing import Packing, padded


def _signals(*tensors: Tensor) -> Signals:
    return Signals(*(tensor.detach().contiguous().numpy() for tensor in tensors))


class Recurrence(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, model: Model, packing: Packing, rows: PackedSchedule, recording: bool, *inputs: Tensor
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
            moves=np.zeros(rows.first_move[-1] * recording, np.int64),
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
        queues = borrow(threads * packing.queue_size).reshape(threads, -1)
        queues[:, [net.queue for net in model[:3]]] = 0  # their lengths
        memory = memory._replace(
            tape=ctx.saved_tensors[0].numpy(),
            gradients=aligned(threads, len(packing.sources) // 2),
            queues=queues,
        )
        drives = [torch.from_numpy(borrow(shape.numel())).view(shape) for shape in shapes[:2]]
        launch(model, rows, _signals(*drives, *errors), memory, True)
        flat = torch.from_numpy(memory.gradients.sum(0)[packing.places])
        pieces = flat.split([shape.numel() for shape in shapes[2:]])
        return None, None, None, None, *drives, *(p.view(s) for p, s in zip(pieces, shapes[2:], strict=True))
