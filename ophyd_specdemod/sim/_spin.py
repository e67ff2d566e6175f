"""The NV centre in a field that is not along its axis."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# Constants of nature, kept apart from the estimator's so that a slip there would show.
_GAMMA = 28.025e9
_GROUND, _EXCITED = 2.87e9, 1.42e9
SHIFT_PER_KELVIN = -74e3

# Usual room-temperature rates of the seven-level model, per µs, for m = 0, -1 and +1.
_RADIATIVE = 65.0
_PUMP = 0.1 * _RADIATIVE
_INTO_SINGLET = np.array([11.0, 80.0, 80.0])
_OUT_OF_SINGLET = np.array([3.0, 1.3, 1.3])
_SATURATING = 1e3


def apparent_field(along: Floats, across: float) -> tuple[Floats, Floats]:
    """The axial field (T) with the same splitting, and how far the resonances' mean rises (Hz).

    The levels of D Sz² + γ B·S are the roots of a cubic, here in units of D.
    """
    z2, x2 = (_GAMMA * along / _GROUND) ** 2, (_GAMMA * across / _GROUND) ** 2
    radius = np.sqrt(1 / 9 + (z2 + x2) / 3)
    cosine = (z2 / 3 - x2 / 6 - 1 / 27) / radius**3
    angle = np.arccos(np.clip(cosine, -1, 1)) / 3
    lowest = 2 * radius * np.cos(angle + 2 * np.pi / 3)
    splitting = 2 * np.sqrt(3) * radius * np.sin(np.pi / 3 - angle)
    # The three levels sum to zero about their mean, so the upper two average -lowest / 2.
    return splitting * _GROUND / (2 * _GAMMA), (-1.5 * lowest - 1) * _GROUND


@lru_cache(maxsize=256)
def quenching(along: float, across: float) -> tuple[float, float]:
    """The shares of the contrast and of the light that spin mixing leaves. Fields in tesla."""
    (contrast, light), (full_contrast, full_light) = (_optics(along, b) for b in (across, 0.0))
    return contrast / full_contrast, light / full_light


def _optics(along: float, across: float) -> tuple[float, float]:
    """Saturated contrast, as the mean of both transitions, and the light with no microwaves."""
    ground, excited = (_mixing(splitting, along, across) for splitting in (_GROUND, _EXCITED))
    rates = np.zeros((7, 7))  # From row to column: ground levels, excited levels, the singlet.
    rates[:3, 3:6] = _PUMP * ground.T @ excited
    rates[3:6, :3] = _RADIATIVE * excited.T @ ground
    rates[3:6, 6] = _INTO_SINGLET @ excited
    rates[6, :3] = _OUT_OF_SINGLET @ ground

    def light(driven: int, drive: float) -> float:
        flow = rates.copy()
        flow[0, driven] = flow[driven, 0] = drive
        balance = flow.T - np.diag(flow.sum(1))
        balance[6] = 1
        return float(np.linalg.solve(balance, np.eye(7)[6])[3:6].sum())

    bright = light(1, 0.0)
    return 1 - (light(1, _SATURATING) + light(2, _SATURATING)) / (2 * bright), bright


def _mixing(splitting: float, along: float, across: float) -> Floats:
    """The weight of m = 0, -1 and +1 (rows) in each level (columns, lowest first)."""
    z, x = _GAMMA * along, _GAMMA * across / np.sqrt(2)
    hamiltonian = np.array([[0, x, x], [x, splitting - z, 0], [x, 0, splitting + z]])
    return np.linalg.eigh(hamiltonian)[1] ** 2
