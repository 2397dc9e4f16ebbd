"""Checks on the matrices of a Markov chain. Each error names the row or the entry."""

import dataclasses
import reprlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxq.errors import InputError
from jaxq.model.base import Number
from jaxq.numerics.tracing import is_traced
from jaxq.units import Dimension

MOST_STATES = 256
MOST_ENTRIES = MOST_STATES**2
# The slack admits entries that were rounded to float32.
_SLACK = 1e-6
_SHAPES = {1: "a list of numbers", 2: "a square matrix, as a list of rows", 3: "a list of square matrices"}


@dataclasses.dataclass(frozen=True)
class Numbers:
    """The rule for a vector, a square matrix or a stack of them."""

    rank: int
    dimension: Dimension

    def __call__(self, field: str, value: Any) -> Any:
        if is_traced(value):
            return jnp.asarray(value, float)
        first = self._items(field, value, self.rank)
        size = len(self._items(f"{field}[0]", first[0], 2)) if self.rank == 3 else len(first)
        if size > MOST_STATES or (self.rank == 3 and len(first) * size**2 > MOST_ENTRIES):
            raise InputError(
                field,
                f"it is larger than the limit of {MOST_STATES} states and {MOST_ENTRIES:,} entries",
                "Give independent sources apart and add them with +",
            )
        numbers = np.array(self._checked(field, value, self.rank, size))
        numbers.flags.writeable = False
        return numbers

    def _checked(self, field: str, value: Any, rank: int, size: int) -> Any:
        if rank == 0:
            return Number()(field, value)
        items = self._items(field, value, rank)
        if rank < 3 and len(items) != size:
            found = f"{len(items)} {'rows' if rank == 2 else 'entries'}"
            raise InputError(field, f"it has {found}, for {size} states", f"Give {_SHAPES[self.rank]} of one size")
        return [self._checked(f"{field}[{index}]", item, rank - 1, size) for index, item in enumerate(items)]

    def _items(self, field: str, value: Any, rank: int) -> Any:
        items = value.tolist() if isinstance(value, np.ndarray | jax.Array) else value
        if not isinstance(items, list | tuple) or not items:
            raise InputError(field, f"{reprlib.repr(value)} is not a list, or is empty", f"Give {_SHAPES[rank]}")
        return items


def check_entries(field: str, entries: np.ndarray, remedy: str) -> None:
    for index in np.argwhere(entries < 0)[:1].tolist():
        raise InputError(field + "".join(f"[{i}]" for i in index), f"{entries[*index]:g} is negative", remedy)


def check_row_sums(row_field: str, matrix: np.ndarray, wanted: float, remedy: str) -> None:
    """`row_field` has {} for the row's number."""
    sums = matrix.sum(1)
    for row in np.flatnonzero(np.abs(sums - wanted) > _SLACK * np.abs(matrix).sum(1))[:1]:
        raise InputError(row_field.format(row), f"it sums to {sums[row]:.9g}, not {wanted}", remedy)


def check_irreducible(row_field: str, moves: np.ndarray) -> None:
    reaches = np.eye(len(moves)) + (moves > 0)
    for _ in range(len(moves).bit_length()):
        reaches = np.sign(reaches @ reaches)
    for row, missed in np.argwhere(reaches == 0)[:1]:
        raise InputError(
            row_field.format(row),
            f"the chain is reducible: state {row} never leads to state {missed}",
            "Add the missing transitions, or keep only the states that the chain returns to",
        )
