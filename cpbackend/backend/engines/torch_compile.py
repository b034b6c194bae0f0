"""Keeping `torch.compile` out of code whose steps depend on values. PyTorch is not imported."""

import sys
from collections.abc import Callable
from typing import Any


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any] | None:
    """Under `torch.compile`, which would trace even NumPy, ``function`` with that switched off."""
    if "torch._dynamo" not in sys.modules:
        return None
    torch = sys.modules["torch"]
    # Dynamo may skip one frame, and still trace those that it calls.
    is_on = torch.compiler.is_compiling() or torch._C._dynamo.eval_frame.get_eval_frame_callback()
    return torch.compiler.disable(function) if is_on else None
