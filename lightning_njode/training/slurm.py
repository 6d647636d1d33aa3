"""How a requeued SLURM job finds the run that it had begun."""

import hashlib
import itertools
import os
import re
from collections import Counter

from lightning.pytorch.plugins.environments import SLURMEnvironment

from lightning_njode.core import files

_fits: Counter[tuple[str, str]] = Counter()  # so far in this process, by folder stem and restart


def job_folder(root: files.Location, title: str, words: list[str]) -> files.Location | None:
    """The folder of a fit with these options in this job, or None outside a batch job.

    A job may make the same call several times, each with other data. Those folders are numbered, and after a
    requeue the n-th call takes the n-th again.
    """
    if (job := SLURMEnvironment.job_id()) is None:
        return None
    stem = f"slurm-{job}-{title}-{hashlib.sha256(repr(words).encode()).hexdigest()[:6]}"
    folders = (files.joined(root, stem if n == 1 else f"{stem}-{n}") for n in itertools.count(1))
    restarts = os.environ.get("SLURM_RESTART_COUNT", "0")
    if restarts == "0":
        return next(folder for folder in folders if not files.names_in(folder) or _interrupted(folder))
    _fits[stem, restarts] += 1
    return next(itertools.islice(folders, _fits[stem, restarts] - 1, None))


def latest_checkpoint(folder: files.Location) -> str | None:
    """`last.ckpt` or, if it is newer, what Lightning wrote on SLURM's signal."""
    system, path = files.file_system(folder)
    names = filter(is_resume_point, files.names_in(folder))
    name = max(names, key=lambda name: system.modified(f"{path}/{name}"), default=None)
    return name and str(files.joined(folder, name))


def is_resume_point(name: str) -> bool:
    return name == "last.ckpt" or _on_signal(name)


def _on_signal(name: str) -> bool:
    return bool(re.fullmatch(r"hpc_ckpt_\d+\.ckpt", name))


def _interrupted(folder: files.Location) -> bool:
    names = files.names_in(folder)
    return "results.json" not in names and any(map(_on_signal, names))
