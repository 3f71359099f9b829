"""Find the affine map from the atlas into a T1, wherever and however the head lies."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.spatial.transform import Rotation

from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import run_tasks
from ..images.contrast import powers
from ..images.voxels import dilated, opened
from .atlas import FAT, LEVELS, Atlas
from .scan import Scan, mapped

# Each fit mends about 15° and 15 % by itself. The sizes run from a toddler's brain to
# a large adult's, as shares of the atlas, which is larger than most.
_PITCHES, _SIZES = range(-45, 46, 15), (0.8, 0.95)
_ROLLS_AND_YAWS = (0, 0), (20, 0), (-20, 0), (0, 20), (0, -20)
_CANDIDATES, _LONGEST_STEP = 8, 5.0
# The skin looks like the edge of a brain, and lies 10 to 20 % farther from the centre.
# A fit that has settled on it is freed by starting again at these shares of its size.
_RESTART_SIZES = 1.0, 0.93, 0.86
# Between people, the brain's proportions vary by about this much (a guess).
_USUAL_STRAIN = 0.05
# Tukey's biweight ignores what misfits by this many medians, or 4.7 standard deviations.
# A lesion would otherwise push the atlas out through the skull on the far side.
_OUTLIER = 7.0
# Ventricles are wider than twice the first, which sulci are not. Their blurred walls reach
# as far as the second.
_VENTRICLE, _VENTRICLE_WALL = 3.0, 4.0
_STEPS = np.r_[np.eye(3), -np.eye(3)].astype(np.float32)


class AffineFit(NamedTuple):
    """A map from the atlas into the image, and how well the two then correlate.

    Any round thing of the right size explains the outline, so the correlation deep
    ``inside`` the brain is given too. Both leave out the ventricles and any lesion.
    """

    affine: np.ndarray
    correlation: float
    inside: float = 0.0


class _Target(NamedTuple):
    """An image, and masks of what lies outside any lesion and of wide, dark spaces."""

    image: Scan
    healthy: Scan
    fluid: Scan


class _Samples(NamedTuple):
    """Points of the atlas, its brightness there, and which lie ``deep`` or in its ``core``."""

    points: np.ndarray
    levels: np.ndarray
    deep: np.ndarray
    core: np.ndarray


def _without_peaks(values: np.ndarray) -> np.ndarray:
    """Cut off what is narrower than three voxels, as a grey opening does."""
    for pick, axis in product((np.minimum, np.maximum), range(3)):
        given = np.moveaxis(values, axis, 0)
        lines = given.copy("K")
        pick(lines[1:], given[:-1], out=lines[1:])
        pick(lines[:-1], given[1:], out=lines[:-1])
        values = np.moveaxis(lines, 0, axis)
    return values


def _roughly_corrected(image: Scan) -> Scan:
    """Correct the bias by the mean of the tissue nearby, and bring white matter to 1."""
    values = image.values
    level = np.average(values, weights=values)
    tissue = image.holding(values > level / 4).halved()
    total = image.holding(values * (values > level / 4)).halved().smoothed(25)
    nearby = (total.values + 1e-3 * level) / (tissue.smoothed(25).values + 1e-3)
    corrected = values / total.holding(nearby).at(image.places())
    thick = _without_peaks(corrected)
    white = np.quantile(thick[corrected >= min(0.5, corrected.max())], 0.9)
    corrected /= max(white, 1e-9)
    # Fat is darkened. Over a child's thin skull, the scalp would otherwise pass for brain.
    fat = dilated(corrected > FAT, 1)
    return image.holding(np.minimum(corrected, np.where(fat, 0.4, 1.1), dtype="f4"))


def _starts(image: Scan, atlas: Atlas) -> list[np.ndarray]:
    """For each turn and size, try every shift at once, through Fourier transforms."""
    picture, region = atlas.picture.smoothed(2), atlas.picture.holding(atlas.with_rim)
    half = round(104 / image.voxel)
    box = Scan(np.zeros((2 * half,) * 3), np.full(3, -half * image.voxel), image.voxel)
    # A brain may reach a little beyond the image, but not around it.
    shape = [fft.next_fast_len(max(n + 6, 2 * half), True) for n in image.values.shape]
    spectra = [fft.rfftn(image.values**power, shape) for power in (1, 2)]
    centroid = atlas.centroid
    reach = np.linalg.norm(region.places(region.values) - centroid, axis=1).max()
    near = np.linalg.norm(box.places(), axis=-1) < max(_SIZES) * (reach + region.voxel)
    places = box.places(near)

    def best_shift(pose: tuple[int, tuple[int, int], float]) -> AffineFit:
        pitch, (roll, yaw), size = pose
        turn = Rotation.from_euler("xyz", [pitch, roll, yaw], degrees=True).as_matrix()
        within = places @ (turn / size).astype(np.float32) + centroid
        mask, drawn = np.zeros((2, *near.shape), np.float32)
        mask[near] = inside = region.at(within) > 0.5
        levels = picture.at(within[inside])
        drawn[mask > 0] = (levels - levels.mean()) / levels.std()
        of_drawn, of_mask = (
            fft.rfftn(part / np.float32(mask.sum()), shape).conj()
            for part in (drawn, mask)
        )
        products = fft.irfftn(of_drawn * spectra[0], shape)
        means = fft.irfftn(of_mask * spectra[0], shape)
        squares = fft.irfftn(of_mask * spectra[1], shape)
        scores = products / np.sqrt((squares - means**2).clip(0.01))
        corner = np.array(np.unravel_index(scores.argmax(), shape))
        center = image.origin + image.voxel * ((corner + half) % shape)
        affine = np.eye(4)
        affine[:3] = np.c_[size * turn, center - size * turn @ centroid]
        return AffineFit(affine, float(scores.max()))

    fits = run_tasks(best_shift, list(product(_PITCHES, _ROLLS_AND_YAWS, _SIZES)))
    fits.sort(key=lambda fit: -fit.correlation)
    return [fit.affine for fit in fits[:_CANDIDATES]]


def _shrunk(affine: np.ndarray, size: float, atlas: Atlas) -> np.ndarray:
    about_centroid = np.diag([size, size, size, 1])
    about_centroid[:3, 3] = (1 - size) * atlas.centroid
    return affine @ about_centroid


def _strain(linear: np.ndarray) -> np.ndarray:
    """Return how far a map is from a rotation with one scale."""
    squares = linear.T @ linear
    return (squares / (np.trace(squares) / 3) - np.eye(3)).ravel() / 2


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    if len(first) < 2:
        return 0.0
    return float(unit(first - first.mean()) @ unit(second - second.mean()))


def _refined(
    affine: np.ndarray, target: _Target, samples: _Samples, stiffness: float
) -> AffineFit:
    """Explain the atlas by the image times a smooth gain, by Gauss-Newton steps.

    The other way round would reward shrinking the atlas into flat tissue. The ventricles
    take no part, since they grow tenfold with age and disease, and would inflate the fit.
    """
    image, wanted = target.image, samples.levels
    centroid = samples.points.mean(axis=0)
    offsets = np.c_[samples.points - centroid, np.ones(len(wanted))]
    smooth = powers(offsets[:, :3] / 50)
    rows = np.c_[affine[:3, :3], mapped(affine, centroid)]
    inlying = np.ones(len(wanted))
    # The image's own folds add to the Jacobian, so a plain step mostly falls short.
    stretch, last_moves = 2.0, np.zeros(12)
    for _ in range(25):
        places = offsets @ rows.T
        used = target.healthy.at(places) * (1 - samples.core * target.fluid.at(places))
        values, around = image.at(places), image.at(places[:, None] + _STEPS)
        basis = np.c_[values[:, None] * smooth, offsets[:, 3]]
        weighted = basis.T * (used * inlying)
        factors = np.linalg.lstsq(weighted @ basis, weighted @ wanted, rcond=None)[0]
        misfit = wanted - basis @ factors
        outlier = _OUTLIER * np.median(abs(misfit)) + 1e-9
        inlying = (1 - (misfit / outlier) ** 2).clip(0) ** 2
        slopes = (around[:, :3] - around[:, 3:]) / 2 * (smooth @ factors[:-1])[:, None]
        jacobian = np.c_[(slopes[:, :, None] * offsets[:, None]).reshape(-1, 12), basis]
        strain, of_strain = _strain(rows[:, :3]), np.zeros((9, jacobian.shape[1]))
        for k, nudge in enumerate(1e-5 * np.eye(12).reshape(12, 3, 4)):
            of_strain[:, k] = (_strain((rows + nudge)[:, :3]) - strain) / 1e-5
        weighted = jacobian.T * (used * inlying)
        penalty = stiffness * (used * inlying @ misfit**2) / _USUAL_STRAIN**2
        step = np.linalg.lstsq(
            weighted @ jacobian + penalty * of_strain.T @ of_strain,
            weighted @ misfit - penalty * of_strain.T @ strain,
            rcond=None,
        )[0][:12].reshape(3, 4)
        moves = (step * [70, 70, 70, 1]).ravel()
        if moves @ last_moves < -0.5 * last_moves @ last_moves:  # it overshot
            stretch /= 2
        move, last_moves = abs(moves).max(), moves
        rows += step * min(stretch, _LONGEST_STEP / max(move, 1e-9))
        if move < 0.02:
            break
    affine = np.eye(4)
    affine[:3] = np.c_[rows[:, :3], rows[:, 3] - rows[:, :3] @ centroid]
    everywhere, deep = used > 0.5, (used > 0.5) & samples.deep
    return AffineFit(
        affine,
        _correlation(wanted[everywhere], (wanted - misfit)[everywhere]),
        _correlation(wanted[deep], values[deep]),
    )


def fit_affine(image: Scan, atlas: Atlas, healthy: Scan) -> AffineFit:
    """Register an image with voxels of 2 mm, except where ``healthy`` is 0."""
    image, picture = _roughly_corrected(image), atlas.picture
    dark = opened(image.values < LEVELS[1], _VENTRICLE / image.voxel)
    fluid = image.holding(dilated(dark, _VENTRICLE_WALL / image.voxel))
    places = np.random.default_rng(0).permutation(picture.places(atlas.with_rim))

    def best_of(
        starts: list[np.ndarray], blur: float, count: int, stiffness: float
    ) -> AffineFit:
        points, target = places[:count], _Target(image.smoothed(blur), healthy, fluid)
        samples = _Samples(
            points,
            picture.smoothed(blur).at(points).astype(float),
            picture.holding(atlas.deep).at(points) > 0.5,
            picture.holding(atlas.core).at(points) > 0.5,
        )
        fits = run_tasks(lambda a: _refined(a, target, samples, stiffness), starts)
        return max(fits, key=lambda fit: fit.correlation + fit.inside)

    fit = best_of(_starts(image.halved(), atlas), 2.5, 6000, 0.01)
    restarts = [_shrunk(fit.affine, size, atlas) for size in _RESTART_SIZES]
    fit = best_of(restarts, 1.5, 8000, 0.001)
    return best_of([fit.affine], 1.5, 30_000, 0.001)
