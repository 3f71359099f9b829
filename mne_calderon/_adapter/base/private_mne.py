"""Every private name of MNE that this package uses."""

from typing import Any

import mne
from mne import Info
from mne._fiff.open import fiff_open
from mne._fiff.proj import _needs_eeg_average_ref_proj as needs_average_reference
from mne._fiff.proj import make_projector
from mne.bem import _add_gamma_multipliers as add_gamma_multipliers
from mne.bem import _ico_downsample as ico_downsample
from mne.forward._make_forward import _prep_meg_channels as prepare_meg_channels
from mne.source_space._source_space import _adjust_patch_info as adjust_patch_info
from mne.source_space._source_space import _ensure_src as ensure_src
from mne.surface import _get_ico_surface as get_ico_surface
from mne.transforms import _get_trans as get_trans
from mne.utils import _check_option as check_option
from mne.utils import _on_missing as on_missing
from mne.utils import _validate_type as validate_type

unlocked = Info._unlock

__all__ = [
    "add_gamma_multipliers",
    "add_slider",
    "adjust_patch_info",
    "check_option",
    "ensure_src",
    "fiff_open",
    "get_ico_surface",
    "get_trans",
    "ico_downsample",
    "make_projector",
    "needs_average_reference",
    "on_missing",
    "prepare_meg_channels",
    "unlocked",
    "validate_type",
]


def add_slider(report: "mne.Report", **options: Any) -> None:
    """Add figures with a slider, which unlike ``add_figure`` can start at any of them."""
    report._add_slider(own_figure=False, **options)
