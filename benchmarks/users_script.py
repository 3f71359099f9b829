"""What a user runs, from the import to the Forward. It prints the seconds of each step.

``benchmarks.waiting`` runs this file in a fresh process, also with earlier releases. So it
imports nothing of this folder, and uses only public names.
"""

import importlib
import json
import sys
import time
from pathlib import Path

SECONDS = {}


def step(name, function, *args, **options):
    start = time.perf_counter()
    result = function(*args, **options)
    SECONDS[name] = SECONDS.get(name, 0) + time.perf_counter() - start
    return result


def main(anatomy, sensors, data, subjects_dir):
    mne = step("import", importlib.import_module, "mne")
    mc = step("import", importlib.import_module, "mne_calderon")
    mne.set_log_level("warning")
    if anatomy == "shells":
        model = step("rest", mne.read_bem_surfaces, subjects_dir / "sample-bem.fif")
        src = step("rest", mne.read_source_spaces, subjects_dir / "sample-src.fif")
    else:
        if not (subjects_dir / "s").exists():
            t1 = data / "subjects/sample/mri/T1.mgz" if anatomy == "t1" else None
            step("make_subject", mc.make_subject, t1, "s", subjects_dir)
        model = step("subject_head", mc.subject_head, "s", subjects_dir)
        if sensors == "none":
            return
        options = dict(subjects_dir=subjects_dir, add_dist=False)
        src = step("rest", lambda: mne.setup_source_space("s", "ico5", **options))

    def cap():
        montage = mne.channels.make_standard_montage("biosemi64")
        info = mne.create_info(montage.ch_names, 1000.0, "eeg")
        return mc.fit_montage(info, model, montage=montage)

    def recording():
        return mne.io.read_info(data / "sample-ave.fif.gz"), data / "sample-trans.fif"

    info, trans = step("rest", cap if sensors == "cap" else recording)
    solve = mc.make_forward_solution
    step("forward", solve, info, trans, src, model, meg=sensors == "meg")


if __name__ == "__main__":
    main(*sys.argv[1:3], *map(Path, sys.argv[3:]))
    peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
    print(json.dumps(SECONDS | dict(all=sum(SECONDS.values()), gb=int(peak) * 1024e-9)))
