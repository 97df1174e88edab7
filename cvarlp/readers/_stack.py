"""One interface to arrays that are dense, sparse, or lists of matrices."""

from typing import Any

import numpy as np

from cvarlp.model._table import check_size
from cvarlp.support._errors import ModelError
from cvarlp.support._types import Floats, Ints


class Stack:
    """An array of up to three axes, held as its matrices, each dense or sparse. `masked` fills any mask."""

    def __init__(self, name: str, array: Any, masked: float) -> None:
        from scipy.sparse import issparse

        listed = isinstance(array, list | tuple) or (isinstance(array, np.ndarray) and array.dtype == object)
        try:
            if listed and any(issparse(part) or np.ndim(part) == 2 for part in array):
                self._blocks: list[Any] = [part if issparse(part) else _dense(part, masked) for part in array]
                self.shape: tuple[int, ...] = (len(array), *self._blocks[0].shape)
            else:
                whole = array if issparse(array) else _dense(array, masked, float if listed else None)
                self.shape = whole.shape
                self._blocks = [whole] if whole.ndim < 3 else [whole[i] for i in range(whole.shape[0])]
        except (TypeError, ValueError, NotImplementedError):
            raise ModelError(f"{name} is not an array of numbers, or a list of matrices of one shape") from None
        if not 1 <= len(self.shape) <= 3 or 0 in self.shape:
            raise ModelError(f"{name} has shape {self.shape}; it needs one to three axes, none empty")
        for i, block in enumerate(self._blocks):
            if block.shape != self._blocks[0].shape or block.dtype.kind not in "biuf":
                raise ModelError(f"{name}[{i}] is not a matrix of real numbers with shape {self._blocks[0].shape}")

    def entries(self) -> tuple[Ints, Ints, Ints, Floats]:
        """The block, row, column and value of all that is not zero, in the order of the blocks."""
        from scipy.sparse import coo_array

        if len(self.shape) == 1:
            raise ModelError(
                f"P has shape {self.shape}; it needs three axes, or two for a chain or for state-action pairs"
            )
        dense = [isinstance(b, np.ndarray) for b in self._blocks]
        check_size(sum(int(np.count_nonzero(b)) if d else b.nnz for b, d in zip(self._blocks, dense, strict=True)))
        check_size(max(self.shape))
        parts = []
        for i, block in enumerate(self._blocks):
            if dense[i]:
                row, column = np.nonzero(block)
                values = block[row, column]
            else:
                matrix = coo_array(block)
                row, column, values = (x[matrix.data != 0] for x in (matrix.row, matrix.col, matrix.data))
            parts.append((np.full(len(row), i), row, column, values))
        which, row, column, values = (np.concatenate(column) for column in zip(*parts, strict=True))
        return which, row.astype(np.int64), column.astype(np.int64), values.astype(float)

    def at(self, *index: Ints) -> Floats:
        """The entries at some positions, given as one array of indices for each axis."""
        from scipy.sparse import csr_array

        which = index[0] if len(index) == 3 else np.zeros_like(index[0])
        if (which[1:] < which[:-1]).any():
            order = np.argsort(which)
            return self.at(*(axis[order] for axis in index))[np.argsort(order)]
        bounds, values = np.searchsorted(which, np.arange(len(self._blocks) + 1)), np.empty(len(which))
        for block, a, b in zip(self._blocks, bounds, bounds[1:], strict=False):
            if a < b:
                source = block if isinstance(block, np.ndarray) else csr_array(block)
                found = source[tuple(axis[a:b] for axis in index[-2:])]
                values[a:b] = found if isinstance(found, np.ndarray) else found.toarray()
        return values


def _dense(array: Any, masked: float, kind: Any = None) -> Floats:
    if isinstance(array, list | tuple) and any(isinstance(part, np.ma.MaskedArray) for part in array):
        array = np.ma.array(array)
    return array.astype(float).filled(masked) if np.ma.is_masked(array) else np.asarray(array, kind)
