"""A result with only the changes that matter."""

from typing import Any, TypeVar

from cpbackend.backend import Array, namespace, replaced
from cpbackend.findings import BEND, BLANKS, Changes, Findings, Flag
from cpbackend.inputs.arguments import choice, integer, number

F = TypeVar("F", bound=Findings)

SELECTED = Flag("selected", "Other changes were found, and left out as not meeting the terms set.")


def selected(result: F, direction: Any, min_jump: Any, min_relative: Any, top: Any) -> F:
    """`Segmentation.select`. Shapes stay, so it can be traced."""
    changes = result._changes
    if changes.levels is None:
        raise ValueError(f"This result of {result.method} has no sizes to select by. Use detect.")
    xp, used = namespace(changes.points), changes.points > 0
    leader = xp.argmax(changes.contributions, axis=-1, keepdims=True)
    level, jump, bend = (
        xp.take_along_axis(x, leader, axis=-1)[..., 0]
        for x in (changes.levels, changes.jumps, changes.slope_changes)
    )
    kept, size = used, xp.abs(jump)
    if direction is not None:
        sign = 1 if choice(direction, "direction", ("up", "down")) == "up" else -1
        kept = kept & (sign * xp.where(changes.kinds == BEND, bend, jump) > 0)
    if min_jump is not None:
        kept = kept & (size >= number(min_jump, "min_jump", 0))
    if min_relative is not None:
        kept = kept & (size >= number(min_relative, "min_relative", 0) * xp.abs(level))
    if top is not None:
        rivals = xp.where(kept, -size, xp.inf)
        rivals = xp.reshape(rivals, (-1,)) if result.method == "detect_each" else rivals
        ranks = xp.reshape(xp.argsort(xp.argsort(rivals, axis=-1), axis=-1), kept.shape)
        kept = kept & (ranks < integer(top, "top", 1))
    order = xp.argsort(xp.astype(~kept, xp.int8), axis=-1)

    def closed_up(name: str, x: Array) -> Array:
        spread = (..., *(None,) * (x.ndim - kept.ndim))
        x = xp.where(kept[spread], x, BLANKS.get(name, 0))
        return xp.take_along_axis(x, xp.broadcast_to(order[spread], x.shape), axis=kept.ndim - 1)

    fields = {name: closed_up(name, x) for name, x in vars(changes).items() if x is not None}
    fewer = xp.any(used & ~kept, axis=-1) | result._flags.get(SELECTED, False)
    return replaced(result, _changes=Changes(**fields), _flags={**result._flags, SELECTED: fewer})
