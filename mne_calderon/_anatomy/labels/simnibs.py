"""The labels in a subject's ``m2m`` folder of SimNIBS."""

from pathlib import Path

#: The labels of charm, in SimNIBS 4.
CHARM = {
    1: "white",
    2: "grey",
    3: "csf",
    4: "bone",
    5: "scalp",
    6: "eyes",
    7: "compact_bone",
    8: "spongy_bone",
    9: "blood",
    10: "muscle",
    11: "cartilage",
    12: "fat",
}
# headreco, in SimNIBS 2 and 3, writes the tissues of its mesh, and before that its masks.
_HEADRECO_MESH = {label: CHARM[label] for label in range(1, 7)}
_HEADRECO_MASKS = _HEADRECO_MESH | {6: "air", 7: "eyes", 8: "csf"}
# The best first.
_LAYOUTS = {
    "final_tissues": CHARM,
    "*_final_contr": _HEADRECO_MESH,
    "*_masks_contr": _HEADRECO_MASKS,
}


def find_simnibs_labels(folder: Path) -> tuple[Path, dict[int, str]] | None:
    """Return the image of labels in a folder, and the name of each label."""
    for stem, names in _LAYOUTS.items():
        for ending in (".nii.gz", ".nii"):
            # macOS leaves a hidden file beside each one on a foreign disk.
            paths = [p for p in sorted(folder.glob(stem + ending)) if p.name[0] != "."]
            if len(paths) > 1:
                raise ValueError(
                    f"{folder} has both {paths[0].name} and {paths[1].name}. Keep the labels "
                    "of one subject in it."
                )
            if paths:
                return paths[0], names
    return None
