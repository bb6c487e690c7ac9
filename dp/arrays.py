"""Array types and the few segment operations that ragged state-action arrays need."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.signedinteger[Any]]
Bools = NDArray[np.bool_]
# A scipy.sparse array; scipy ships no types.
Sparse = Any


def starts_of(counts: Any) -> Ints:
    """Where each segment starts, with the total last."""
    return np.concatenate(([0], np.cumsum(counts, dtype=np.int64)))


def owners_of(starts: Ints) -> Ints:
    """The segment that each element belongs to."""
    return np.repeat(np.arange(len(starts) - 1), np.diff(starts))


def entries_of(starts: Ints, rows: Ints) -> tuple[Ints, Ints, Ints]:
    """Copies some rows of a ragged table: where each copy starts, and for each entry its copy and its old place."""
    first = starts_of(starts[rows + 1] - starts[rows])
    owner = owners_of(first)
    return first, owner, (starts[rows] - first[:-1])[owner] + np.arange(len(owner))


def first_true(flags: Bools, starts: Ints) -> Ints:
    """The first flagged element of each segment, or the segment's last if none is flagged."""
    position = np.where(flags, np.arange(len(flags)), len(flags))
    return np.minimum(np.minimum.reduceat(position, starts[:-1]), starts[1:] - 1)


def loop_arrays(matrix: Sparse) -> tuple[Ints, Ints, Floats]:
    """A CSR matrix's three arrays, always of the same types, so that a loop over them is compiled only once."""
    return matrix.indptr.astype(np.int32, copy=False), matrix.indices.astype(np.int32, copy=False), matrix.data
