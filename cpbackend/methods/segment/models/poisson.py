"""Each series' own rate in each segment: the Poisson deviance, ``2 Σ y log(y / mean)``."""

from typing import NamedTuple

from cpbackend.backend import Array, namespace
from cpbackend.methods.segment.models.cost import Summed


class Rate(NamedTuple):
    length: Array
    mean: Array
    deviance: Array


class Poisson(Summed):
    name = "poisson"
    domain = "takes counts, which cannot be negative"

    def refuses(self, Y: Array) -> Array:
        return namespace(Y).any(Y < 0, axis=(-2, -1))

    def single(self, y: Array, one: Array) -> Rate:
        return Rate(one, y, namespace(y).zeros_like(y))

    def join(self, a: Rate, b: Rate) -> Rate:
        length = a.length + b.length
        mean = a.mean + (b.mean - a.mean) * (b.length / length)
        added = a.length * _divergence(a.mean, mean) + b.length * _divergence(b.mean, mean)
        return Rate(length, mean, a.deviance + b.deviance + 2 * added)

    def evaluate(self, sums: Rate) -> Array:
        return sums.deviance


def _divergence(rate: Array, mean: Array) -> Array:
    """``rate * log(rate / mean) - (rate - mean)``, which keeps its digits when they are close."""
    xp, excess = namespace(rate), rate - mean
    ratio = excess / xp.where(mean > 0, mean, 1.0)
    return rate * xp.log1p(xp.where(ratio > -1, ratio, 0.0)) - excess
