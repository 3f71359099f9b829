"""A person's brain or the template's, in the form that a subject's folder holds."""

from itertools import product
from typing import NamedTuple

import numpy as np
from nibabel.affines import from_matvec
from scipy import ndimage

from ..._core.geometry.head import AIR
from ..._core.geometry.mesh import Mesh
from ..._core.runtime.threads import fill_in_parts, in_background, run_tasks
from ..folders.sized_template import TemplateSize
from ..folders.subject import BRAIN_FROM_T1, Subject
from ..images.contrast import bias_corrected
from ..images.frames import SCANNER_FRAME
from ..images.lesion_mask import with_lesion_filled
from ..images.raster import rasterize
from ..images.reading import Header, Image, read_image
from ..images.sampling import resampled
from ..images.volume import Volume, on_cubes
from ..images.voxels import (
    PLANES_PER_TASK,
    at_voxels,
    bounding_box,
    closed,
    dilated,
    eroded,
    filled,
    largest_piece,
    opened,
)
from ..labels.aseg import is_aseg, read_aseg
from ..labels.from_t1 import MM, brain_within, find_brain, read_t1, register_t1, to_scan
from ..labels.lesion import lesion_voxels
from ..registration.scan import Scan, mapped
from ..registration.template import (
    FULL,
    MNI305_TO_MNI152,
    load_atlas,
    template_cortex,
    template_map,
)
from ..registration.warp import Warp
from ..segmentation.brain import IN_GREY, IN_WHITE
from ..segmentation.layers import FIRST_OF_BRAIN
from .kept_frame import frame_to_keep

SIDES = "lh", "rh"
#: FreeSurfer's grid: from its indices to surface RAS, in mm.
SHAPE = (256,) * 3
TO_SURFACE = np.array(
    [[-1.0, 0, 0, 128], [0, 0, 1, -128], [0, -1, 0, 128], [0, 0, 0, 1]]
)
# The level of white matter in FreeSurfer's T1.mgz.
_WHITE = 110
# FreeSurfer's labels, by left or right, and then by grey or white.
_CEREBRUM = np.array([[3, 2], [42, 41]], np.uint8)
_CEREBELLUM = np.array([[8, 7], [47, 46]], np.uint8)
_STEM = 16
# The sulci of fsaverage are wider than any real ones, but under twice this.
_SULCUS = 4
# In MNI coordinates, the brain stem lies within this of the midline and in front of this.
# Both are rough values for the pons.
_STEM_HALF_WIDTH, _STEM_BACK = 18, -43
# The MNI coordinates of a person's origin of surface RAS. They are a guess that leaves room
# in the grid for the nose, and for most of the neck.
_ORIGIN_IN_ATLAS = np.array([0.0, -10, -10])
# In a T1, CSF has about this share of the median brightness of a brain.
_CSF_TO_BRAIN = 0.2
# Room around a brain in which to close its sulci.
_MARGIN_METRES = 0.01


class Brain(NamedTuple):
    """A T1 and an aseg on FreeSurfer's grid.

    ``to_scanner`` leads from surface RAS to scanner RAS, and ``warp`` from the atlas to
    scanner RAS. ``origin`` is a sentence on where the aseg comes from.
    """

    t1: np.ndarray
    aseg: np.ndarray
    to_scanner: np.ndarray
    warp: Warp
    origin: str = ""
    template: TemplateSize | None = None

    @property
    def affine(self) -> np.ndarray:
        """The map from the indices to scanner RAS."""
        return self.to_scanner @ TO_SURFACE

    @property
    def talairach(self) -> np.ndarray:
        """The map from scanner RAS to fsaverage's coordinates."""
        return np.linalg.inv(self.warp.affine @ MNI305_TO_MNI152)

    @property
    def is_rough(self) -> bool:
        """Whether the aseg is our own of a T1, which may reach into the skull."""
        return self.origin == BRAIN_FROM_T1

    def trimmed_to(self, head: Volume) -> "Brain":
        """Keep in the aseg what is brain in the labels of a head, in surface RAS."""
        to_head = np.linalg.inv(MM @ head.affine) @ TO_SURFACE
        kept = resampled(head.labels >= FIRST_OF_BRAIN, to_head, SHAPE, 0, False)
        return self._replace(aseg=self.aseg * kept)

    def from_template(self, points: np.ndarray) -> np.ndarray:
        """Take places in fsaverage to surface RAS."""
        in_scanner = self.warp.from_atlas(mapped(MNI305_TO_MNI152, points))
        return mapped(np.linalg.inv(self.to_scanner), in_scanner)


def _within(surface: str, affine: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Mark the voxels in fsaverage's hemispheres."""
    meshes = (Mesh(*template_cortex(side, surface)) for side in SIDES)
    left, right = run_tasks(lambda mesh: rasterize(mesh, affine, shape), list(meshes))
    return left | right


def _hindbrain() -> Scan:
    """Mark the atlas's cerebellum and brain stem: what fsaverage's cortex leaves over."""
    atlas = load_atlas()
    to_fsaverage = np.linalg.inv(MNI305_TO_MNI152) @ atlas.grey.affine
    cerebrum = _within("pial", to_fsaverage, atlas.mask.shape)
    rest = atlas.mask & ~dilated(cerebrum, 1) & (atlas.grey.places()[..., 2] < 0)
    core = largest_piece(opened(rest, 3))
    to_core, to_cerebrum = run_tasks(ndimage.distance_transform_edt, [~core, ~cerebrum])
    return atlas.grey.holding(to_core < to_cerebrum)


def _as_aseg(
    tissues: np.ndarray, affine: np.ndarray, warp: Warp, hindbrain: Scan
) -> np.ndarray:
    def label(indices: np.ndarray) -> np.ndarray:
        places = warp.to_atlas(mapped(affine, indices))
        x, y, _ = places.T
        side, tissue = (x > 0).astype(int), tissues[tuple(indices.T.astype(int))]
        is_behind = hindbrain.at(places) > 0.5
        labels = np.where(is_behind, _CEREBELLUM[side, tissue], _CEREBRUM[side, tissue])
        labels[is_behind & (abs(x) < _STEM_HALF_WIDTH) & (y > _STEM_BACK)] = _STEM
        return labels

    inside, aseg = tissues != AIR, np.zeros(SHAPE, np.uint8)
    aseg[inside] = at_voxels(inside, label)
    return aseg


def _normalised(t1: np.ndarray, tissues: np.ndarray) -> np.ndarray:
    corrected = bias_corrected(t1, tissues == IN_WHITE)
    return fill_in_parts(
        np.empty(SHAPE, np.uint8),
        lambda part: np.round(_WHITE * corrected[part]).clip(0, 255),
        PLANES_PER_TASK,
    )


def _darkened_outside(t1: Image, brain: Volume) -> Image:
    """Leave nothing outside a brain brighter than CSF, so that it cannot mislead a fit."""
    brain = on_cubes(brain, _MARGIN_METRES, _MARGIN_METRES)
    outline = filled(closed(brain.labels != AIR, _SULCUS / (1e3 * brain.voxel)))
    to_brain = np.linalg.inv(brain.affine) @ t1.affine
    inside = resampled(outline, to_brain, t1.data.shape, order=0, fill=False)
    csf = np.float32(_CSF_TO_BRAIN * np.median(t1.data[inside]))
    return t1._replace(data=np.where(inside, t1.data, np.minimum(t1.data, csf)))


def _segment(
    t1: Image, aseg: Header | None, lesion: Image | None
) -> tuple[Volume, Warp, str]:
    """Return grey and white matter, the map from the atlas, and a sentence on the first."""
    if aseg is None:
        return *find_brain(t1, lesion), BRAIN_FROM_T1
    labels = read_image(aseg, SCANNER_FRAME)
    brain = read_aseg(labels) if is_aseg(labels) else brain_within(t1, labels, lesion)
    if lesion is not None:
        t1 = with_lesion_filled(t1, lesion)
    darkened = _darkened_outside(t1, brain)
    warp = register_t1(darkened, to_scan(darkened), lesion)
    return brain, warp, "The brain came from a given aseg, mask or tissue labels."


def persons_brain(
    header: Header, aseg: Header | None, lesion: Image | None, earlier: Subject
) -> Brain:
    """Segment a T1 on FreeSurfer's grid, which is centred on the head unless it has a place.

    ``lesion`` is in scanner RAS, and ``earlier`` is the folder that is to be replaced.
    """
    with in_background(load_atlas):
        image = read_t1(header, SCANNER_FRAME)
    with in_background(_hindbrain) as hindbrain:
        volume, warp, origin = _segment(image, aseg, lesion)
    if frame := frame_to_keep(earlier, header, image):
        to_scanner = MM @ frame.to_scanner @ np.linalg.inv(MM)
    else:
        center = np.round(mapped(warp.affine, _ORIGIN_IN_ATLAS))
        to_scanner = from_matvec(np.eye(3), center)
    affine = to_scanner @ TO_SURFACE
    to_labels = np.linalg.inv(MM @ volume.affine) @ affine
    to_image = np.linalg.inv(MM @ image.affine) @ affine
    tissues = resampled(volume.labels, to_labels, SHAPE, order=0, fill=AIR)
    t1 = resampled(image.data, to_image, SHAPE, order=1, fill=0)
    if lesion is not None:
        grid = Volume(tissues, np.linalg.inv(MM) @ affine)
        tissues[lesion_voxels(lesion, grid)] = AIR
    labels = _as_aseg(tissues, affine, warp, hindbrain())
    return Brain(_normalised(t1, tissues), labels, to_scanner, warp, origin)


def _template_tissues(to_atlas: np.ndarray) -> np.ndarray:
    """Give each voxel the likelier tissue, unless both together are unlikely."""
    grey, white = (template_map(name) for name in ("grey", "white"))
    to_maps = np.linalg.inv(grey.affine) @ to_atlas
    ends = [(at.start - 1, at.stop) for at in bounding_box(grey.values > 0)]
    corners = mapped(np.linalg.inv(to_maps), np.array(list(product(*ends)), float))
    low, high = np.clip([corners.min(0), corners.max(0) + 2], 0, SHAPE).astype(int)

    def label(part: slice) -> np.ndarray:
        from_part = to_maps @ from_matvec(np.eye(3), low + [part.start, 0, 0])
        shape = part.stop - part.start, *(high - low)[1:].tolist()
        of_grey, of_white = (
            resampled(scan.values, from_part, shape, 1, 0) for scan in (grey, white)
        )
        tissues = np.where(of_white > of_grey, np.int8(IN_WHITE), np.int8(IN_GREY))
        return np.where(of_grey + of_white < FULL / 2, np.int8(AIR), tissues)

    tissues = np.full(SHAPE, AIR, np.int8)
    fill_in_parts(tissues[tuple(map(slice, low, high))], label, PLANES_PER_TASK)
    return tissues


def template_brain(size: TemplateSize) -> Brain:
    """Fill fsaverage's cortex, and take the rest of the brain from the atlas."""
    to_fsaverage = np.linalg.inv(size.matrix) @ TO_SURFACE
    to_atlas = MNI305_TO_MNI152 @ to_fsaverage
    average = run_tasks(template_map, ("t1", "grey", "white"))[0]
    with in_background(_hindbrain) as hindbrain:
        tissues = _template_tissues(to_atlas)
        under, cortex = (_within(x, to_fsaverage, SHAPE) for x in ("white", "pial"))
        # On the medial wall the two surfaces coincide, and may lie in a ventricle.
        ribbon = dilated(cortex & ~under, 1) & ~eroded(under, 1)
        tissues[ribbon & (tissues == AIR)] = IN_GREY
    warp = Warp(size.matrix @ np.linalg.inv(MNI305_TO_MNI152), [])
    aseg = _as_aseg(tissues, TO_SURFACE, warp, hindbrain())
    # The atlas's cerebrum is about 2 mm larger than the one under fsaverage's scalp.
    beyond = (aseg > 0) & ~dilated(closed(cortex, _SULCUS), 1)
    aseg[beyond] *= ~np.isin(aseg[beyond], _CEREBRUM)
    t1 = resampled(
        average.values, np.linalg.inv(average.affine) @ to_atlas, SHAPE, 1, 0
    )
    t1 *= filled(closed(aseg > 0, _SULCUS))
    return Brain(_normalised(t1, tissues), aseg, np.eye(4), warp, template=size)
