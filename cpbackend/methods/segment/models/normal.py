"""Each series' own mean and variance in each segment: ``length * log(variance + floor)``.

Up to a constant this is minus twice the normal log-likelihood. The floor keeps it finite on a
constant stretch, and scales with the series, so that units do not matter.
"""

from cpbackend.backend import Array, namespace
from cpbackend.methods.segment.models.cost import typical
from cpbackend.methods.segment.models.mean import Scatter, Scattered

#: The floor, as a share of the variance of the series' noise. In ruptures it is this, absolutely.
FLOOR = 1e-6


class Normal(Scattered):
    name = "normal"
    least = 2
    parameters = 2

    def prepare(self, Y: Array) -> tuple[Array, Array]:
        """In units of the floor."""
        xp = namespace(Y)
        noise = typical(xp.diff(Y, axis=-1) ** 2) / 2
        floor = FLOOR * xp.where(noise > 0, noise, 1.0)
        return Y / xp.sqrt(floor)[..., None], Y.shape[-1] * xp.sum(xp.log(floor), axis=-1)

    def evaluate(self, sums: Scatter) -> Array:
        return sums.length * namespace(sums.squares).log(1 + sums.squares / sums.length)
