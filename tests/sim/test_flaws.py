from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from ophyd_specdemod import load_microscope
from ophyd_specdemod.devices import Chirp
from ophyd_specdemod.sim import Flaws, Probe, Sample, simulated_microscope
from tests.support import FLAT, HZ_PER_TESLA

DWELL = 20e-6
CENTER = 2.87e9 - 2.75e-3 * HZ_PER_TESLA
FREQUENCIES = CENTER + 30e6 * ((np.arange(50) + 0.5) / 50 - 0.5)
SATURATION = (11 / 4) ** 2 - 1


def driven(center=CENTER, sample=FLAT, probe=None, **flaws):
    """A world that has swept 30 MHz about `center`, at 0 dBm, since before time zero."""
    world = simulated_microscope(sample=sample, probe=probe, flaws=Flaws(**flaws)).world
    world.chirp = Chirp(30e6, 1e3)
    world.awg_center.change(-1.0, 0.0)
    world.lo_frequency.change(-1.0, center)
    world.lo_drive.change(-1.0, 1.0)
    world.awg_on.change(-1.0, 1.0)
    return world


def darkening(frequency, power=1.0, lines=(CENTER, 2 * 2.87e9 - CENTER)):
    s, deepest = SATURATION * power, 0.2 * (1 + SATURATION) / SATURATION
    return sum(deepest * s / (1 + s + ((frequency - line) / 2e6) ** 2) for line in lines)


def test_ripple_saturates_the_line_by_the_power_at_each_frequency():
    power = 10 ** (0.2 * np.cos(2 * np.pi * (FREQUENCIES - 2.87e9) / 40e6))
    means = driven(ripple=2, ripple_period=40e6, ripple_phase=90).mean_counts(0, DWELL, 50)
    np.testing.assert_allclose(means, 8 * (1 - darkening(FREQUENCIES, power)), rtol=5e-4)


@pytest.mark.parametrize("away", [-100e6, 0, 100e6])
def test_the_baseline_tilts_only_with_microwaves(away):
    world = driven(CENTER + away, baseline_tilt=0.01)
    tilt = world.mean_counts(0, DWELL, 50) / driven(CENTER + away).mean_counts(0, DWELL, 50)
    assert tilt[-1] / tilt[0] - 1 == pytest.approx(0.01, rel=0.12)
    assert abs(tilt.mean() - 1) < 0.07
    world.lo_drive.change(0.5, 0.0)
    np.testing.assert_allclose(world.mean_counts(1, DWELL, 50), 8)


@pytest.mark.parametrize("time", [10e-6, 60e-6])
def test_the_spin_obeys_a_first_order_equation_across_reads_and_the_jump(time):
    def slopes(t, state):
        asked = darkening(CENTER + 12e6 + 30e6 * (t * 1e3 % 1 - 0.5))
        return (asked - state[0]) / time, state[0]

    edges = DWELL * np.arange(101)
    exact = solve_ivp(slopes, (-1e-3, 2.1e-3), [0, 0], t_eval=edges, rtol=1e-7, atol=1e-12)
    world = driven(CENTER + 12e6, spin_time=time)
    reads = [world.mean_counts(a * DWELL, DWELL, n) for a, n in ((0, 7), (7, 44), (51, 49))]
    np.testing.assert_allclose(1 - np.hstack(reads) / 8, np.diff(exact.y[1]) / DWELL, atol=4e-4)


@pytest.mark.parametrize("time", [0, 2e-4])
def test_laser_noise_has_its_size_and_memory_across_reads(time):
    world = driven(probe=Probe(contrast=0), laser_noise=0.02, laser_noise_time=time)
    noise = np.array([world.mean_counts(i * 50 * DWELL, DWELL, 50) for i in range(800)]) / 8 - 1
    assert noise.std() == pytest.approx(0.02, rel=0.04)
    for early, late in ((noise[:-1, -1], noise[1:, 0]), (noise[:, 20], noise[:, 21])):
        assert np.corrcoef(early, late)[0, 1] == pytest.approx(time and np.exp(-0.1), abs=0.08)


def test_hum():
    means = driven(probe=Probe(contrast=0), hum=0.03, hum_frequency=60).mean_counts(0, DWELL, 5000)
    assert 2 * abs(np.fft.rfft(means / 8)[6]) / 5000 == pytest.approx(0.03, rel=1e-3)


def test_dead_time_counts_as_a_blinded_detector_does():
    gaps = np.random.default_rng(0).exponential(1 / 10e6, 2_000_000) + 50e-9
    exact = np.bincount((gaps.cumsum() / DWELL).astype(int))[:-1]
    counts = driven(dead_time=50e-9).counts(np.full(20_000, 10e6 * DWELL), DWELL)
    assert counts.mean() == pytest.approx(exact.mean(), rel=2e-3)
    assert counts.var() == pytest.approx(exact.var(), rel=0.05)


def test_topography_dims_and_brightens_by_place():
    world = driven(probe=Probe(contrast=0), topography=0.1)
    world.motion.play(0, np.random.default_rng(0).uniform(0, 50, (2000, 2)), 1e-3)
    brightness = world.mean_counts(0, DWELL, 100_000) / 8
    assert (brightness.mean(), brightness.std()) == pytest.approx((1, 0.1), abs=0.007)


@pytest.mark.parametrize("flaw", ["piezo_lag", "piezo_delay"])
def test_the_piezo_trails_a_ramp_and_then_catches_up(flaw):
    ruler = Sample(FLAT.field, brightness=lambda x, y: x)
    world = driven(sample=ruler, probe=Probe(contrast=0), **{flaw: 0.01})
    ramp = np.column_stack([np.arange(100) + 0.5, np.zeros(100)])
    world.motion.play(0.0, ramp, 1e-3)
    world.motion.play(0.1, ramp + np.array([100, 0]), 1e-3)
    x = world.mean_counts(0, DWELL, 15_000)[::50] / 8
    np.testing.assert_allclose(x[80:200], np.arange(80, 200) + 0.5 - 10, atol=0.02)
    assert x[-1] == pytest.approx(199.5, abs=0.01)
    assert x[9] == pytest.approx(3.37 if flaw == "piezo_lag" else 0, abs=0.05)


def test_warming_lowers_the_resonance():
    warm = driven(warming=0.05).mean_counts(100, DWELL, 50)
    np.testing.assert_allclose(warm, driven(CENTER + 370e3).mean_counts(100, DWELL, 50), rtol=1e-6)


@pytest.mark.parametrize("line", [0, 1])
@pytest.mark.parametrize(("across", "least", "most"), [(2e-3, 0.95, 0.999), (20e-3, 0.1, 0.7)])
def test_a_transverse_field_moves_the_lines_and_dims_them(across, least, most, line):
    sx = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]]) / np.sqrt(2)
    sz = np.diag([1.0, 0, -1])
    levels = np.linalg.eigvalsh(2.87e9 * sz @ sz + HZ_PER_TESLA * (2.75e-3 * sz + across * sx))
    lines = levels[1:] - levels[0]
    means = driven(lines[line], transverse_field=across).mean_counts(0, DWELL, 50)
    shape = darkening(FREQUENCIES - CENTER + lines[line], lines=lines)
    slope, light = np.polyfit(shape, means, 1)
    np.testing.assert_allclose(means, light + slope * shape, rtol=2e-4)
    assert least < -slope / light < most
    assert light < 8


def test_each_flaw_is_a_key_of_the_set_up_file(tmp_path):
    flaws = replace(Flaws.typical(), piezo_delay=2e-3)
    units = {"ripple": "dB", "ripple_phase": "deg", "warming": "K/s", "transverse_field": "T"}
    units |= {"ripple_period": "Hz", "hum_frequency": "Hz"}
    text = '[limits]\nmax_power = "0 dBm"\n[detector]\nbias = "2 mT"\n[simulation]\n'
    for name in (field.name for field in fields(flaws)):
        unit = "s" if name.endswith(("time", "lag", "delay")) else units.get(name)
        value = getattr(flaws, name)
        text += f'{name} = "{value} {unit}"\n' if unit else f"{name} = {value}\n"
    (tmp_path / "setup.toml").write_text(text)
    with load_microscope(tmp_path / "setup.toml") as scope:
        assert scope.world.flaws == flaws


@pytest.mark.parametrize(
    "flaw", [{"hum": 5}, {"spin_time": 10}, {"ripple_period": 0}, {"piezo_lag": -1}]
)
def test_impossible_flaws_are_refused(flaw):
    with pytest.raises(ValueError, match=next(iter(flaw))):
        Flaws(**flaw)
