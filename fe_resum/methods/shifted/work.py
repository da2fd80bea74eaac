"""What the method costs beside its sparse solves and factorisations, from counts and sizes."""

# In nanoseconds on a typical core.
_CALL = 2500.0  # a NumPy call on small arrays, with the Python around it
_STREAMED = 0.5  # an entry of a long vector that is read once
_DENSE = 0.08  # a multiplication and addition in a product of dense matrices


class Work:
    """A running total in nanoseconds, the same on all ranks.

    Args:
        entries: The mean over the ranks of the entries of the unknown.
    """

    def __init__(self, entries: float) -> None:
        self.total, self._entries = 0.0, entries

    def add(
        self, *, calls: float = 0, vectors: float = 0, blocked: float = 0, dense: float = 0
    ) -> None:
        """Counts some operations.

        Args:
            calls: To NumPy, on small arrays.
            vectors: Passes over a vector as long as the unknown.
            blocked: Such passes within a product of matrices, which reuses the cache.
            dense: Multiplications in products of small matrices.
        """
        self.total += _CALL * calls + _DENSE * dense
        self.total += self._entries * (_STREAMED * vectors + 2 * _DENSE * blocked)
