"""Paths along the middle of a region of grid cells.

A region's skeleton is what is left when it is thinned to a width of one cell. Here it is a
(count, 2) array of rows and columns, and a graph in which cells that touch are joined.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial import cKDTree
from skimage.morphology import skeletonize

NEIGHBOUR_DISTANCE = 1.5  # cells: enough for a diagonal neighbour, and for nothing further
NO_PREDECESSOR = -9999  # SciPy's mark for a node that no path leads to


def skeleton_cells(region: np.ndarray) -> np.ndarray:
    """Return the skeleton of a boolean mask."""
    return np.argwhere(skeletonize(np.pad(region, 1))) - 1


def _edges(cells: np.ndarray) -> np.ndarray:
    """Return the indices of each pair of cells that touch, as (2, pairs)."""
    return cKDTree(cells).query_pairs(NEIGHBOUR_DISTANCE, output_type="ndarray").T


def far_ends(cells: np.ndarray) -> np.ndarray:
    """Return the two cells at the ends of a skeleton that has no loop, as (2, 2).

    The furthest cell from any cell is one end, and the furthest from that end is the other.
    """
    first, second = _edges(cells)
    graph = sparse.csr_matrix((np.ones(len(first)), (first, second)), (len(cells), len(cells)))

    def furthest_from(start: int) -> int:
        distances = dijkstra(graph, directed=False, indices=start)
        return int(np.nan_to_num(distances, posinf=0).argmax())

    one_end = furthest_from(0)
    return cells[[one_end, furthest_from(one_end)]]


def cheapest_cycle(cells: np.ndarray, cost: np.ndarray, centre: tuple[int, int]) -> np.ndarray:
    """Return the indices of the cells on the cheapest closed walk round `centre`, in order.

    `cost` is each cell's cost per unit of length, and `centre` is a row and a column.

    The graph has two copies of the cells, and an edge that crosses a ray from the centre leads to
    the other copy. So a path from a cell to its own copy must go round the centre.
    """
    first, second = _edges(cells)
    count = len(cells)
    right_of_ray = cells[:, 1] > centre[1]
    level_with_ray = cells[:, 0] <= centre[0]
    changes_side = right_of_ray[first] != right_of_ray[second]
    crosses_ray = changes_side & level_with_ray[first] & level_with_ray[second]

    lengths = np.hypot(*(cells[first] - cells[second]).T)
    weights = lengths * (cost[first] + cost[second])
    sources = np.append(first, first + count)
    targets = np.append(second + count * crosses_ray, second + count * ~crosses_ray)
    graph = sparse.csr_matrix((np.tile(weights, 2), (sources, targets)), (2 * count, 2 * count))

    def walk_from(start: int) -> np.ndarray:
        _, predecessors = dijkstra(graph, directed=False, indices=start, return_predecessors=True)
        walk = [start + count]
        while predecessors[walk[-1]] not in (start, NO_PREDECESSOR):
            walk.append(predecessors[walk[-1]])
        return np.array(walk) % count

    on_ray = first[crosses_ray]
    nearest_to_centre = int(on_ray[cells[on_ray, 0].argmax()])
    # That start may be up a side branch. The cell half way round from it is not.
    first_walk = walk_from(nearest_to_centre)
    return walk_from(first_walk[len(first_walk) // 2])
