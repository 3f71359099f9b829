"""The whole way from a T1, or from no MRI, to the peak of a source estimate."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import mne
import numpy as np
from mne.transforms import apply_trans
from scipy.spatial import KDTree

import mne_calderon as mc
from mne_calderon._anatomy.folders.folder import folder_frame
from tests.helpers import gain_of, sources

from .common import DATA, run_parts, write_table

PERSON = DATA / "subjects/sample_ecog"
N_PATCHES, RADIUS, RATIOS = 300, 0.007, (np.inf, 10, 3)
# Brain, skull and scalp, as subject_head has them.
SIGMAS = 0.33, 0.01, 0.43


def white_surface(folder):
    """Return a subject's vertices, and their normals times their areas."""
    points, moments = [], []
    for side in ("lh", "rh"):
        rr, tris = mne.read_surface(folder / f"surf/{side}.white")
        corners = 1e-3 * rr[tris]
        areas = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        sums = np.zeros_like(rr)
        np.add.at(sums, tris, areas[:, None] / 6)
        points.append(1e-3 * rr)
        moments.append(sums)
    return np.vstack(points), np.vstack(moments)


def true_maps(info, trans, model, white):
    """Return the centres of the patches, in the person's surface RAS, and their maps."""
    points, moments = white
    centers = points[np.random.default_rng(0).choice(len(points), N_PATCHES, False)]
    patches = KDTree(points).query_ball_point(centers, RADIUS)
    used = np.unique(np.concatenate(patches))
    fwd = mc.make_forward_solution(info, trans, sources(points[used]), model)
    kept = used[fwd["src"][0]["vertno"]]
    in_head = moments[kept] @ fwd["mri_head_t"]["trans"][:3, :3].T
    columns = np.einsum("csx,sx->cs", gain_of(fwd), in_head)
    maps = np.array(
        [columns[:, np.isin(kept, patch)].sum(axis=1) for patch in patches]
    ).T
    return centers, maps - maps.mean(
        axis=0
    ) if "eeg" in info.get_channel_types() else maps


def peak_errors(centers, maps, fwd, info, places, loose, solve):
    """Return the median error at each SNR. ``places`` has the vertices of both sides."""
    noise = np.random.default_rng(1).normal(size=maps.shape)
    data = np.hstack([maps / maps.std(axis=0) + noise / ratio for ratio in RATIOS])
    evoked = mne.EvokedArray(1e-6 * data, info)
    if "eeg" in evoked:
        evoked.set_eeg_reference(projection=True)
    cov = mne.make_ad_hoc_cov(info)
    inverse = mne.minimum_norm.make_inverse_operator(evoked.info, fwd, cov, loose=loose)
    stc = solve(evoked, inverse)
    points = np.vstack([side[vertices] for side, vertices in zip(places, stc.vertices)])
    peaks = points[stc.data.argmax(axis=0)].reshape(len(RATIOS), -1, 3)
    errors = 1e3 * np.linalg.norm(peaks - centers, axis=2)
    return [f"{median:.1f}" for median in np.median(errors, axis=1)]


def of_mne(method):
    return partial(mne.minimum_norm.apply_inverse, method=method)


def amplitude_error(fwd, reference):
    sizes = []
    for one in fwd, reference:
        gain = gain_of(one) - gain_of(one).mean(axis=0)
        numbers = np.concatenate(
            [10242 * i + s["vertno"] for i, s in enumerate(one["src"])]
        )
        sizes.append(np.full(20484, np.nan))
        sizes[-1][numbers] = np.linalg.norm(gain, axis=(0, 2))
    return 100 * np.nanmedian(abs(sizes[0] / sizes[1] - 1))


def accuracy():
    warnings.simplefilter("ignore", RuntimeWarning)  # of sources that shells drop
    cap = mne.channels.make_standard_montage("biosemi64")
    named = mne.create_info(cap.ch_names, 1000.0, "eeg")
    truth = mc.subject_head(PERSON.name, PERSON.parent, white=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        mc.make_subject(PERSON / "mri/T1.mgz", "own", folder)
        mc.make_subject(None, "template", folder)
        to_person = np.linalg.inv(folder_frame(PERSON).to_scanner)
        to_person = to_person @ folder_frame(folder / "own").to_scanner
        own, template = (mc.subject_head(one, folder) for one in ("own", "template"))
        src, template_src = (
            mne.setup_source_space(one, "ico5", subjects_dir=folder, add_dist=False)
            for one in ("own", "template")
        )
        smooth = mc.subject_head("own", folder, smooth=True)
        shells = mne.make_bem_model("own", conductivity=SIGMAS, subjects_dir=folder)
    info, trans = mc.fit_montage(named, own, montage=cap)
    in_person = mne.Transform("head", "mri", to_person @ trans["trans"])
    centers, maps = true_maps(info, in_person, truth, white_surface(PERSON))
    places = [apply_trans(to_person, space["rr"]) for space in src]

    def errors(fwd, loose=1, solve=mc.apply_sloreta):
        return peak_errors(centers, maps, fwd, info, places, loose, solve)

    def on_template(*given, **options):
        fitted = mc.fit_montage(*given, template, **options)
        return mc.make_forward_solution(*fitted, template_src, template)

    with_csf = mc.make_forward_solution(info, trans, src, own)
    smooth = mc.make_forward_solution(info, trans, src, smooth)
    without = mc.make_forward_solution(info, trans, src, shells)
    template = mc.make_bem_solution(template)
    stock = mne.make_forward_solution(
        info, trans, src, mne.make_bem_solution(shells), mindist=5
    )
    header = ["No noise", "SNR 10", "SNR 3"]
    rows = [
        ["The T1, with CSF", *errors(with_csf)],
        ["The T1, with `smooth=True`", *errors(smooth)],
        ["The T1, as three shells", *errors(without)],
        ["No MRI, digitised electrodes", *errors(on_template(info))],
        ["No MRI, the cap's names alone", *errors(on_template(named, montage=cap))],
        [
            "MNE's usual recipe: three shells from the T1, its solver, `mindist=5`, and its "
            "sLORETA with `loose=0.2`",
            *errors(stock, 0.2, of_mne("sLORETA")),
        ],
    ]
    note = (
        "The first five rows use `apply_sloreta` with `loose=1`. Without CSF, the strength of "
        f"a source's map is off by {amplitude_error(without, with_csf):.0f} % in the median, "
        f"and with smooth layers by {amplitude_error(smooth, with_csf):.0f} %. "
        "The next table has the Forward of the first row."
    )
    write_table("localisation", ["Head model", *header], rows, note)
    rows = [
        ["`apply_sloreta`, `loose=0.2`", *errors(with_csf, 0.2)],
        ["MNE's eLORETA, `loose=1`", *errors(with_csf, 1, of_mne("eLORETA"))],
        ["MNE's sLORETA, `loose=0.2`", *errors(with_csf, 0.2, of_mne("sLORETA"))],
        ["MNE's sLORETA, `loose=1`", *errors(with_csf, 1, of_mne("sLORETA"))],
    ]
    write_table("inverses", ["Inverse", *header], rows)


if __name__ == "__main__":
    run_parts(__doc__, accuracy)
