"""The exact minimum of a sum of costs on true-or-false nodes and on pairs of them."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

# Arrays (i, j, c), which broadcast: it costs c if node i is true and node j is false.
Links = tuple[np.ndarray, np.ndarray, np.ndarray]
# SciPy's flow is in 32-bit integers, so costs are kept to three decimals, and capped.
_SCALE, _GREATEST_COST = 1000, 1e5


def minimum_cut(cost_of_true: np.ndarray, links: list[Links]) -> np.ndarray:
    """Return the (n,) truth values of least total cost. No link's cost may be negative."""
    nodes = np.arange(len(cost_of_true))
    source, sink = len(nodes), len(nodes) + 1
    terminals = [(np.array(source), nodes, -cost_of_true), (nodes, np.array(sink), cost_of_true)]
    rows = [np.reshape(np.broadcast_arrays(*link), (3, -1)) for link in (*links, *terminals)]
    start, end, cost = np.hstack(rows)
    capacity = np.round(np.clip(cost, 0, _GREATEST_COST) * _SCALE).astype(np.int32)
    ends = (start.astype(np.int32), end.astype(np.int32))
    graph = sparse.csr_array((capacity, ends), shape=(sink + 1, sink + 1))
    spare = graph - csgraph.maximum_flow(graph, source, sink).flow
    truth = np.zeros(sink + 1, bool)
    truth[csgraph.breadth_first_order(spare > 0, source, return_predecessors=False)] = True
    return truth[:source]
