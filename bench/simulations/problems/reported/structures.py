"""The ten-bar cantilever truss, in inches and thousands of pounds."""

from collections.abc import Sequence

import numpy as np

# The first four nodes are free, and the last two are pinned to the wall.
_NODES = 360.0 * np.array([(2, 1), (2, 0), (1, 1), (1, 0), (0, 1), (0, 0)])
_BARS = [(4, 2), (2, 0), (5, 3), (3, 1), (2, 3), (0, 1), (4, 3), (5, 2), (2, 1), (3, 0)]
_LOADS = np.array([0, 0, 0, -100.0, 0, 0, 0, -100])


def _geometry() -> tuple[np.ndarray, np.ndarray]:
    """The bars' lengths, and the matrix from displacements to their extensions."""
    lengths, extensions = np.zeros(10), np.zeros((10, 6, 2))
    for bar, (start, end) in enumerate(_BARS):
        vector = _NODES[end] - _NODES[start]
        lengths[bar] = np.hypot(*vector)
        extensions[bar, [start, end]] = np.outer([-1, 1], vector / lengths[bar])
    return lengths, extensions[:, :4].reshape(10, 8)


_LENGTHS, _EXTENSIONS = _geometry()


def ten_bar_truss(
    areas: Sequence[float], modulus: float = 1e4, density: float = 0.1
) -> tuple[float, np.ndarray, np.ndarray]:
    """The weight, the bars' stresses and the vertical deflections of the two tips."""
    stiffness = _EXTENSIONS.T * (modulus / _LENGTHS * areas) @ _EXTENSIONS
    displacements = np.linalg.solve(stiffness, _LOADS)
    stresses = modulus / _LENGTHS * (_EXTENSIONS @ displacements)
    return (density * _LENGTHS) @ areas, stresses, displacements[[1, 3]]
