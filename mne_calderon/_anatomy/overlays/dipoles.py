"""Dipoles as an image of their confidence ellipsoids, and as a table. Lengths are in mm."""

import nibabel
import numpy as np
from mne.utils import logger, warn
from nibabel.affines import apply_affine

from ..._adapter.sources.dipoles import Dipoles
from ..._core.runtime.threads import with_progress
from ..._core.sensors.dipole_limits import ELLIPSOID, ONE_AXIS, dipole_axes
from ..folders.subject import Subject
from ..images.reading import open_image
from ..regions.naming import regions_at
from .canvas import Canvas, mni_canvas, scanner_canvas

# The radius of a dipole that has no limits: enough to be seen on every slice beside it.
_BALL = 2.0
# For each of MNE's limits, its column and the factor from SI units.
_LIMIT_COLUMNS = dict(
    long=("limit_long_mm", 1e3),
    trans=("limit_trans_mm", 1e3),
    depth=("limit_depth_mm", 1e3),
    qlong=("limit_qlong_nAm", 1e9),
    qtrans=("limit_qtrans_nAm", 1e9),
    vol=("volume_mm3", 1e9),
)


def _brain_center(subject: Subject) -> np.ndarray:
    """Stand in for the centre that the fit measured depth from, which no Dipole records."""
    to_scanner = subject.frame and subject.frame.to_scanner
    if to_scanner is not None and subject.aseg.is_file():
        header, step = open_image(subject.aseg, "aseg"), 4
        labels = np.asarray(header.image.dataobj)[::step, ::step, ::step]
        if labels.any():
            to_surface = np.linalg.inv(to_scanner) @ header.affine
            return 1e3 * apply_affine(
                to_surface, step * np.argwhere(labels).mean(axis=0)
            )
    return np.zeros(3)


def _draw_ellipsoid(
    canvas: Canvas, center: np.ndarray, deviations: np.ndarray, data: np.ndarray
) -> None:
    """Take the standard deviation along each axis as a column."""
    low, high = canvas.box(center[None], ELLIPSOID * np.linalg.norm(deviations, 2))
    box = tuple(map(slice, low, high))
    to_scores = np.linalg.solve(
        deviations, np.c_[canvas.affine[:3, :3], canvas.affine[:3, 3] - center]
    )
    i, j, k = np.ogrid[box]
    squares = np.zeros(high - low)
    for a, b, c, d in to_scores:
        squares += (a * i + b * j + (c * k + d)) ** 2
    inside = squares <= ELLIPSOID**2
    data[box][inside] = np.maximum(data[box][inside], np.exp(-squares[inside] / 2))


def draw_dipoles(
    dipoles: Dipoles, subject: Subject, canvas: Canvas
) -> nibabel.Nifti1Image:
    """Draw the largest relative likelihood of any dipole, within its 95 % ellipsoid."""
    points, fitted = 1e3 * dipoles.positions, np.flatnonzero(dipoles.fitted)
    limits = 1e3 * np.transpose(
        [dipoles.conf[key] for key in ("long", "trans", "depth")]
    )
    has_limits = np.isfinite(limits).all(axis=1)
    if n_balls := np.count_nonzero(~has_limits[fitted]):
        logger.info(
            f"{n_balls} dipole(s) have no confidence limits, and are drawn as balls with "
            f"a radius of {_BALL:g} mm."
        )
    centers, jacobians = canvas.to_world(points), canvas.jacobians(points)
    outward, data = points - _brain_center(subject), np.zeros(canvas.shape, np.float32)
    for i in with_progress(fitted, len(fitted), "Drawing dipoles"):
        deviations = _BALL / ELLIPSOID * np.eye(3)
        if has_limits[i]:
            axes = dipole_axes(outward[i], dipoles.orientations[i])
            deviations = jacobians[i] @ axes.T * limits[i] / ONE_AXIS
        _draw_ellipsoid(canvas, centers[i], deviations, data)
    covered = canvas.covers(centers[fitted])
    if n_lost := np.count_nonzero(~covered):
        warn(
            f"{n_lost} dipole(s) lie beyond the image's field of view, and are cut off."
        )
    data[tuple(canvas.voxels(centers[fitted[covered]]).T)] = 1
    return canvas.image(data)


def _mni_points(subject: Subject, points: np.ndarray) -> np.ndarray:
    try:
        canvas = mni_canvas(subject)
    except FileNotFoundError as error:
        warn(f"The table's MNI coordinates are n/a. {error}")
        return np.full_like(points, np.nan)
    logger.info(f"The table's MNI coordinates are in {canvas.description}.")
    return canvas.to_world(points)


def _cells(values: np.ndarray, style: str) -> list[str]:
    return [format(value, style) if np.isfinite(value) else "n/a" for value in values]


def tabulate_dipoles(dipoles: Dipoles, subject: Subject) -> str:
    """Return tab-separated text, with a row for each dipole and n/a for what is unknown."""
    points, scanner = 1e3 * dipoles.positions, scanner_canvas(subject)
    turn = scanner.jacobians(np.zeros((1, 3)))[0]

    def three(name: str, vectors: np.ndarray, style: str) -> dict[str, list[str]]:
        known = np.where(dipoles.fitted[:, None], vectors, np.nan)
        return {name.format(x): _cells(part, style) for x, part in zip("xyz", known.T)}

    regions = np.where(dipoles.fitted, regions_at(subject, points), "n/a")
    columns = {
        "time_s": _cells(dipoles.times, ".6f"),
        **three("scanner_{}_mm", scanner.to_world(points), ".2f"),
        **three("mni_{}_mm", _mni_points(subject, points), ".2f"),
        "region": list(regions),
        "moment_nAm": _cells(1e9 * dipoles.amplitudes, ".5g"),
        **three("orientation_{}", dipoles.orientations @ turn.T, ".4f"),
        "gof_percent": _cells(dipoles.gof, ".2f"),
    }
    for key, (name, factor) in _LIMIT_COLUMNS.items():
        columns[name] = _cells(factor * dipoles.conf[key], ".5g")
    return "".join("\t".join(row) + "\n" for row in [columns, *zip(*columns.values())])
