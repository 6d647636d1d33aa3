"""Run by test_crashes.py: `njode`, killed halfway through writing the third last.ckpt."""

import os
import signal
import sys

import torch

from lightning_njode.cli import main

save, seen = torch.save, []


def dying_save(checkpoint, path):
    save(checkpoint, path)
    seen.extend([1] * ("last.ckpt" in str(path)))
    if len(seen) == 3:
        os.truncate(path, path.stat().st_size // 2)
        os.kill(os.getpid(), signal.SIGKILL)


torch.save = dying_save
main(sys.argv[1:])
