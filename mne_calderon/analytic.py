"""Concentric spheres about the origin: the exact solution, and meshes of them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ._core.geometry.mesh import unit as _unit
from ._core.geometry.subdivision import icosphere as _icosphere

__all__ = ["sphere_potential", "sphere_surfaces"]

_ACCURACY = 1e-12
_MAX_TERMS = 20_000


def _check_layers(radii: Any, conductivity: Any) -> tuple[np.ndarray, np.ndarray]:
    radii, conductivity = (np.array(x, float, ndmin=1) for x in (radii, conductivity))
    if radii.ndim != 1 or not (np.diff(radii, prepend=0) > 0).all():
        raise ValueError(f"radii must be positive and increasing, got {radii}")
    if conductivity.shape != radii.shape or not (conductivity > 0).all():
        raise ValueError(
            f"conductivity must have one positive value per radius, got {conductivity}"
        )
    return radii, conductivity


def sphere_surfaces(
    radii: Sequence[float] = (0.087, 0.092, 0.1),
    conductivity: Sequence[float] = (1 / 3, 1 / 240, 1 / 3),
    ico: int = 3,
) -> list[dict[str, Any]]:
    """Mesh concentric spheres as a head model.

    The default radii and conductivities are those of the benchmark in [1]_.

    Parameters
    ----------
    radii : array-like of shape (n_layers,)
        In metres, from the inside out.
    conductivity : array-like of shape (n_layers,)
        Just inside each sphere, in S/m.
    ico : int
        Each sphere gets ``20 * 4**ico`` triangles.

    Returns
    -------
    surfs : list of dict
        From the inside out, for :func:`mne_calderon.make_bem_solution`.

    References
    ----------
    .. [1] Giunzioni V, Ortiz G. JE, Merlini A, Adrian SB, Andriulli FP (2022). On a
       Calderón preconditioner for the symmetric formulation of the
       electroencephalography forward problem without barycentric refinements.
       arXiv:2211.01967.

    Examples
    --------
    >>> import mne_calderon
    >>> surfs = mne_calderon.analytic.sphere_surfaces(ico=2)
    >>> [len(surf["tris"]) for surf in surfs]
    [320, 320, 320]
    """
    sphere = _icosphere(ico)
    return [
        dict(
            rr=radius * sphere.vertices,
            tris=sphere.triangles.copy(),
            sigma=float(sigma),
        )
        for radius, sigma in zip(*_check_layers(radii, conductivity))
    ]


def _radial_terms(
    radii: np.ndarray, conductivity: np.ndarray, r: np.ndarray, n: np.ndarray
) -> np.ndarray:
    """Return each order's response at radii r to the field (radii[0] / r)**(n + 1).

    In the innermost sphere, that field itself is left out.
    """
    # Inwards: the ratio of the growing to the decaying part at each outer boundary.
    ratios = [(n + 1) / n]
    shrink = (radii[:-1, None] / radii[1:, None]) ** (2 * n + 1)
    for k in range(len(radii) - 2, -1, -1):
        inner = ratios[0] * shrink[k]
        slope = (
            conductivity[k + 1] / conductivity[k] * (n * inner - n - 1) / (inner + 1)
        )
        ratios.insert(0, (slope + n + 1) / (n - slope))
    layers = np.minimum(np.searchsorted(radii, r), len(radii) - 1)
    terms = ratios[0] * (np.minimum(r, radii[0])[:, None] / radii[0]) ** n
    at_boundary = 1 + ratios[0]
    for k in range(1, len(radii)):
        here = r[layers == k, None]
        amplitude = at_boundary / (1 + ratios[k] * shrink[k - 1])
        growing = ratios[k] * (here / radii[k]) ** (2 * n + 1)
        terms[layers == k] = (
            amplitude * (radii[k - 1] / here) ** (n + 1) * (1 + growing)
        )
        at_boundary = amplitude * (radii[k - 1] / radii[k]) ** (n + 1) * (1 + ratios[k])
    return terms


def sphere_potential(
    points: np.ndarray,
    sources: np.ndarray,
    radii: Sequence[float] = (0.087, 0.092, 0.1),
    conductivity: Sequence[float] = (1 / 3, 1 / 240, 1 / 3),
) -> np.ndarray:
    """Compute the exact potential of dipoles in concentric spheres.

    This sums the Legendre series [1]_, for isotropic layers and dipoles in the innermost.

    Parameters
    ----------
    points : array-like of shape (n_points, 3)
        Where to read the potential, in metres: in any layer or on the surface.
        Points outside are projected onto the surface.
    sources : array-like of shape (n_sources, 3)
        The dipoles' positions, in metres.
    radii : array-like of shape (n_layers,)
        In metres, from the inside out.
    conductivity : array-like of shape (n_layers,)
        Just inside each sphere, in S/m.

    Returns
    -------
    gain : ndarray of shape (n_points, n_sources, 3)
        In V/(A·m) for dipoles along x, y and z, relative to the surface's mean.

    References
    ----------
    .. [1] de Munck JC (1988). The potential distribution in a layered anisotropic
       spheroidal volume conductor. Journal of Applied Physics 64(2):464-470.

    Examples
    --------
    The potential at the vertex, of a radial dipole of 10 nA·m that is 30 mm below it:

    >>> import mne_calderon
    >>> gain = mne_calderon.analytic.sphere_potential([[0, 0, 0.1]], [[0, 0, 0.07]])
    >>> print(f"{1e6 * gain[0, 0] @ [0, 0, 10e-9]:.2f} µV")
    1.52 µV
    """
    shells, sigmas = _check_layers(radii, conductivity)
    points, sources = (np.array(x, float, ndmin=2) for x in (points, sources))
    r = np.minimum(np.linalg.norm(points, axis=1), shells[-1])
    depth = np.linalg.norm(sources, axis=1) / shells[0]
    if not (depth < 1).all():
        raise ValueError(
            f"sources must lie inside the innermost sphere, of {shells[0]} m"
        )
    decay = depth.max() * (np.minimum(r, shells[0]) / np.maximum(r, shells[0])).max()
    n_terms = 10 + int(np.log(_ACCURACY) / np.log(max(decay, 0.1)) * 1.3)
    if n_terms > _MAX_TERMS:
        raise ValueError(
            "sources and points are both too close to the innermost sphere for the series "
            f"to converge in {_MAX_TERMS:,} terms. Move either away from it."
        )
    terms = _radial_terms(shells, sigmas, r, np.arange(1, n_terms + 1))

    to_point, to_source = _unit(points), _unit(sources)
    cosine = to_point @ to_source.T
    previous, legendre, slope = np.ones_like(cosine), cosine, np.ones_like(cosine)
    radial, tangential = np.zeros((2, *cosine.shape))
    for n in range(1, n_terms + 1):
        weight = np.outer(terms[:, n - 1], depth ** (n - 1))
        radial += weight * (n * legendre - cosine * slope)
        tangential += weight * slope
        slope = (n + 1) * legendre + cosine * slope
        previous, legendre = (
            legendre,
            ((2 * n + 1) * cosine * legendre - n * previous) / (n + 1),
        )
    gain = radial[..., None] * to_source + tangential[..., None] * to_point[:, None]
    gain /= shells[0] ** 2
    inside = r <= shells[0]
    offsets = (r[:, None] * to_point)[inside, None] - sources
    gain[inside] += offsets / np.linalg.norm(offsets, axis=2, keepdims=True) ** 3
    return gain / (4 * np.pi * sigmas[0])
