from collections import deque

import numpy as np

from lightning_njode.kernels import allocation
from lightning_njode.kernels.allocation import borrow


def test_memory_is_lent_again_only_when_no_view_of_it_is_left(monkeypatch):
    monkeypatch.setattr(allocation, "_spares", deque())  # without what other tests have left
    view = borrow(123_456).reshape(2, -1)[1]
    address = view.ctypes.data - view.nbytes
    other = borrow(123_456)
    assert not np.shares_memory(view, other)
    del view
    assert borrow(123_456).ctypes.data == address
