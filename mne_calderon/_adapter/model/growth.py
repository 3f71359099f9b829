"""How a head changes with age. docs/no_mri.md has the sources and the uncertainty.

Between the ages that are listed, the figures are interpolated.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.private_mne import validate_type

#: In years. Before the first, the fontanelles are open and the brain has another shape.
YOUNGEST, ADULT, _OLDEST = 2, 18, 125
# Means of both sexes in the CT images of Liu et al. (2022): the volume within the skull in
# ml, and the thickness of the frontal and parietal bones in mm.
_AGES = YOUNGEST, 3, 5, 7, 10
_VOLUMES = 1020, 1110, 1200, 1250, 1280
_BONES = 2.4, 2.6, 2.9, 3.0, 3.2
# The scalp is about this many mm thick up to this age, and then grows (Sharma et al., 2020).
_CHILDS_SCALP, _SCALP_GROWS = 4.0, 7
# The skull's conductivity in S/m: the lowest estimate for newborns (Odabaee et al., 2014), the
# mean of children aged 8 to 12 (Lai et al., 2005), and our default for adults.
_SKULL_AGES, _SKULL_CONDUCTIVITIES = (0, 10, ADULT), (0.06, 0.013, 0.01)


class Cover(NamedTuple):
    """The thicknesses between the brain and the air over the upper head, in mm."""

    csf: float
    bone: float
    scalp: float


#: About those in the segmentations of Colin27 and the New York Head.
ADULTS_COVER = Cover(1.5, 6.3, 8.4)


def check_age(age: Any) -> float | None:
    """Return an age in years, if one is given."""
    validate_type(age, ("numeric", None), "age")
    if age is None:
        return None
    if not 0 <= age <= _OLDEST:
        raise ValueError(f"age must be in years, got {age:g}")
    if age < YOUNGEST:
        raise ValueError(
            f"An age of {age:g} years is under the {YOUNGEST} years that are supported, "
            "since an infant's skull has open fontanelles and its brain has another shape "
            "and contrast. Use the surfaces of mne.datasets.fetch_infant_template, as the "
            "guide 'No MRI' shows."
        )
    return float(age)


def is_child(age: float | None) -> bool:
    """Tell whether an age changes any default."""
    return age is not None and age < ADULT


def cover_at(age: float | None) -> Cover:
    """Return the usual thicknesses. CSF is taken to be the same at all ages."""
    age = age or ADULT
    bone = np.interp(age, [*_AGES, ADULT], [*_BONES, ADULTS_COVER.bone])
    scalp = np.interp(age, [_SCALP_GROWS, ADULT], [_CHILDS_SCALP, ADULTS_COVER.scalp])
    return ADULTS_COVER._replace(bone=float(bone), scalp=float(scalp))


def size_at(age: float | None, adults_ml: float) -> float:
    """Return the factor on the lengths of an adult head that has this volume in its skull."""
    volume = np.interp(age or ADULT, [*_AGES, ADULT], [*_VOLUMES, adults_ml])
    return float(np.cbrt(volume / adults_ml))


def skull_factor(age: float | None) -> float:
    """Return how many times better the skull conducts than an adult's."""
    logs = np.log(np.divide(_SKULL_CONDUCTIVITIES, _SKULL_CONDUCTIVITIES[-1]))
    return float(np.exp(np.interp(age or ADULT, _SKULL_AGES, logs)))
