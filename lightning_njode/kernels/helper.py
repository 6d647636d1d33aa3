"""A second process, which compiles the default model's later kernels into the cache while this one is at the first.

Numba compiles on one thread only. If the helper fails, each kernel is compiled when it is needed.
"""

import atexit
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

import numba
import psutil

_LOOK_EVERY, _JUDGE_EVERY = 0.02, 1.0  # seconds
_LEAST_SHARE = 0.5  # of a core. The helper has a low priority, so it gets next to nothing on a busy machine


class Helper:
    def __init__(self) -> None:
        self._process: psutil.Popen | None = None
        self._parent = 0
        self._done: set[str] = set()

    def start(self) -> None:
        frozen = hasattr(sys, "frozen")  # such an application's executable is the application itself
        if self._process is None and numba.config.NUMBA_NUM_THREADS > 1 and not frozen:
            with suppress(OSError, psutil.Error):
                self._spawn()

    def wait_for(self, name: str) -> bool:
        """Whether the helper has compiled that kernel. It is given up once it has ended, or falls behind."""
        while name not in self._done and self._parent == os.getpid():
            before, until = self._cpu_seconds(), time.monotonic() + _JUDGE_EVERY
            while name not in self._done and self._reader.is_alive() and time.monotonic() < until:
                time.sleep(_LOOK_EVERY)
            if name not in self._done and self._cpu_seconds() - before < _LEAST_SHARE * _JUDGE_EVERY:
                self.stop()
        return name in self._done

    def stop(self) -> None:
        """Numba writes its cache atomically, so this leaves no broken entry."""
        if self._process is not None and self._parent == os.getpid():
            self._parent = 0
            with suppress(psutil.Error):
                self._process.kill()

    def _spawn(self) -> None:
        self._process = psutil.Popen(
            [str(sys.executable), "-P", "-m", "lightning_njode.kernels"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._reader = threading.Thread(target=self._read, args=(self._process,), daemon=True)
        self._reader.start()
        self._parent = os.getpid()
        atexit.register(self.stop)

    def _read(self, process: psutil.Popen) -> None:
        """The helper prints the name of each kernel that it has finished."""
        with process:
            for line in process.stdout or ():
                self._done.add(line.strip())

    def _cpu_seconds(self) -> float:
        with suppress(psutil.Error):
            return sum(self._process.cpu_times()[:2]) if self._process else 0.0
        return 0.0


helper = Helper()
