"""`vmap` for NumPy: code for one problem, run on many in lockstep, each in a *lane*.

A search on a small problem is some ten thousand NumPy calls, whose overhead is nearly all of its
time. Here each call serves every lane. Unlike under `vmap`, a branch or a further step of a loop is
computed only in the lanes that take it.

``array``      an array with a hidden first axis, and the lanes that are active
``functions``  the part of the Array API that the searches use
``engine``     branches and loops
"""

from cpbackend.backend.lanes.array import Lanes
from cpbackend.backend.lanes.engine import in_lockstep

__all__ = ["Lanes", "in_lockstep"]
