"""Store blocks as they are, or as 16-bit multiples of a step that each block has."""

import numpy as np

from ..runtime.jit import kernel

_LARGEST = np.iinfo(np.int16).max


@kernel
def pack(
    panel: np.ndarray,
    scales: tuple[np.ndarray, np.ndarray],
    heights: np.ndarray,
    out: np.ndarray,
    steps: np.ndarray,
) -> None:
    """Divide a pile of blocks by the scales of its rows and columns, and store it flat."""
    top, width, is_rounded = 0, panel.shape[1], out.itemsize == 2
    for block, height in enumerate(heights):
        peak = np.int32(1)
        for i in range(top, top + height):
            line, bits = panel[i], panel[i].view(np.int32)
            for j in range(width):
                line[j] /= scales[0][i] * scales[1][j]
            # The sizes of floats sort as their bits do, and a maximum of those vectorises.
            for j in range(width):
                peak = max(peak, np.int32(bits[j] & 0x7FFFFFFF))
        size = max(np.int32(peak).view(np.float32), np.float32(1e-20))
        steps[block] = size / _LARGEST if is_rounded else 1
        factor = np.float32(1) / steps[block]
        for i in range(top, top + height):
            line, target = panel[i], out[i * width : (i + 1) * width]
            for j in range(width):
                target[j] = np.rint(factor * line[j]) if is_rounded else line[j]
        top += height
