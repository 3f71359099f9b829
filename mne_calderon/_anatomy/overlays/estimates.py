"""A source estimate as an image. Lengths are in mm."""

from typing import Any, NamedTuple

import mne
import nibabel
import numpy as np
from mne.io.constants import FIFF
from mne.utils import logger, warn
from nibabel.affines import apply_affine
from scipy import sparse
from scipy.spatial import KDTree

from ..._adapter.base.private_mne import ensure_src
from ..._core.geometry.frame import SAME_PLACE, shift_between
from ..._core.runtime.limits import require_memory
from ..._core.runtime.threads import run_tasks
from ..folders.folder import TEMPLATE, read_surface
from ..folders.subject import Subject
from .canvas import Canvas

_SURFACE = mne.SourceEstimate, mne.VectorSourceEstimate
_VOLUME = mne.VolSourceEstimate, mne.VolVectorSourceEstimate
ESTIMATES = (
    *_SURFACE,
    *_VOLUME,
    mne.MixedSourceEstimate,
    mne.MixedVectorSourceEstimate,
)
# A source is drawn at least as far as the cortex is thick. Sources that lie farther apart
# than those of ico-3 are separate points, and are drawn no farther than that.
_LEAST_REACH, _WIDEST_SPACING = 3.0, 15.0
# The middle of a grid's cell is 0.87 spacings from its corners.
_CELL = 0.9
# A voxel mixes so many sources, by this inverse power of the distance. A high power keeps
# the two banks of a sulcus apart.
_N_MIXED, _POWER = 8, 4


class Estimate(NamedTuple):
    """Sources in surface RAS, how far each is drawn, and its values at each time."""

    points: np.ndarray
    reaches: np.ndarray
    values: np.ndarray
    tmin: float
    tstep: float


def _require_subject(name: str | None, what: str, subject: Subject) -> None:
    is_template = subject.template is not None and not subject.template.is_scaled
    if name not in (None, "", subject.folder.name) and not (
        name == TEMPLATE and is_template
    ):
        raise ValueError(
            f"{what} belongs to the subject {name!r}, not to {subject.folder.name!r}. Name "
            "that subject, or morph the estimate first."
        )


def _require_frame(space: dict[str, Any], subject: Subject) -> None:
    """Compare the map to the scanner that a grid records with the subject's."""
    if "mri_ras_t" not in space or subject.frame is None:
        return
    recorded, own = space["mri_ras_t"]["trans"], subject.frame.to_scanner
    is_known = space.get("mri_volume_name") or not np.array_equal(recorded, np.eye(4))
    if (
        is_known
        and own is not None
        and (shift := shift_between(recorded, own)) > SAME_PLACE
    ):
        raise ValueError(
            f"src lies in a frame that is {1e3 * shift:.0f} mm from the surface RAS of "
            f"{subject.folder.name!r}. Make it for this subject, or export with MNE's "
            "stc.save_as_volume."
        )


def _white_surface(subject: Subject, hemisphere: int) -> np.ndarray:
    path = subject.folder / "surf" / ("lh.white", "rh.white")[hemisphere]
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no {path} to tell where the sources lie. Give src, and trans if src "
            "is in head coordinates."
        )
    return read_surface(path).vertices


def _all_points(
    space: dict[str, Any], index: int, subject: Subject, head_mri: np.ndarray | None
) -> np.ndarray:
    """Return a space's points in MRI coordinates, also if a Forward has moved them."""
    if space["coord_frame"] == FIFF.FIFFV_COORD_MRI:
        return space["rr"]
    if space["type"] == "vol":
        voxels = np.unravel_index(np.arange(space["np"]), space["shape"], order="F")
        return apply_affine(space["src_mri_t"]["trans"], np.transpose(voxels))
    if head_mri is not None:
        return apply_affine(head_mri, space["rr"])
    if space["type"] == "surf" and len(white := _white_surface(subject, index)) == len(
        space["rr"]
    ):
        return white
    raise ValueError(
        "src is in head coordinates, as a Forward's is. Give trans too, such as "
        "fwd['mri_head_t']."
    )


def _reach(space: dict[str, Any], points: np.ndarray) -> float:
    """Return how far a space's sources must be drawn to leave no gaps between them."""
    if space.get("src_mri_t") is not None:
        return _CELL * 1e3 * np.linalg.norm(space["src_mri_t"]["trans"][:3, 0])
    # On a surface or a grid, the fourth neighbour is one spacing away. The first is itself.
    spacing = np.median(KDTree(points).query(points, 5)[0][:, -1])
    return spacing if _LEAST_REACH < spacing < _WIDEST_SPACING else _LEAST_REACH


def _spaces_of(stc: Any, src: Any, subject: Subject) -> list[dict[str, Any]]:
    """Check the given source spaces, or else stand the white surfaces in for them."""
    if src is None:
        if not isinstance(stc, _SURFACE):
            raise ValueError(
                "A volume or mixed source estimate needs src, such as fwd['src']."
            )
        whites = (_white_surface(subject, hemisphere) for hemisphere in (0, 1))
        return [
            dict(rr=rr, vertno=used[used < len(rr)], coord_frame=FIFF.FIFFV_COORD_MRI)
            for rr, used in zip(whites, stc.vertices)
        ]
    spaces = ensure_src(src)
    n_surfaces = sum(space["type"] == "surf" for space in spaces)
    needed = len(stc.vertices), 0 if isinstance(stc, _VOLUME) else 2
    if (len(spaces), n_surfaces) != needed:
        raise ValueError(
            f"src has {len(spaces)} source space(s), of which {n_surfaces} are surfaces, "
            f"but this {type(stc).__name__} has {needed[0]} and {needed[1]}. Give the src "
            "of the estimate's Forward."
        )
    for space in spaces:
        _require_subject(space.get("subject_his_id"), "src", subject)
        _require_frame(space, subject)
    return list(spaces)


def read_estimate(
    stc: Any, src: Any, subject: Subject, head_mri: np.ndarray | None
) -> Estimate:
    """Place an estimate's sources. Those of ``src`` that it lacks get 0."""
    _require_subject(stc.subject, "The source estimate", subject)
    data = np.linalg.norm(stc.data, axis=1) if stc.data.ndim == 3 else stc.data
    if np.iscomplexobj(data) or not np.isfinite(data).all() or not data.size:
        raise ValueError(
            "The source estimate is empty, or has complex, NaN or infinite values. Export "
            "abs(stc) for complex values, and set the others to 0."
        )
    rows = np.split(data, np.cumsum([len(vertices) for vertices in stc.vertices])[:-1])
    parts = []
    for index, space in enumerate(_spaces_of(stc, src, subject)):
        used, vertices = space["vertno"], stc.vertices[index]
        if n_missing := np.count_nonzero(~np.isin(vertices, used)):
            owner = "the subject's white surface" if src is None else "src"
            raise ValueError(
                f"{n_missing} of the estimate's sources are not in {owner}. Give the "
                "subject and the src of the estimate's Forward."
            )
        if len(used):
            points = 1e3 * _all_points(space, index, subject, head_mri)[used]
            values = np.zeros((len(used), data.shape[1]), np.float32)
            values[np.searchsorted(used, vertices)] = rows[index]
            parts.append((points, np.full(len(used), _reach(space, points)), values))
    points, reaches, values = map(np.concatenate, zip(*parts))
    return Estimate(points, reaches, values, stc.tmin, stc.tstep)


def _interpolate(estimate: Estimate, canvas: Canvas, data: np.ndarray) -> None:
    """Fill the voxels within reach of a source, for sources that are in the world."""
    points, reaches, values = estimate[:3]
    if not (active := values.any(axis=1)).any():
        return
    tree, count = KDTree(points), min(_N_MIXED, len(points))
    low, high = canvas.box(points[active], 2 * reaches.max())
    plane = np.indices((*(high - low)[:2], 1)).reshape(3, -1).T + [*low[:2], 0]

    def fill(depth: int) -> None:
        voxels = plane + [0, 0, depth]
        places = apply_affine(canvas.affine, voxels)
        gaps, nearest = tree.query(places, distance_upper_bound=reaches.max())
        reached = gaps <= np.r_[reaches, 0][nearest]
        gaps, mixed = tree.query(places[reached], list(range(1, count + 1)))
        weights = np.maximum(gaps, 1e-3) ** -_POWER
        weights /= weights.sum(axis=1, keepdims=True)
        starts = count * np.arange(len(mixed) + 1)
        matrix = sparse.csr_array(
            (weights.astype(np.float32).ravel(), mixed.ravel(), starts),
            (len(mixed), len(points)),
        )
        data[tuple(voxels[reached].T)] = matrix @ values

    run_tasks(fill, range(low[2], high[2]), "Drawing sources")


def _stamp(estimate: Estimate, canvas: Canvas, data: np.ndarray) -> None:
    """Give each source's own voxel its exact value, or that of the strongest in it."""
    strengths = abs(estimate.values).max(axis=1)
    covered = canvas.covers(estimate.points)
    if n_lost := np.count_nonzero(strengths[~covered]):
        tell = logger.info if covered[strengths.argmax()] else warn
        tell(f"{n_lost} sources lie beyond the image's field of view, and are cut off.")
    order = np.flatnonzero(covered)[np.argsort(-strengths[covered], kind="stable")]
    voxels, firsts = np.unique(
        canvas.voxels(estimate.points[order]), axis=0, return_index=True
    )
    data[tuple(voxels.T)] = estimate.values[order[firsts]]


def draw_estimate(estimate: Estimate, canvas: Canvas) -> nibabel.Nifti1Image:
    """Return one volume on the canvas, or a series on every second voxel of it."""
    stretches = np.linalg.norm(canvas.jacobians(estimate.points), 2, axis=(1, 2))
    estimate = estimate._replace(
        points=canvas.to_world(estimate.points), reaches=estimate.reaches * stretches
    )
    n_times = estimate.values.shape[1]
    if n_times > 1:
        canvas = canvas.halved()
        if canvas.space == "scanner":  # in MNI space, all subjects keep one grid
            canvas = canvas.cropped(
                *canvas.box(estimate.points, estimate.reaches.max())
            )
    require_memory(
        4.0 * canvas.shape.prod() * n_times,
        f"An image of {n_times:,} times",
        "Crop, bin or average the estimate first.",
    )
    data = np.zeros((*canvas.shape, n_times), np.float32, order="F")
    _interpolate(estimate, canvas, data)
    _stamp(estimate, canvas, data)
    image = canvas.image(data if n_times > 1 else data[..., 0])
    image.header["toffset"], image.header["pixdim"][4] = estimate.tmin, estimate.tstep
    return image
