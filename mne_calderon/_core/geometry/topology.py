"""How triangles connect: welding, orientation, patches and borders."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra, minimum_spanning_tree
from scipy.spatial import KDTree

from .mesh import Mesh

# Vertices closer than this, in metres, are one.
_WELD = 1e-8
#: A triangle of lower quality has, in effect, no area.
DEGENERATE = 1e-4


def label_groups(n_items: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the groups that the links (first, second) join."""
    links = np.ones(len(first), bool), (first, second)
    return connected_components(
        sparse.coo_array(links, (n_items,) * 2), directed=False
    )[1]


def renumbered(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct whole numbers in order, and each key's rank, without sorting."""
    is_used = np.zeros(keys.max(initial=0) + 1, bool)
    is_used[keys] = True
    used, ranks = np.flatnonzero(is_used), np.empty(len(is_used), np.int32)
    ranks[used] = np.arange(len(used))
    return used, ranks[keys].astype(np.int64)


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those in order, and each row's rank. ``np.unique`` takes several times as long."""
    order = np.lexsort(rows.T[::-1])
    ordered, ranks = rows[order], np.empty(len(rows), np.int64)
    is_new = np.ones(len(rows), bool)
    is_new[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    ranks[order] = np.cumsum(is_new) - 1
    return ordered[is_new], ranks


def split_by_label(items: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """Collect the items of each label."""
    order = np.argsort(labels, kind="stable")
    groups = np.split(items[order], np.flatnonzero(np.diff(labels[order])) + 1)
    return groups if len(items) else []


def touching_groups(mesh: Mesh, triangles: np.ndarray) -> list[np.ndarray]:
    """Group triangles that share vertices."""
    a, b, c = mesh.triangles[triangles].T
    labels = label_groups(mesh.n_vertices, np.r_[a, a], np.r_[b, c])
    return split_by_label(triangles, labels[a])


def drop_unused(vertices: np.ndarray, triangles: np.ndarray) -> Mesh:
    """Keep the vertices that triangles use, in their order."""
    used, ranks = renumbered(triangles)
    return Mesh(vertices[used], ranks.reshape(-1, 3))


def turned(triangles: np.ndarray, which: np.ndarray) -> np.ndarray:
    """Reverse the winding of the marked triangles."""
    return np.where(which[:, None], triangles[:, ::-1], triangles)


def weld(mesh: Mesh, within: float = _WELD) -> Mesh:
    """Merge coincident vertices into the first of them."""
    points, copy_of = distinct_rows(mesh.vertices)
    close = KDTree(points).query_pairs(within, output_type="ndarray")
    labels = label_groups(len(points), *close.T)[copy_of]
    first = np.unique(labels, return_index=True)[1]
    return drop_unused(mesh.vertices, first[labels][mesh.triangles])


def edge_counts(mesh: Mesh) -> np.ndarray:
    """Count the triangles on each side of each triangle."""
    return np.bincount(mesh.side_edges.ravel())[mesh.side_edges]


def hinges(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Pair up the sides, numbered 3t + k, on edges with exactly two triangles."""
    sides = np.flatnonzero(edge_counts(mesh) == 2)
    sides = sides[np.argsort(mesh.side_edges.ravel()[sides], kind="stable")]
    return sides[::2], sides[1::2]


def side_ends(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Return the vertex at which each side starts, and that at which it ends."""
    return mesh.triangles[:, [1, 2, 0]].ravel(), mesh.triangles[:, [2, 0, 1]].ravel()


def patch_labels(mesh: Mesh) -> np.ndarray:
    """Label the sets of triangles that hinges connect."""
    first, second = hinges(mesh)
    return label_groups(mesh.n_triangles, first // 3, second // 3)


def miswound_hinges(mesh: Mesh) -> np.ndarray:
    """Tell at which hinges both triangles run the same way."""
    first, second = hinges(mesh)
    starts = side_ends(mesh)[0]
    return starts[first] == starts[second]


def orient(mesh: Mesh) -> Mesh:
    """Wind all triangles alike, with their normals outwards."""
    n, (first, second) = mesh.n_triangles, hinges(mesh)
    # Link each face of a triangle to the face of its neighbour that continues it.
    front = second // 3 + n * miswound_hinges(mesh)
    links = np.r_[first // 3, first // 3 + n], np.r_[front, (front + n) % (2 * n)]
    faces = label_groups(2 * n, *links).reshape(2, n)
    signs, patches = np.where(faces[0] > faces[1], -1, 1), faces.min(axis=0)
    heights = ((mesh.centroids - mesh.vertices.mean(axis=0)) * mesh.normals).sum(axis=1)
    volumes = np.bincount(patches, signs * heights * mesh.areas)
    flipped = (signs < 0) != (volumes[patches] < 0)
    return Mesh(mesh.vertices, turned(mesh.triangles, flipped))


def collapsed_triangles(mesh: Mesh) -> np.ndarray:
    """Tell which triangles name a vertex twice."""
    return (mesh.triangles == np.roll(mesh.triangles, 1, axis=1)).any(axis=1)


def stray_triangles(mesh: Mesh) -> np.ndarray:
    """Tell which triangles are collapsed, repeated, or part of a small loose flap."""
    stray = np.ones(mesh.n_triangles, bool)
    stray[np.unique(np.sort(mesh.triangles, axis=1), axis=0, return_index=True)[1]] = (
        False
    )
    stray |= collapsed_triangles(mesh)
    if stray.all():
        return stray
    rest = Mesh(mesh.vertices, mesh.triangles[~stray])
    patches = patch_labels(rest)
    is_open = np.bincount(patches, (edge_counts(rest) == 1).any(axis=1)) > 0
    sizes = np.bincount(patches)
    stray[~stray] = (is_open & (sizes < 0.1 * sizes.max()))[patches]
    return stray


def borders(mesh: Mesh) -> list[np.ndarray]:
    """Return the sides around each hole, as rows of (start, end) vertices."""
    sides = np.column_stack(side_ends(mesh))[edge_counts(mesh).ravel() == 1]
    return split_by_label(sides, label_groups(mesh.n_vertices, *sides.T)[sides[:, 0]])


def rim_of(border: np.ndarray) -> list[int]:
    """Order a border's vertices as a patch over it must run; none unless it is one loop."""
    following = dict(border[:, ::-1].tolist())
    if not len(following) == len(set(following.values())) == len(border):
        return []
    loop = [int(border[0, 1])]
    while len(loop) < len(border):
        loop.append(following[loop[-1]])
    return loop


def label_fans(mesh: Mesh, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label the corners, numbered 3t + k, that some hinges of an oriented mesh join."""
    after, before = (lambda s, k=k: s - s % 3 + (s + k) % 3 for k in (1, 2))
    links = np.r_[after(first), before(first)], np.r_[before(second), after(second)]
    return label_groups(3 * mesh.n_triangles, *links)


def pinched_vertices(mesh: Mesh) -> np.ndarray:
    """List the vertices of a closed, oriented mesh where separate fans meet."""
    fans = label_fans(mesh, *hinges(mesh))
    hubs = mesh.triangles.ravel()[np.unique(fans, return_index=True)[1]]
    return np.flatnonzero(np.bincount(hubs) > 1)


def handles(mesh: Mesh) -> list[np.ndarray]:
    """Return the vertices of a short loop around a handle, if a closed mesh has one."""
    if mesh.n_vertices - len(mesh.edges) + mesh.n_triangles == 2:
        return []
    first, second = hinges(mesh)  # in the order of the edges
    start, end = mesh.edges.T
    lengths = np.linalg.norm(mesh.vertices[start] - mesh.vertices[end], axis=1)
    graph = sparse.csr_matrix((lengths, (start, end)), (mesh.n_vertices,) * 2)
    best, root = np.arange(mesh.n_vertices), 0
    for _ in range(3):  # each round starts on the loop of the one before
        reach, previous = dijkstra(graph, False, root, return_predecessors=True)
        # Edges in neither this tree nor a spanning tree of the faces close the loops.
        spare = np.flatnonzero((previous[start] != end) & (previous[end] != start))
        spare = spare[np.argsort(-(reach[start] + reach[end] + lengths)[spare])]
        ranks = np.arange(1, len(spare) + 1), (first[spare] // 3, second[spare] // 3)
        cotree = minimum_spanning_tree(
            sparse.csr_matrix(ranks, (mesh.n_triangles,) * 2)
        )
        for edge in np.delete(spare, cotree.data.astype(int) - 1):
            paths = [[start[edge]], [end[edge]]]
            for path in paths:
                while path[-1] != root:
                    path.append(previous[path[-1]])
            loop = np.setxor1d(paths[0], paths[1])
            best = min(best, loop, key=len)
        root = best[0]
    return [best]
