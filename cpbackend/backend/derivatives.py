"""A derivative for a value that was found by a search, which has none of its own."""

from collections.abc import Callable

from cpbackend.backend.basics import is_traced
from cpbackend.backend.engines.dispatch import engine
from cpbackend.backend.types import Array, Tree


def with_derivative(value: Array, function: Callable[..., Array], *args: Tree) -> Array:
    """``value``, with the derivatives of ``function(*args)`` in every mode and of every order.

    ``function`` is called only under differentiation, so otherwise it costs nothing.
    """
    if not is_traced(args):
        return value
    import jax

    @jax.custom_jvp
    def attached(value: Array, args: Tree) -> Array:
        return value

    @attached.defjvp
    def _(primals: tuple[Array, Tree], tangents: tuple[Array, Tree]) -> tuple[Array, Array]:
        with engine(primals).scope(primals[0]):  # it is traced after the caller's has closed
            return attached(*primals), jax.jvp(function, primals[1], tangents[1])[1]

    return attached(value, args)
