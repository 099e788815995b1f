"""A connectome's parcels, and the edges between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Network:
    """The geometry of a connectome, as a ``Grid`` is that of a volume. Each feature is an edge.

    Attributes
    ----------
    parcels : sequence of str
        The parcels' names.
    ends : ndarray of shape (2, n_features)
        The indices of the two parcels that each edge joins.
    """

    parcels: Sequence[str]
    ends: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of the values ``(n_features,)`` over each parcel's edges."""
        return self._incidence @ values

    @cached_property
    def _incidence(self) -> Any:
        """Return the sparse matrix ``(n_parcels, n_features)`` that is 1 at each edge's ends."""
        from scipy.sparse import csr_array

        n_edges = self.ends.shape[1]
        edges = np.tile(np.arange(n_edges), 2)
        parcels = self.ends.ravel()
        return csr_array((np.ones(len(edges)), (parcels, edges)), (len(self.parcels), n_edges))

    @cached_property
    def degrees(self) -> np.ndarray:
        """Return the number of edges that each parcel has, as ``(n_parcels,)``."""
        return self.sums(np.ones(self.ends.shape[1]))

    def square(self, values: np.ndarray, elsewhere: float = np.nan) -> np.ndarray:
        """Return the edges' values as a symmetric matrix ``(n_parcels, n_parcels)``.

        ``elsewhere`` fills the cells that are no feature, such as the diagonal.
        """
        n_parcels = len(self.parcels)
        matrix = np.full((n_parcels, n_parcels), elsewhere, np.result_type(values, elsewhere))
        first, second = self.ends
        matrix[first, second] = values
        matrix[second, first] = values
        return matrix
