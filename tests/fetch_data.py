"""Build what can be built of the folder of test data, from MNE's public data.

It downloads MNE's testing and sample data sets, some 3 GB, unless it is told where they are.
"""

import argparse
import os
import shutil
from pathlib import Path
from urllib.request import urlopen

import mne
import numpy as np

from mne_calderon._adapter.base.files import atomic_write

DATA = Path(
    os.environ.get("MNE_CALDERON_DATA", Path(__file__).parents[2] / "shared/data")
)
COMMAND = "python -m tests.fetch_data"
_REPOSITORY = "https://raw.githubusercontent.com/mne-tools/mne-python/v1.10.0"
_SURFACES = "inner_skull", "outer_skull", "outer_skin"
#: For each source, our files and where it has them.
SOURCES = dict(
    testing={
        **{(name := f"subjects/sample/bem/{s}.surf"): name for s in _SURFACES},
        "subjects/fsaverage/mri/aseg.mgz": "subjects/fsaverage/mri/aseg.mgz",
        "sample-trans.fif": "MEG/sample/sample_audvis_trunc-trans.fif",
        "reference/sample-talairach.xfm": "subjects/sample/mri/transforms/talairach.xfm",
        "reference/sample-fiducials.fif": "subjects/sample/bem/sample-fiducials.fif",
    },
    sample={
        "subjects/sample/mri/aseg.mgz": "subjects/sample/mri/aseg.mgz",
        "subjects/sample/mri/T1.mgz": "subjects/sample/mri/T1.mgz",
    },
    repository={
        "sample-ave.fif.gz": "mne/io/tests/data/test-ave.fif.gz",
        "sample-cov.fif.gz": "mne/io/tests/data/test-cov.fif.gz",
        "ctf_comp_raw.fif": "mne/io/tests/data/test_ctf_comp_raw.fif",
        "kit_raw.fif": "mne/io/kit/tests/data/test_bin_raw.fif",
    },
)
REFERENCES = {ico: f"reference/openmeeg-sample-ico{ico}-eeg.npz" for ico in (3, 4)}


def hint(name):
    """Say how a missing file can be had."""
    if name in REFERENCES.values():
        return f"{COMMAND} --openmeeg 3 4 computes it"
    if any(name in files for files in SOURCES.values()):
        return f"{COMMAND} fetches it"
    return f"it has no public copy, but {COMMAND} fetches those that have"


def _open(source, folder, path):
    if folder is None and source == "repository":
        return urlopen(f"{_REPOSITORY}/{path}", timeout=60)
    return open(Path(folder or getattr(mne.datasets, source).data_path()) / path, "rb")


def _write_reference(folder, ico):
    subjects, info = folder / "subjects", folder / "sample-ave.fif.gz"
    inner = mne.make_bem_model("sample", ico=4, subjects_dir=subjects)[-1]
    surface = dict(rr=1e3 * inner["rr"], tris=inner["tris"])
    (grid,) = mne.setup_volume_source_space(pos=5.5, surface=surface, mindist=5.0)
    rr = grid["rr"][grid["vertno"]][::10]
    src = mne.setup_volume_source_space(pos=dict(rr=rr, nn=np.ones_like(rr)))
    model = mne.make_bem_model("sample", ico=ico, subjects_dir=subjects)
    bem = mne.make_bem_solution(model, solver="openmeeg")
    fwd = mne.make_forward_solution(
        info, folder / "sample-trans.fif", src, bem, meg=False
    )
    (folder / "reference").mkdir(exist_ok=True)
    with atomic_write(folder / REFERENCES[ico]) as draft:
        np.savez(draft, rr=rr, gain=fwd["sol"]["data"].reshape(60, -1, 3))


def main(argv=None):
    parser = argparse.ArgumentParser(prog=COMMAND, description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=DATA)
    for source in SOURCES:
        parser.add_argument(f"--{source}", metavar="DIR", help="a copy that you have")
    parser.add_argument(
        "--openmeeg",
        nargs="+",
        type=int,
        default=[],
        choices=REFERENCES,
        help="also compute its lead fields: minutes at ico 3, half an hour at 4",
    )
    args = parser.parse_args(argv)
    for source, files in SOURCES.items():
        for name, path in files.items():
            if not (target := args.folder / name).is_file():
                target.parent.mkdir(parents=True, exist_ok=True)
                with (
                    _open(source, getattr(args, source), path) as file,
                    atomic_write(target) as draft,
                    open(draft, "wb") as copy,
                ):
                    shutil.copyfileobj(file, copy)
                print(f"Wrote {target}")
    for ico in args.openmeeg:
        if not (args.folder / REFERENCES[ico]).is_file():
            _write_reference(args.folder, ico)


if __name__ == "__main__":
    main()
