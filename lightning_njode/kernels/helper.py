"""A second process, which compiles the default model's later kernels into the cache while this one is at the first.

Numba compiles on one thread only. If the helper fails, each kernel is compiled when it is needed.
"""

import atexit
import os
import subprocess
import sys
from contextlib import suppress

import numba


class Helper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._parent = 0
        self._done: set[str] = set()

    def start(self) -> None:
        frozen = hasattr(sys, "frozen")  # such an application's executable is the application itself
        if self._process is None and numba.config.NUMBA_NUM_THREADS > 1 and not frozen:
            with suppress(OSError):
                self._spawn()

    def _spawn(self) -> None:
        self._process = subprocess.Popen(
            [str(sys.executable), "-P", "-m", "lightning_njode.kernels"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._parent = os.getpid()
        atexit.register(self.stop)

    def wait_for(self, name: str) -> bool:
        """Until the helper has printed that kernel's name, or has ended. Returns whether it has compiled it."""
        if self._process is None or self._process.stdout is None or self._parent != os.getpid():
            return False
        while name not in self._done and (line := self._process.stdout.readline()):
            self._done.add(line.strip())
        return name in self._done

    def stop(self) -> None:
        """Numba writes its cache atomically, so this leaves no broken entry."""
        if self._process is not None and self._parent == os.getpid():
            self._parent = 0
            self._process.kill()
            self._process.communicate()


helper = Helper()
