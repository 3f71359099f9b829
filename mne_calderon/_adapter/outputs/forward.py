"""Build an ``mne.Forward``, and write one without losing intracranial rows."""

import gzip
import os
import shutil
import struct
from copy import deepcopy
from pathlib import Path
from typing import Any

import mne
import numpy as np
from mne.io.constants import FIFF
from mne.utils import check_version, logger, verbose

from ..base.files import PathLike, atomic_write, writable_file
from ..base.private_mne import fiff_open, validate_type
from ..channels.info import INTRACRANIAL

FORWARD_ENDINGS = tuple(
    f"{dash}fwd.{suffix}" for suffix in ("fif", "fif.gz", "h5") for dash in "-_"
)
# A FIFF tag has a 16-byte header; in a channel record, two integers precede the kind.
_TAG_HEADER, _KIND_IN_RECORD = 16, 8


def _contact_picks(info: mne.Info) -> np.ndarray:
    return mne.pick_types(info, exclude=[], **INTRACRANIAL)


class _IntracranialForward(mne.Forward):
    """A Forward whose ``save`` keeps the rows that MNE's writer would drop."""

    def copy(self) -> "_IntracranialForward":
        return deepcopy(self)

    def save(
        self, fname: PathLike, *, overwrite: bool = False, verbose: Any = None
    ) -> None:
        write_forward_solution(fname, self, overwrite=overwrite, verbose=verbose)


def _forward_info(info: mne.Info, picks: np.ndarray, **provenance: Any) -> mne.Info:
    fields = {
        key: deepcopy(info.get(key)) for key in ("chs", "comps", "bads", "dev_head_t")
    }
    if fields["dev_head_t"] is None and not check_version("mne", "1.12"):
        fields["dev_head_t"] = mne.Transform("meg", "head")  # or it could not be saved
    if "kit_system_id" in info:
        fields["kit_system_id"] = info["kit_system_id"]
    whole = mne.Info(
        **fields,
        **provenance,
        ch_names=list(info["ch_names"]),
        nchan=len(info["chs"]),
        mri_id=dict(machid=np.zeros(2, np.int32), version=0, secs=0, usecs=0),
        meas_id=None,
        working_dir=os.getcwd(),
    )
    return mne.pick_info(whole, picks, verbose=False)


def build_forward(
    gain: np.ndarray,
    info: mne.Info,
    picks: np.ndarray,
    src: mne.SourceSpaces,
    **provenance: Any,
) -> mne.Forward:
    """Wrap a gain of shape (channels, sources, 3) in head coordinates."""
    info = _forward_info(info, picks, **provenance)
    data, n_sources = gain.reshape(len(gain), -1), gain.shape[1]
    kind = mne.Forward
    if len(_contact_picks(info)):
        kind = _IntracranialForward
        logger.info(
            "Save this Forward with fwd.save or mne_calderon.write_forward_solution: "
            "mne.write_forward_solution leaves intracranial rows out of a FIF file."
        )
    return kind(
        sol=dict(
            data=data,
            nrow=data.shape[0],
            ncol=data.shape[1],
            row_names=list(info["ch_names"]),
            col_names=[],
        ),
        sol_grad=None,
        source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        surf_ori=False,
        coord_frame=FIFF.FIFFV_COORD_HEAD,
        nsource=n_sources,
        nchan=len(data),
        info=info,
        src=src,
        source_rr=np.concatenate([space["rr"][space["vertno"]] for space in src]),
        source_nn=np.tile(np.eye(3), (n_sources, 1)),
        mri_head_t=provenance["mri_head_t"],
        _orig_source_ori=FIFF.FIFFV_MNE_FREE_ORI,
        _orig_sol=data.copy(),
        _orig_sol_grad=None,
    )


def _restore_kinds(path: Path, kinds: list[int]) -> None:
    """Overwrite the kind of every channel in an uncompressed FIF file."""
    stream, _, tags = fiff_open(path, verbose=False)
    stream.close()
    with open(path, "rb+") as file:
        # Channels with long names are recorded a second time, field by field.
        for record, offset in (
            (FIFF.FIFF_CH_INFO, _KIND_IN_RECORD),
            (FIFF.FIFF_CH_KIND, 0),
        ):
            for tag, kind in zip((tag for tag in tags if tag.kind == record), kinds):
                file.seek(tag.pos + _TAG_HEADER + offset)
                file.write(struct.pack(">i", kind))


@verbose
def write_forward_solution(
    fname: PathLike, fwd: mne.Forward, overwrite: bool = False, verbose: Any = None
) -> None:
    """Write a forward solution atomically, with its intracranial channels.

    :func:`mne.write_forward_solution` leaves sEEG, DBS and ECoG rows out of a FIF
    file. This stores them, and :func:`mne.read_forward_solution` reads them back
    with their types, with or without this package.

    Parameters
    ----------
    fname : path-like
        A name that ends in ``-fwd.fif``, ``-fwd.fif.gz`` or ``-fwd.h5``.
    fwd : mne.Forward
        The forward solution.
    overwrite : bool
        Whether to replace an existing file.
    verbose : bool | str | int | None
        The log level, as in MNE.

    Examples
    --------
    Compute and save the forward solution of a depth electrode:

    >>> import mne
    >>> import mne_calderon
    >>> contacts = {f"LH{i}": [-0.02 - 0.005 * i, 0.01, 0.03] for i in range(1, 5)}
    >>> info = mne.create_info(list(contacts), 1000.0, "seeg")
    >>> info = info.set_montage(mne.channels.make_dig_montage(contacts, coord_frame="head"))
    >>> model = mne_calderon.template_head(ico=3)
    >>> src = mne_calderon.setup_volume_source_space(model, pos=20.0, mindist=5.0)
    >>> fwd = mne_calderon.make_forward_solution(info, "fsaverage", src, model)
    >>> mne_calderon.write_forward_solution("sub-01-fwd.fif", fwd)
    >>> mne.read_forward_solution("sub-01-fwd.fif")["info"].get_channel_types()
    ['seeg', 'seeg', 'seeg', 'seeg']
    """
    validate_type(fwd, mne.Forward, "fwd")
    path, contacts = (
        writable_file(fname, overwrite, FORWARD_ENDINGS),
        _contact_picks(fwd["info"]),
    )
    with atomic_write(path) as draft:
        if len(contacts) == 0 or path.suffix == ".h5":
            mne.write_forward_solution(draft, mne.Forward(fwd))
            return
        # The rows go into the file's block of electric channels, as if they were EEG.
        disguised = mne.Forward(fwd, info=fwd["info"].copy())
        for pick in contacts:
            disguised["info"]["chs"][pick]["kind"] = FIFF.FIFFV_EEG_CH
        plain = draft.with_suffix("") if draft.suffix == ".gz" else draft
        mne.write_forward_solution(plain, disguised)
        _restore_kinds(plain, [int(ch["kind"]) for ch in fwd["info"]["chs"]])
        if plain != draft:
            with open(plain, "rb") as source, gzip.open(draft, "wb") as target:
                shutil.copyfileobj(source, target)
