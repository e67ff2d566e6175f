"""A magnetic flake and a strip that carries a current, with their fields from closed forms."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy import constants

from ..checks import finite, positive
from ._sample import Sample

_MICROMETRE = 1e-6
_FLAKE_MOMENT = 15 * constants.value("Bohr magneton") / 1e-18
# Corners are x + iy in µm, anticlockwise, within the 5 µm that the demo scans.
_UP_DOMAIN = (1.2 + 1.5j, 2.6 + 1.1j, 2.9 + 3.7j, 1.7 + 3.9j, 1.0 + 2.9j)
_DOWN_DOMAIN = (2.6 + 1.1j, 3.9 + 1.7j, 3.8 + 3.0j, 2.9 + 3.7j)
_BEND, _HEADINGS, _STRIP_WIDTH, _LEADS = 2.6 + 2.0j, (10.0, 55.0), 0.4, 1e4


def flake(
    moment: float = _FLAKE_MOMENT, standoff: float = 80e-9, theta: float = 54.7, phi: float = 30.0
) -> Sample:
    """A flake about 3 µm across at (2.5, 2.5) µm, with two opposite out-of-plane domains.

    Parameters
    ----------
    moment
        Per area of the left domain along +z, in amperes. The default is 15 µB/nm².
    standoff
        From the flake to the NV centre, in metres.
    theta, phi
        The NV axis in degrees, from +z and anticlockwise from +x.
    """
    # A uniform moment per area has the field of that current round its rim.
    rims = [(*corners, corners[0]) for corners in (_UP_DOMAIN, _DOWN_DOMAIN)]
    return _wires(rims, [finite("moment", moment), -moment], standoff, theta, phi)


def strip(
    current: float = 500e-6, standoff: float = 80e-9, theta: float = 54.7, phi: float = 30.0
) -> Sample:
    """A strip 400 nm wide that comes from the left and bends upwards at (2.6, 2.0) µm.

    Parameters
    ----------
    current
        In amperes, spread evenly over the width.
    standoff
        From the strip to the NV centre, in metres.
    theta, phi
        The NV axis in degrees, from +z and anticlockwise from +x.
    """
    # The sheet is a Gaussian quadrature of wires, closer together than the probe can tell.
    count = int(np.clip(3 * _STRIP_WIDTH * _MICROMETRE / positive("standoff", standoff), 16, 200))
    nodes, weights = np.polynomial.legendre.leggauss(count)
    before, after = np.exp(1j * np.radians(_HEADINGS))
    mitre = 1j * (before + after) / (1 + (after / before).real)
    bends = _BEND + mitre * _STRIP_WIDTH * nodes / 2
    paths = [(bend - _LEADS * before, bend, bend + _LEADS * after) for bend in bends]
    return _wires(paths, list(finite("current", current) * weights / 2), standoff, theta, phi)


def _wires(
    paths: Sequence[Sequence[complex]],
    currents: Sequence[float],
    standoff: float,
    theta: float,
    phi: float,
) -> Sample:
    """Biot and Savart's law for paths of straight segments."""
    if positive("standoff", standoff) > 1e-3:
        raise ValueError(f"standoff is in metres, not {standoff:g}. For 80 nm, give 80e-9.")
    height = standoff / _MICROMETRE
    polar, azimuth = np.radians([finite("theta", theta), finite("phi", phi)])

    def field(x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
        places = np.asarray(x) + 1j * np.asarray(y)
        total = np.zeros(places.shape)
        for path, current in zip(paths, currents, strict=True):
            for start, stop in pairwise(path):
                length, heading = abs(stop - start), np.angle(stop - start)
                own = (places - start) * np.exp(-1j * heading)
                square = own.imag**2 + height**2
                cosines = [end / np.sqrt(end**2 + square) for end in (own.real, own.real - length)]
                leftward = np.sin(polar) * np.sin(azimuth - heading)
                circling = own.imag * np.cos(polar) - height * leftward
                total += current * circling * (cosines[0] - cosines[1]) / square
        return total * constants.mu_0 / (4 * np.pi * _MICROMETRE)

    return Sample(field)
