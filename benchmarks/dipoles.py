"""Dipoles in a folded brain: what their limits cover, and how far a finer mesh moves them."""

import time

import mne
import numpy as np
from mne.transforms import apply_trans

import mne_calderon as mc
from tests.spikes import are_covered, beside_csf, in_brain, mm_apart, simulate

from .common import DATA, machine, run_parts, write_table

SUBJECT, SUBJECTS = "sample_ecog", DATA / "subjects"
N_SOURCES = 50
# In metres and surface RAS. Below this lie the cerebellum and the brain stem.
LOWEST = -0.02


def inputs():
    """Return the default head model, one with twice its triangles, info and trans."""
    model = mc.subject_head(SUBJECT, SUBJECTS)
    n_triangles = 2 * sum(len(surf["tris"]) for surf in model)
    finer = mc.subject_head(SUBJECT, SUBJECTS, n_triangles=n_triangles)
    montage = mne.channels.make_standard_montage("biosemi64")
    info = mne.create_info(montage.ch_names, 1000.0, "eeg")
    info, trans = mc.fit_montage(info, model, montage=montage)
    return mc.make_bem_solution(model), mc.make_bem_solution(finer), info, trans


def on_white_surface(bem):
    paths = (SUBJECTS / SUBJECT / f"surf/{side}.white" for side in ("lh", "rh"))
    points = np.vstack([mne.read_surface(path)[0] for path in paths]) / 1e3
    chosen = np.random.default_rng(0).choice(points, 2 * N_SOURCES, replace=False)
    return in_brain(bem, chosen)[:N_SOURCES]


def folded():
    bem, finer, info, trans = inputs()
    inner_skull = next(
        s for s in bem.surfs if {s["inside"], s["outside"]} == {"csf", "skull"}
    )
    center = apply_trans(np.linalg.inv(trans["trans"]), inner_skull["rr"].mean(axis=0))
    places = {
        "White surface": on_white_surface(finer),
        "Within 1 mm of CSF": beside_csf(finer, N_SOURCES, LOWEST),
    }
    rows, seconds = [], 0.0
    for name, points in places.items():
        for snr in 10, 3:
            spikes = simulate(points, finer, info, trans, snr, seed=10 * len(rows))
            seconds -= time.process_time()
            fits = spikes.fit(bem, trans)
            seconds += time.process_time()
            covered = 100 * are_covered(spikes, fits, center).mean(axis=0)
            moves = mm_apart(fits.pos, spikes.fit(finer, trans).pos)
            volumes = 1e9 * fits.conf["vol"]
            rows.append(
                [
                    name,
                    snr,
                    f"{np.median(mm_apart(fits.pos, spikes.positions)):.1f}",
                    ", ".join(f"{share:.0f}" for share in covered[:3]),
                    ", ".join(f"{share:.0f}" for share in covered[3:]),
                    f"{np.median(volumes):.0f} ({volumes.min():.0f})",
                    f"{np.median(moves):.1f}",
                    f"{100 * np.mean(moves < 2):.0f}",
                ]
            )
    header = [
        "Sources",
        "SNR",
        "Median error, mm",
        "Position covered, %",
        "Moment covered, %",
        "Median (least) volume, mm³",
        "Median move, mm",
        "Moved under 2 mm, %",
    ]
    each = seconds / (len(rows) * N_SOURCES)
    note = f"A fit with its limits takes {each:.2f} CPU s. {machine()}"
    write_table("folded_dipoles", header, rows, note)


if __name__ == "__main__":
    run_parts(__doc__, folded)
