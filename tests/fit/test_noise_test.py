"""The test for noise, against NumPy's Fourier transform."""

import numpy as np
import pytest

from cqdds._core.fitting import NoiseTest
from cqdds._fit.curve import Curve


@pytest.mark.parametrize("size", [24, 64, 100, 1000])
def test_a_fast_sine_has_the_power_that_numpy_finds(size):
    x, rng = np.arange(float(size)), np.random.default_rng(size)
    frequencies, phases = rng.uniform([0.3, 0], [0.5, 1], (50, 2)).T[:, :, None]
    rows = np.sin(2 * np.pi * (frequencies * x + phases)) + rng.normal(0, 0.3, (50, size))
    is_noise, patterned = NoiseTest(Curve(x, x), size, False).analyse(rows)
    rows -= rows.mean(axis=1, keepdims=True)
    length = 2 ** int(np.ceil(np.log2(2 * (size - 1))))
    powers = (abs(np.fft.rfft(rows, length)) ** 2).max(axis=1) / (rows**2).sum(axis=1)
    has_sine = powers > np.log(size) + 4
    assert has_sine.sum() > 40
    assert (is_noise == ~has_sine).all()
    expected = np.minimum(1, 2 * powers / size)
    assert patterned[has_sine] == pytest.approx(expected[has_sine])
