"""Penalties on the sizes of coefficients. The solver needs only their slopes.

Each is ``sum(p(scale * abs(theta)))`` for a concave p. A ``scale`` of zero leaves a coefficient
free.
"""

from dataclasses import dataclass
from typing import Protocol

from cpbackend.backend import Array, namespace


class Penalty(Protocol):
    def slope(self, size: Array) -> Array:
        """The derivative of the penalty in each ``abs(theta)``, from the right."""


@dataclass(frozen=True)
class Lasso:
    """``p(x) = lam * x``. Scales from a first estimate make it Zou's (2006) adaptive LASSO."""

    lam: float
    scale: Array

    def slope(self, size: Array) -> Array:
        return self.lam * self.scale


@dataclass(frozen=True)
class Scad:
    """Fan and Li (2001): as the LASSO up to ``lam``, and flat from ``gamma * lam``."""

    lam: float
    scale: Array
    gamma: float = 3.7

    def slope(self, size: Array) -> Array:
        falling = (self.gamma * self.lam - self.scale * size) / (self.gamma - 1)
        xp = namespace(size)
        return self.scale * xp.minimum(xp.maximum(falling, 0.0), self.lam)


@dataclass(frozen=True)
class Mcp:
    """Zhang (2010): the slope falls evenly from ``lam`` to zero at ``gamma * lam``."""

    lam: float
    scale: Array
    gamma: float = 2.4

    def slope(self, size: Array) -> Array:
        return self.scale * namespace(size).maximum(self.lam - self.scale * size / self.gamma, 0.0)
