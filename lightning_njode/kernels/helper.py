"""A second process, which compiles the default model's later kernels into the cache while this one is at the first.

Numba compiles on one thread only. If the helper fails, each kernel is compiled when it is needed.
"""

import atexit
import os
import subprocess
import sys

import numba


class Helper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[str] | None = None
        self._parent = 0
        self._done: set[str] = set()

    def start(self) -> None:
        # A frozen application's executable is the application itself.
        if (
            self._process
            or numba.config.NUMBA_NUM_THREADS < 2
            or hasattr(sys, "frozen")
            or not sys.executable
        ):
            return
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "lightning_njode.kernels"],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )
        self._parent = os.getpid()
        atexit.register(self.stop)

    def wait_for(self, name: str) -> None:
        """Until the helper has printed that kernel's name, or has ended."""
        if self._process is None or self._process.stdout is None or self._parent != os.getpid():
            return
        while name not in self._done and (line := self._process.stdout.readline()):
            self._done.add(line.strip())

    def stop(self) -> None:
        """Numba writes its cache atomically, so this leaves no broken entry."""
        if self._process is not None and self._parent == os.getpid():
            self._parent = 0
            self._process.kill()
            self._process.communicate()


helper = Helper()
