"""The flake and the strip, against sums of dipoles and textbook fields."""

import numpy as np
import pytest
from scipy.constants import mu_0

from ophyd_specdemod.sim import flake, simulated_microscope, strip
from tests.reconstruction.sources import MOMENT, Scan, dipoles, inside


def test_the_flake_is_two_domains_of_dipoles():
    up = [1.2 + 1.5j, 2.6 + 1.1j, 2.9 + 3.7j, 1.7 + 3.9j, 1.0 + 2.9j]
    down = [2.6 + 1.1j, 3.9 + 1.7j, 3.8 + 3.0j, 2.9 + 3.7j]

    def moment(places):
        places = places * 1e6 + 2.5 + 2.5j
        return MOMENT * (1.0 * inside([*up, up[0]], places) - inside([*down, down[0]], places))

    scan = Scan((40, 40), (100e-9, 100e-9), standoff=150e-9, theta=40, phi=250)
    expected, places = dipoles(scan, moment, fine=9).field, scan.places() * 1e6 + 2.5 + 2.5j
    found = flake(**scan.geometry).field(places.real, places.imag)
    np.testing.assert_allclose(found, expected, atol=0.02 * np.abs(expected).max())


@pytest.mark.parametrize(("theta", "phi"), [(0, 0), (90, -80)])
def test_far_from_its_bend_the_strip_is_an_endless_sheet(theta, phi):
    left = np.linspace(-1, 1, 21)
    places = 2.6 + 2j + (-190 + 1j * left) * np.exp(1j * np.radians(10))
    edges = [left + side + 0.08j for side in (0.2, -0.2)]
    # The real part is Bz, and the imaginary part the field to the current's left.
    sheet = mu_0 * 500e-6 / 400e-9 / (2 * np.pi) * np.log(edges[0] / edges[1])
    found = strip(theta=theta, phi=phi).field(places.real, places.imag)
    np.testing.assert_allclose(found, -sheet.imag if theta else sheet.real, atol=0.5e-6)


@pytest.mark.parametrize("make", [flake, strip])
def test_the_simulator_knows_them_by_name(make):
    x = np.linspace(0, 5, 7)
    found = simulated_microscope(sample=make.__name__).true_field(x, [2.0])
    np.testing.assert_array_equal(found[0], make().field(x, 2.0))
