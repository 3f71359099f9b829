"""Make tests/data/openmeeg-sample-injection.npz, which takes OpenMEEG minutes.

The head is MNE's sample subject at ico-3, with MNE's default conductivities.
OpenMEEG drives a whole triangle, so each electrode is moved to the middle of one.
``volts[i, j]`` is read on ``triangles[i]`` of the scalp for 1 A into ``triangles[j]``.
"""

import mne
import numpy as np
import openmeeg as om
from openmeeg._openmeeg_wrapper import OrientedMesh, SimpleDomain

import mne_calderon as mc

from .common import DATA, ROOT, sample_model


def nested_geometry(model):
    names = ["scalp", "skull", "brain"]
    meshes = {n: (s["rr"], s["tris"][:, [1, 0, 2]]) for n, s in zip(names, model)}
    domains = {"air": ([("scalp", SimpleDomain.Outside)], 0.0)}
    for i, name in enumerate(names):
        holes = [(inner, SimpleDomain.Outside) for inner in names[i + 1 : i + 2]]
        domains[name] = ([(name, SimpleDomain.Inside), *holes], model[i]["sigma"])
    interfaces = {name: [(name, OrientedMesh.Normal)] for name in names}
    # Unless the scalp comes last, EITSourceMat leaves out its coupling to the skull.
    meshes = dict(reversed(meshes.items()))
    return om.make_geometry(meshes, interfaces, domains)


def main():
    model, trans = sample_model(3), mne.read_trans(DATA / "sample-trans.fif")
    sites = mc.project_electrodes(DATA / "sample-ave.fif.gz", trans, model)[0]
    sites = mne.transforms.apply_trans(trans, sites)
    middles = model[0]["rr"][model[0]["tris"]].mean(axis=1)
    triangles = np.unique(np.linalg.norm(sites[:, None] - middles, axis=2).argmin(1))
    geometry = nested_geometry(model)
    sensors = om.Sensors(om.Matrix(np.asfortranarray(middles[triangles])), geometry)
    loads = om.EITSourceMat(geometry, sensors)
    reading = om.Head2EEGMat(geometry, sensors)
    matrix = om.HeadMat(geometry)
    matrix.invert()
    gain = om.GainEEG(matrix, loads, reading)
    np.savez_compressed(
        ROOT / "tests" / "data" / "openmeeg-sample-injection.npz",
        triangles=triangles,
        volts=gain.array().astype(np.float32),
    )


if __name__ == "__main__":
    main()
