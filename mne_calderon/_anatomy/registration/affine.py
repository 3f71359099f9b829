"""Find the affine map from the atlas into a T1, wherever and however the head lies."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from ..._core.geometry.mesh import unit
from ..._core.runtime.threads import run_tasks
from ..images.contrast import powers
from ..images.voxels import blurred, dilated
from .atlas import FAT, Atlas
from .scan import Scan, mapped

# Each fit mends about 15° and 15 % by itself. The sizes run from a toddler's brain to
# a large adult's, as shares of the atlas, which is larger than most.
_PITCHES, _SIZES = range(-45, 46, 15), (0.8, 0.95)
_ROLLS_AND_YAWS = (0, 0), (20, 0), (-20, 0), (0, 20), (0, -20)
_CANDIDATES, _LONGEST_STEP = 8, 5.0
# Between people, the brain's proportions vary by about this much.
_USUAL_STRAIN = 0.05
# Tukey's biweight ignores what misfits by this many medians, or 4.7 standard deviations.
# A lesion would otherwise push the atlas out through the skull on the far side.
_OUTLIER = 7.0
_STEPS = np.r_[np.eye(3), -np.eye(3)].astype(np.float32)


class AffineFit(NamedTuple):
    """A map from the atlas into the image, and how well the image then explains it.

    Any round thing of the right size explains the outline, so the inside is given too.
    """

    affine: np.ndarray
    correlation: float
    inside: float = 0.0


def _evened(image: Scan) -> Scan:
    """Divide by the level of the tissue nearby, and darken the fat."""
    values = image.values
    level = np.average(values, weights=values)
    tissue = image.holding(values > level / 4).halved()
    total = image.holding(values * (values > level / 4)).halved().smoothed(25)
    nearby = (total.values + 1e-3 * level) / (tissue.smoothed(25).values + 1e-3)
    even = values / total.holding(nearby).at(image.places())
    thick = ndimage.grey_opening(even, 3)
    white = np.quantile(thick[even >= min(0.5, even.max())], 0.9)
    # Over a child's thin skull, the scalp would otherwise pass for brain.
    fat = dilated(even > FAT * white, 1)
    return image.holding(np.minimum(even, white * np.where(fat, 0.4, 1.1), dtype="f4"))


def _starts(image: Scan, atlas: Atlas) -> list[np.ndarray]:
    """For each turn and size, try every shift at once, through Fourier transforms."""
    picture, region = atlas.picture.smoothed(2), atlas.picture.holding(atlas.with_rim)
    middle, half = region.places(region.values).mean(axis=0), round(104 / image.voxel)
    box = Scan(np.zeros((2 * half,) * 3), np.full(3, -half * image.voxel), image.voxel)
    # A brain may reach a little beyond the image, but not around it.
    shape = [fft.next_fast_len(max(n + 6, 2 * half), True) for n in image.values.shape]
    spectra = [fft.rfftn(image.values**power, shape) for power in (1, 2)]
    places = box.places()

    def best_shift(pose: tuple[int, tuple[int, int], float]) -> AffineFit:
        pitch, (roll, yaw), size = pose
        turn = Rotation.from_euler("xyz", [pitch, roll, yaw], degrees=True).as_matrix()
        within = places @ (turn / size).astype(np.float32) + middle
        mask, drawn = region.at(within) > 0.5, picture.at(within)
        drawn = mask * (drawn - drawn[mask].mean()) / drawn[mask].std()
        of_drawn, of_mask = (
            fft.rfftn(part / np.float32(mask.sum()), shape).conj()
            for part in (drawn, mask)
        )
        products, means, squares = (
            fft.irfftn(a * spectra[i], shape)
            for a, i in ((of_drawn, 0), (of_mask, 0), (of_mask, 1))
        )
        scores = products / np.sqrt((squares - means**2).clip(0.01))
        corner = np.array(np.unravel_index(scores.argmax(), shape))
        center = image.origin + image.voxel * ((corner + half) % shape)
        affine = np.eye(4)
        affine[:3] = np.c_[size * turn, center - size * turn @ middle]
        return AffineFit(affine, float(scores.max()))

    fits = run_tasks(best_shift, list(product(_PITCHES, _ROLLS_AND_YAWS, _SIZES)))
    return [
        fit.affine for fit in sorted(fits, key=lambda f: -f.correlation)[:_CANDIDATES]
    ]


def _strain(linear: np.ndarray) -> np.ndarray:
    """Return how far a map is from a rotation with one scale."""
    squares = linear.T @ linear
    return (squares / (np.trace(squares) / 3) - np.eye(3)).ravel() / 2


def _refined(
    affine: np.ndarray,
    image: Scan,
    healthy: Scan,
    points: np.ndarray,
    wanted: np.ndarray,
    hold: float,
) -> AffineFit:
    """Explain the atlas by the image times a smooth gain, by Gauss-Newton steps.

    The other way round would reward shrinking the atlas into flat tissue.
    """
    middle = points.mean(axis=0)
    offsets = np.c_[points - middle, np.ones(len(points))]
    smooth = powers(offsets[:, :3] / 50)
    rows = np.c_[affine[:3, :3], mapped(affine, middle)]
    trust = np.ones(len(points))
    for _ in range(25):
        places = offsets @ rows.T
        values, around = image.at(places), image.at(places[:, None] + _STEPS)
        basis = np.c_[values[:, None] * smooth, offsets[:, 3]]
        trusted = basis.T * trust
        factors = np.linalg.lstsq(trusted @ basis, trusted @ wanted, rcond=None)[0]
        misfit = wanted - basis @ factors
        outlier = _OUTLIER * np.median(abs(misfit)) + 1e-9
        trust = healthy.at(places) * (1 - (misfit / outlier) ** 2).clip(0) ** 2
        slopes = (around[:, :3] - around[:, 3:]) / 2 * (smooth @ factors[:-1])[:, None]
        jacobian = np.c_[(slopes[:, :, None] * offsets[:, None]).reshape(-1, 12), basis]
        strain, of_strain = _strain(rows[:, :3]), np.zeros((9, jacobian.shape[1]))
        for k, nudge in enumerate(1e-5 * np.eye(12).reshape(12, 3, 4)):
            of_strain[:, k] = (_strain((rows + nudge)[:, :3]) - strain) / 1e-5
        trusted, weight = (
            jacobian.T * trust,
            hold * (trust @ misfit**2) / _USUAL_STRAIN**2,
        )
        step = np.linalg.lstsq(
            trusted @ jacobian + weight * of_strain.T @ of_strain,
            trusted @ misfit - weight * of_strain.T @ strain,
            rcond=None,
        )[0][:12].reshape(3, 4)
        # The image's own folds add to the Jacobian, so a plain step falls short.
        move = abs(step * [70, 70, 70, 1]).max()
        rows += step * 2 / max(2 * move / _LONGEST_STEP, 1)
        if move < 0.02:
            break
    affine = np.eye(4)
    affine[:3] = np.c_[rows[:, :3], rows[:, 3] - rows[:, :3] @ middle]
    return AffineFit(affine, float(np.sqrt(max(1 - misfit.var() / wanted.var(), 0))))


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    return float(unit(first - first.mean()) @ unit(second - second.mean()))


def fit_affine(image: Scan, atlas: Atlas, healthy: Scan) -> AffineFit:
    """Register an image with voxels of 2 mm, except where ``healthy`` is 0."""
    image, places = _evened(image), atlas.picture.places(atlas.with_rim)
    places = places[np.random.default_rng(0).permutation(len(places))]

    def stage(
        starts: list[np.ndarray], blur: float, count: int, hold: float
    ) -> AffineFit:
        points, seen = places[:count], image.holding(blurred(image.values, blur / 2))
        wanted = atlas.picture.smoothed(blur).at(points).astype(float)
        fits = run_tasks(
            lambda a: _refined(a, seen, healthy, points, wanted, hold), starts
        )
        deep = atlas.picture.holding(atlas.deep).at(points) > 0.5
        for k, fit in enumerate(fits):
            within = mapped(fit.affine, points)
            used = deep & (healthy.at(within) > 0.5)
            inside = _correlation(wanted[used], seen.at(within[used]))
            fits[k] = fit._replace(inside=inside)
        return max(fits, key=lambda fit: fit.correlation + fit.inside)

    coarse = stage(_starts(image.halved(), atlas), 2.5, 6000, 0.01)
    return stage([coarse.affine], 1.5, 40_000, 0.001)
