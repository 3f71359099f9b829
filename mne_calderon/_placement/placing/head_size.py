"""Scale the template to the points that were digitised on a person."""

import mne
import numpy as np
from mne.utils import logger, warn

from ..._adapter.channels.layouts import FEWEST_NAMES
from ..._anatomy.folders.fiducials import template_fiducials
from ..._anatomy.folders.sized_template import TemplateSize
from ..._core.geometry.topology import orient
from ..._core.scalp.fitting import fit_scales
from ..._core.scalp.poses import similarity
from ..caps.placement import Target
from .coregistration import SCATTER, read_digitised

# As shares of the template's lengths, from a small child of two to the largest adults. Long
# and round heads reach the third as the ratio of two scales. All are our own estimates.
_SMALLEST, _LARGEST, _MOST_STRETCH = 0.65, 1.2, 1.3
_CHECK = (
    "Plot them with mne.viz.plot_alignment, and remove those that are off the head."
)


def _check_size(scale: np.ndarray) -> None:
    if not _SMALLEST < np.cbrt(scale.prod()) < _LARGEST:
        raise ValueError(
            f"The digitised head has {np.cbrt(scale.prod()):.2g} times the size of the "
            "template, which no head from two years on has. Check that the points are in "
            "metres, and that the fiducials are the nasion and the ears."
        )
    if scale.max() > _MOST_STRETCH * scale.min():
        raise ValueError(
            f"The digitised points would scale the template by {_in_words(scale)}, which is "
            f"no head's shape. They may cover too little of the scalp. {_CHECK}"
        )


def _in_words(scale: np.ndarray) -> str:
    return "{:.2f} in width, {:.2f} in length and {:.2f} in height".format(*scale)


def fit_template_size(info: mne.Info, age: float | None) -> TemplateSize:
    """Find the three scales at which the template's scalp lies on the digitised points."""
    unscaled = TemplateSize(age=age)
    scalp = orient(unscaled.scalp().mesh)
    target = Target(scalp, unscaled.on_skin(template_fiducials()), False)
    given = read_digitised(info, target)
    _check_size(scale := 1 / similarity(given.landmarks, target.fiducials).scales)
    given = given.without_face()
    if len(given.skin) < FEWEST_NAMES:
        warn(
            f"Only {len(given.skin)} points were digitised on the scalp, so the template is "
            f"scaled to the three fiducials alone, by {scale[0]:.2f}. Its scalp may be a "
            "centimetre from the person's. Give a recording with a head shape if there is one."
        )
        return TemplateSize(scale, age, is_fitted=True)
    scale, heights = fit_scales(given, scalp, target.fiducials, target.radius)
    _check_size(scale)
    residual = np.median(abs(heights))
    text = (
        f"The template is scaled by {_in_words(scale)}, and the {len(heights)} digitised "
        f"points lie {1e3 * residual:.1f} mm from its scalp in the median."
    )
    if residual > SCATTER:
        warn(f"{text} That is a poor fit. {_CHECK}")
    else:
        logger.info(text)
    return TemplateSize(scale, age, is_fitted=True)
