"""All spectra here are simulated; tests/cli/test_analyze.py has the measured ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import curve_fit
from scipy.signal import lfilter

from ophyd_specdemod.demod import METHODS, demodulate
from ophyd_specdemod.files import analyze_file
from tests.demod.physics import SHIFTS
from tests.files.spectra import (
    MEGAHERTZ,
    current_qudi,
    drawn,
    judged,
    legacy_qudi,
    lorentzian,
    noise,
    photon_sweeps,
    table,
)
from tests.support import SWEEP, mean_counts, rms

WIDE = np.linspace(2800, 2940, 200)
UNEVEN = np.union1d(np.arange(2800, 2940, 4.0), np.arange(2860, 2880, 0.25))


@pytest.fixture(scope="module")
def analyze(tmp_path_factory):
    path = tmp_path_factory.mktemp("analyze") / "sweep.csv"
    return lambda frequency, signal, **more: analyze_file(table(path, frequency, signal), **more)


def wandering(size, memory, seed):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise(size + 200, seed))[200:]


# The axis in MHz; the signal without noise, given the axis and the centre; the noise.
ONE_DIP = {
    "plain": (MEGAHERTZ, lambda f, c: 1 - 0.08 * lorentzian(f, c, 9), 0.007),
    "few points": (MEGAHERTZ[::4], lambda f, c: 1 - 0.2 * lorentzian(f, c, 9), 0.007),
    "faint on a slope": (
        WIDE,
        lambda f, c: 1e7 * (1 + 1e-4 * (f - 2870)) * (1 - 0.001 * lorentzian(f, c, 9)),
        500,
    ),
    "curved baseline": (
        WIDE,
        lambda f, c: 1 - 3e-6 * (f - 2850) ** 2 - 0.01 * lorentzian(f, c, 6),
        5e-4,
    ),
    "narrow in a wide span": (
        np.linspace(2500, 3200, 3000),
        lambda f, c: 1 - 0.02 * lorentzian(f, c, 1),
        0.002,
    ),
    "uneven axis": (UNEVEN, lambda f, c: 1 - 0.05 * lorentzian(f, c, 6), 0.003),
    "two ranges": (
        np.r_[MEGAHERTZ - 150, MEGAHERTZ],
        lambda f, c: 1 - 0.05 * lorentzian(f, c, 6),
        0.003,
    ),
    "zero baseline": (MEGAHERTZ, lambda f, c: -1e-9 * lorentzian(f, c, 9), 5e-11),
}


def pulls(analyze, kind, seeds):
    frequency, signal, scatter = ONE_DIP[kind]
    for seed in seeds:
        center = np.random.default_rng(seed + 1000).uniform(2865, 2875)
        found = analyze(
            frequency, signal(frequency, center) + scatter * noise(len(frequency), seed)
        )
        assert found.frequency_error < 0.4e6 or not found.valid
        yield (found.frequency - center * 1e6) / found.frequency_error if found.valid else np.nan


@pytest.mark.parametrize("kind", ONE_DIP)
def test_one_dip_is_found_within_its_error(analyze, kind):
    assert abs(next(pulls(analyze, kind, [0]))) < 3


@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ONE_DIP)
def test_error_bars_match_the_scatter(analyze, kind):
    found = np.array(list(pulls(analyze, kind, range(50))))
    assert np.isnan(found).sum() <= 1
    # With few points, the doubt about a slope that is not there makes the bars generous.
    assert (0.5 if kind == "few points" else 0.75) < rms(found[~np.isnan(found)]) < 1.3


def test_agrees_with_scipy_on_a_sloped_baseline(analyze):
    def line(f, center, width, contrast, level, slope):
        return level * (1 + slope * (f - 2870)) * (1 - contrast * lorentzian(f, center, width))

    truth = 2866, 8, 0.004, 2.5, 1e-4
    signal = line(MEGAHERTZ, *truth) + 3e-4 * noise(58)
    (center, width, contrast, *_), covariance = curve_fit(line, MEGAHERTZ, signal, truth)
    found = analyze(MEGAHERTZ, signal)
    assert found.frequency == pytest.approx(center * 1e6, abs=0.02e6)
    assert found.frequency_error == pytest.approx(np.sqrt(covariance[0, 0]) * 1e6, rel=0.1)
    assert (found.linewidth, found.contrast) == pytest.approx((width * 1e6, contrast), rel=0.02)


@pytest.mark.parametrize("method", METHODS)
def test_a_count_record_gives_what_demodulate_gives(tmp_path, method):
    counts = np.random.default_rng(0).poisson(np.tile(mean_counts(2e6, seconds=0.001), 400))
    np.save(tmp_path / "record.npy", counts)
    found = analyze_file(tmp_path / "record.npy", sweep=SWEEP, method=method)
    direct = demodulate(counts, SWEEP, method)
    assert (found.valid, found.sweeps) == (True, 400)
    assert found.frequency == pytest.approx(direct.frequency, abs=0.1 * direct.frequency_error)
    assert found.contrast == pytest.approx(direct.contrast, rel=0.02)


@pytest.mark.slow
def test_a_faint_record_is_judged_as_demodulate_would(tmp_path):
    valid = []
    for mean in (mean_counts(2e6, seconds=0.001), np.full(50, 8)):
        for seed in range(10):
            np.save(tmp_path / "a.npy", np.random.default_rng(seed).poisson(np.tile(mean, 20)))
            valid.append(analyze_file(tmp_path / "a.npy", sweep=SWEEP).valid)
    assert sum(valid[:10]) >= 7
    assert sum(valid[10:]) <= 1


def test_very_many_points(analyze):
    frequency = np.linspace(2700, 3000, 30_001)
    found = analyze(frequency, 1 - 0.01 * lorentzian(frequency, 2812, 2) + 0.005 * noise(30_001))
    assert found.valid
    assert found.frequency == pytest.approx(2812e6, abs=3 * found.frequency_error)


def test_a_baseline_near_zero_has_no_contrast(analyze):
    assert analyze(MEGAHERTZ, 0.02 * noise(58) - lorentzian(MEGAHERTZ, 2868, 6)).contrast is None


@pytest.mark.parametrize(
    ("signal", "reason"),
    [
        (1 + 0.01 * noise(200), "no dip"),
        (np.zeros(200), "no dip"),
        (np.ones(200), "no dip"),
        (WIDE + noise(200), "no dip"),
        (1e4 + (WIDE - 2870) ** 2 + 50 * noise(200), "no dip|curved baseline"),
        (10 + wandering(200, 0.8, 0), "no dip"),
        (100 + noise(200).cumsum(), "no dip"),
        (1 - 0.2 * lorentzian(WIDE, 2943, 12) + 0.002 * noise(200), "outside"),
        (100 + noise(200) - 50.0 * (abs(WIDE - 2870) < 0.5), "glitch"),
        (100 + noise(200) + 50 * np.exp(2800 - WIDE), "one end"),
        ((WIDE - 2870) * lorentzian(WIDE, 2870, 9) ** 2 + 0.02 * noise(200), "dispersive"),
        (10 + (WIDE - 2870) * lorentzian(WIDE, 2870, 9) + 0.02 * noise(200), "dispersive"),
    ],
    ids=[
        "flat",
        "dark",
        "constant",
        "slope",
        "bowl",
        "filtered",
        "drift",
        "flank",
        "glitch",
        "settling",
        "derivative",
        "dispersive",
    ],
)
def test_no_resonance(analyze, signal, reason):
    found = analyze(WIDE, signal)
    assert not found.valid
    assert any(words in found.reason for words in reason.split("|"))
    assert np.isfinite([found.frequency, found.frequency_error]).all()


@pytest.mark.slow
def test_drift_under_noise_is_seldom_taken_for_a_dip(analyze):
    drifts = [100 + noise(200, seed).cumsum() + 2 * noise(200, 100 + seed) for seed in range(30)]
    assert sum(analyze(WIDE, drift).valid for drift in drifts) <= 2


@pytest.mark.exhaustive
def test_noise_is_seldom_taken_for_a_dip(analyze):
    white = sum(analyze(MEGAHERTZ, 100 + noise(58, seed)).valid for seed in range(200))
    filtered = sum(analyze(WIDE, 100 + wandering(200, 0.8, seed)).valid for seed in range(30))
    assert white <= 2
    assert filtered <= 1


@given(st.lists(st.floats(-1e6, 1e6) | st.sampled_from([0.0, 1.0]), min_size=6, max_size=14))
def test_any_numbers_give_finite_estimates(analyze, signal):
    found = analyze(MEGAHERTZ[: len(signal)], signal, frequency_column=1, per_sweep=True)
    assert np.isfinite([found.frequency, found.frequency_error]).all()
    assert np.isfinite([found.per_sweep[0].frequency, found.per_sweep[0].frequency_error]).all()


@pytest.mark.parametrize(
    ("centers", "depths"),
    [
        ([2865, 2874], [0.08, 0.08]),
        ([2866, 2875], [0.1, 0.04]),
        ([2830, 2910], [0.02, 0.1]),
        ([2812, 2830, 2846, 2861, 2880, 2896, 2911, 2929], [0.03] * 8),
    ],
    ids=["overlapping", "shoulder", "unequal", "ensemble"],
)
def test_several_dips_are_listed_and_a_window_picks_one(analyze, centers, depths):
    signal = 1 - lorentzian(WIDE[:, None], np.array(centers), 8) @ depths + 0.001 * noise(200)
    found = analyze(WIDE, signal)
    assert not found.valid
    assert "--window" in found.reason
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx(centers, abs=0.4)
    picked = analyze(WIDE, signal, window=((centers[0] - 12) * 1e6, (centers[0] + 5) * 1e6))
    assert picked.valid
    assert picked.frequency / 1e6 == pytest.approx(centers[0], abs=0.4)


def test_a_blunt_line_is_one_dip(analyze):
    found = analyze(
        MEGAHERTZ, 1 - 0.1 * np.exp(-(((MEGAHERTZ - 2869) / 7) ** 2)) + 1e-3 * noise(58)
    )
    assert found.valid
    assert found.frequency == pytest.approx(2869e6, abs=0.1e6)


def test_a_peak_is_valid_only_when_asked_for(analyze):
    signal = 1 + 0.1 * lorentzian(MEGAHERTZ, 2866, 8) + 0.002 * noise(58)
    assert "--peaks" in analyze(MEGAHERTZ, signal).reason
    found = analyze(MEGAHERTZ, signal, peaks=True)
    assert found.valid
    assert found.frequency == pytest.approx(2866e6, abs=0.2e6)
    assert found.contrast == pytest.approx(0.1, rel=0.05)
    assert "omit --peaks" in analyze(MEGAHERTZ, 2 - signal, peaks=True).reason


def test_a_glitch_is_left_out_and_named(analyze):
    signal = 1 - 0.05 * lorentzian(MEGAHERTZ, 2866, 8) + 0.002 * noise(58)
    signal[[0, 45]] = 0, 0.5
    found = analyze(MEGAHERTZ, signal)
    assert found.valid
    assert found.frequency == pytest.approx(2866e6, abs=0.3e6)
    assert "2850.00, 2881.50 MHz" in found.notes[0]


def test_each_sweep_follows_a_drift_whatever_its_brightness(tmp_path):
    centers = np.linspace(2868, 2871, 40)
    brightness = 1 + 0.1 * noise((40, 1))
    (tmp_path / "raw.dat").write_text(legacy_qudi(photon_sweeps(centers) * brightness))
    found = analyze_file(tmp_path / "raw.dat", per_sweep=True)
    assert all(sweep.valid for sweep in found.per_sweep)
    frequency, error = np.array([(s.frequency, s.frequency_error) for s in found.per_sweep]).T
    assert rms(frequency - centers * 1e6) < 0.25e6
    assert 0.7 < rms((frequency - centers * 1e6) / error) < 1.3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": (2860, 2880)}, "holds 0 points.*from 2850e6 to 2889.9e6 Hz"),
        ({"window": (np.nan, 3e9)}, "finite"),
        ({"method": "guess"}, "'likelihood'"),
        ({"unit": "THz"}, "'GHz'"),
        ({"signal_column": 3}, "The columns are 1, 2"),
        ({"sweep": SWEEP}, r"for \.npy records"),
        ({"plot": "fit.jpg"}, r"\.png"),
    ],
)
def test_bad_options(analyze, options, message):
    with pytest.raises(ValueError, match=message):
        analyze(MEGAHERTZ, noise(58), **options)


@pytest.mark.parametrize("points", [2, 3, 6])
def test_a_dropout_is_not_the_resonance(analyze, points):
    frequency = np.linspace(2850, 2890, 81)
    signal = 1e5 * (1 - 0.05 * lorentzian(frequency, 2866, 8)) + 300 * noise(81, 0)
    signal[60 : 60 + points] = 0
    found = analyze(frequency, signal)
    assert found.valid
    assert found.frequency == pytest.approx(2866e6, abs=0.4e6)
    assert "drops to nothing" in found.notes[0]


@pytest.mark.parametrize("lengths", [(200, 95), (200, 105), (200, 200, 95), (95, 200, 200)])
def test_a_sweep_that_stops_early_leaves_no_step(analyze, lengths):
    line = 1 - 0.01 * lorentzian(WIDE, 2866, 8)
    signal = np.concatenate([(1 + 0.05 * i) * line[:n] for i, n in enumerate(lengths)])
    frequency = np.concatenate([WIDE[:n] for n in lengths])
    found = analyze(frequency, signal + 5e-4 * noise(len(signal)))
    assert found.valid
    assert found.frequency == pytest.approx(2866e6, abs=0.3e6)


def test_a_sweep_that_stops_before_the_dip_has_no_estimate(analyze):
    signal = photon_sweeps([2875] * 3).ravel()
    found = analyze(np.tile(MEGAHERTZ, 3)[:-40], signal[:-40], per_sweep=True)
    assert [sweep.valid for sweep in found.per_sweep] == [True, True, False]


@pytest.mark.parametrize("layout", ["columns", "stacked", "descending", "legacy", "current", "one"])
def test_zeros_that_fill_an_aborted_sweep_are_left_out(tmp_path, layout):
    sweeps, path = photon_sweeps([2862] * 10), tmp_path / "a.dat"
    sweeps[4 if layout == "stacked" else -1, 38:] = 0
    if layout == "legacy":
        path.write_text(legacy_qudi(sweeps))
    elif layout == "current":
        path.write_text(current_qudi(sweeps[::-1], sweeps=10))
    elif layout == "stacked":
        table(path, np.tile(MEGAHERTZ, 10), sweeps.ravel())
    elif layout == "descending":
        table(path, MEGAHERTZ[::-1], *sweeps[:, ::-1])
    else:
        table(path, MEGAHERTZ, *sweeps[-1 if layout == "one" else 0 :])
    found = analyze_file(path, signal_column=None if layout == "current" else "all")
    assert found.valid
    assert found.frequency == pytest.approx(2862e6, abs=0.4e6)
    assert "20 zeros" in found.notes[0]


@pytest.mark.parametrize(("center", "start"), [(2857, 2800), (2842, 2800), (2863, 2940)])
def test_a_settling_baseline_is_no_part_of_the_dip(analyze, center, start):
    signal = 1 + 0.02 * np.exp(-abs(WIDE - start) / 28) - 0.01 * lorentzian(WIDE, center, 11)
    found = analyze(WIDE, signal + 3e-4 * noise(200))
    assert found.valid
    assert found.frequency == pytest.approx(center * 1e6, abs=0.2e6)
    assert found.linewidth == pytest.approx(11e6, rel=0.1)


def test_a_far_broader_dip_is_a_pedestal(analyze):
    signal = 1 - 0.01 * (lorentzian(WIDE, 2857, 11) + lorentzian(WIDE, 2877, 90))
    found = analyze(WIDE, signal + 2e-4 * noise(200))
    assert found.valid
    assert found.frequency == pytest.approx(2857e6, abs=0.3e6)
    assert "broader structure at 287" in found.notes[0]


def test_a_narrow_dip_elsewhere_does_not_make_a_broad_one_baseline(analyze):
    frequency = np.linspace(2850, 2890, 161)
    signal = 1 - 0.01 * (lorentzian(frequency, 2864, 10) + lorentzian(frequency, 2884, 0.8))
    found = analyze(frequency, signal + 2e-4 * noise(161))
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx([2864, 2884], abs=0.2)


@pytest.mark.parametrize("seed", range(2))
def test_a_step_in_the_baseline_is_neither_dip_nor_dispersive(analyze, seed):
    frequency = np.linspace(2840, 2900, 121)
    signal = 1 - 0.01 * (frequency > 2885) - 0.02 * lorentzian(frequency, 2862, 6)
    found = analyze(frequency, signal + 5e-4 * noise(121, seed))
    assert found.valid
    assert found.frequency == pytest.approx(2862e6, abs=0.2e6)


@pytest.mark.parametrize("seed", range(2))
def test_a_sharp_ridge_at_zero_field_parts_two_dips(analyze, seed):
    frequency = np.linspace(2840, 2900, 121)
    signal = 1 - 0.03 * lorentzian(frequency, 2870, 16) + 0.012 * lorentzian(frequency, 2870, 3)
    found = analyze(frequency, signal + 2e-4 * noise(121, seed))
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx([2867.6, 2872.4], abs=0.5)


def multiplet(frequency, isotope, width):
    shifts = np.array(SHIFTS[isotope]) / 1e6
    return 1 - 0.01 * lorentzian(frequency[:, None], 2861 + shifts, width).sum(1)


@pytest.mark.parametrize(("isotope", "width"), [("15N", 4), ("14N", 2.5)])
def test_unresolved_hyperfine_lines_are_one_dip(analyze, isotope, width):
    frequency = np.linspace(2841, 2881, 201)
    found = analyze(frequency, multiplet(frequency, isotope, width) + 2e-4 * noise(201))
    assert found.valid
    assert found.frequency == pytest.approx(2861e6, abs=0.1e6)


@pytest.mark.parametrize(
    ("isotope", "scatter", "seed"), [("15N", 5e-4, 0), ("14N", 5e-4, 0), ("14N", 4e-3, 8)]
)
def test_a_resolved_multiplet_is_one_resonance(analyze, isotope, scatter, seed):
    frequency = np.linspace(2855, 2867, 121)
    found = analyze(frequency, multiplet(frequency, isotope, 0.5) + scatter * noise(121, seed))
    assert (found.valid, len(found.dips)) == (True, 1)
    assert found.frequency == pytest.approx(2861e6, abs=0.15e6)
    lines = [line.frequency - 2861e6 for line in found.components]
    assert lines == pytest.approx(SHIFTS[isotope], abs=0.15e6)


@pytest.mark.parametrize("depths", [[0.009, 0.01, 0.011], [0.005, 0.007, 0.01]])
def test_hyperfine_lines_may_differ_in_depth_and_a_window_picks_one(analyze, depths):
    frequency = np.linspace(2855, 2867, 121)
    lines = lorentzian(frequency[:, None], np.array([2858.84, 2861, 2863.16]), 0.7)
    signal = 1 - lines @ depths + 5e-5 * noise(121)
    found = analyze(frequency, signal)
    assert (found.valid, len(found.components)) == (True, 3)
    picked = analyze(frequency, signal, window=(2862.2e6, 2865e6))
    assert (picked.valid, picked.components) == (True, ())
    assert picked.frequency == pytest.approx(2863.16e6, abs=0.03e6)


@pytest.mark.parametrize(("width", "components"), [(1.0, 3), (3.0, 0)])
def test_an_ensemble_has_eight_dips_whatever_their_hyperfine_lines(analyze, width, components):
    frequency = np.arange(2780, 2960, 0.4)
    centers = np.array([2795, 2818, 2836, 2859, 2883, 2905, 2922, 2944])
    lines = np.add.outer(centers, [-2.16, 0, 2.16]).ravel()
    signal = 1 - 0.005 * lorentzian(frequency[:, None], lines, width).sum(1)
    found = analyze(frequency, signal + 1e-4 * noise(len(frequency)))
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx(centers, abs=0.1)
    assert {len(dip.components) for dip in found.dips} == {components}


@pytest.mark.parametrize(("apart", "depth"), [(3.03, 0.4), (4.5, 1)])
def test_other_close_lines_are_no_multiplet(analyze, apart, depth):
    frequency = np.linspace(2841, 2881, 201)
    lines = lorentzian(frequency, 2860, 4) + depth * lorentzian(frequency, 2860 + apart, 4)
    reason = analyze(frequency, 1 - 0.01 * lines + 2e-4 * noise(201)).reason
    assert "two dips" in reason
    assert "multiplet" not in reason


def test_the_bottom_of_a_steep_coarse_dip_is_no_spike(analyze):
    frequency = np.arange(2780, 2961, 2.0)
    dips = 0.016 * np.exp2(-(((frequency - 2865.6) / 4.4) ** 2))
    dips += 0.012 * np.exp2(-(((frequency - 2874.5) / 3.2) ** 2)) + 0.002 * (frequency == 2874)
    found = analyze(frequency, 5e6 * (1 - dips) + 300 * noise(91))
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx([2865.6, 2874.5], abs=0.4)
    assert found.notes == ()
    lone = analyze(frequency, 1 - 0.05 * lorentzian(frequency, 2866, 2.6) + 1e-4 * noise(91))
    assert (lone.valid, lone.notes) == (True, ())


def test_a_bend_is_no_dip(analyze):
    frequency = np.arange(2600, 3201, 3.0)
    dips = lorentzian(frequency, 2700, 9) + lorentzian(frequency, 3080, 9)
    signal = 1e6 + 17 * abs(frequency - 2927) - 6000 * dips + 100 * noise(201)
    found = analyze(frequency, signal)
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx([2700, 3080], abs=0.3)
    between = analyze(frequency, signal, window=(2830e6, 3030e6))
    assert (between.reason[:6], between.dips) == ("no dip", ())


def test_a_v_is_seldom_taken_for_a_dip(analyze):
    frequency = np.arange(2830, 3031, 3.0)
    signals = (1e6 + 17 * abs(frequency - 2927) + 100 * noise(67, seed) for seed in range(10))
    # Now and then the noise makes a Lorentzian the better fit.
    assert sum(analyze(frequency, signal).valid for signal in signals) <= 1


@pytest.mark.parametrize("seed", [5550, 5586])
def test_a_bowl_across_the_sweep_is_no_dip(analyze, seed):
    frequency, signal, centers = drawn(seed)
    assert (len(centers), analyze(frequency, signal).dips) == (0, ())


def test_a_pair_on_a_pedestal_is_two_dips(analyze):
    frequency = np.linspace(2850, 2900, 251)
    pedestal = np.interp(frequency, [2850, 2870, 2894, 2895], [0.9955, 0.975, 0.996, 1])
    signal = pedestal + 0.013 * lorentzian(frequency, 2870, 2) + 1.5e-4 * noise(251)
    found = analyze(frequency, signal)
    assert found.reason.startswith("two dips")
    assert [dip.frequency / 1e6 for dip in found.dips] == pytest.approx([2867.5, 2872.5], abs=1)


@pytest.mark.parametrize("seed", [1, 3, 8])
def test_peaks_with_dropouts_are_still_peaks(analyze, seed):
    frequency, random = np.linspace(2850, 2890, 161), np.random.default_rng(seed)
    signal = 1e-3 * (lorentzian(frequency, 2866, 4) + lorentzian(frequency, 2873, 4)) + 2e-5
    signal *= np.where(random.random(161) < 0.25, random.random(161), 1)
    found = analyze(frequency, signal)
    assert ("--peaks" in found.reason, found.dips) == (True, ())
    peaks = analyze(frequency, signal, peaks=True).dips
    assert [peak.frequency / 1e6 for peak in peaks] == pytest.approx([2866, 2873], abs=0.6)


def test_zero_crossings_are_no_dead_points(analyze):
    frequency = np.linspace(2840, 2900, 201)
    signal = 0.1 - 0.5 * (frequency - 2870) * lorentzian(frequency, 2870, 4) ** 2
    signal[np.abs(signal).argsort()[:2]] = 0
    found = analyze(frequency, signal + 5e-4 * noise(201))
    assert ("dispersive" in found.reason, found.notes) == (True, ())


@pytest.mark.parametrize("shared", [0, 0.02])
def test_what_the_background_shares_divides_out(tmp_path, shared):
    frequency = np.linspace(2840, 2900, 61)
    background = 1 - shared * lorentzian(frequency, 2884, 12)
    signal = background * (1 - 0.04 * lorentzian(frequency, 2862, 7))
    names = [f"{kind} Run {run}" for run in range(3) for kind in ("Signal", "Background")]
    runs = np.tile([signal, background], (3, 1)) + 5e-4 * noise((6, 61))
    found = analyze_file(table(tmp_path / "a.csv", frequency, *runs, header=f"f,{','.join(names)}"))
    assert (found.valid, found.sweeps) == (True, 3)
    assert found.frequency == pytest.approx(2862e6, abs=0.1e6)
    assert (found.linewidth, found.contrast) == pytest.approx((7e6, 0.04), rel=0.04)
    assert (found.read.signal, found.read.reference) == (tuple(names[::2]), tuple(names[1::2]))


@pytest.mark.exhaustive
def test_drawn_spectra_give_the_right_dips(analyze):
    right, off = np.array([judged(analyze, seed) for seed in range(240)]).T
    assert right.mean() >= 0.95
    assert off.mean() < 0.005
