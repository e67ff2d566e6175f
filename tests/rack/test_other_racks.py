"""The simulated racks with an FM input or a photodiode, against the one with neither."""

import re

import numpy as np
import pytest

from ophyd_specdemod import load_microscope
from ophyd_specdemod.cli import main
from ophyd_specdemod.plans import calibrate, follow_scan, raster_scan
from ophyd_specdemod.rack import check_microscope
from ophyd_specdemod.sim import Sample, simulated_microscope
from tests.support import FLAT, ROOT, rms

SLOW = pytest.mark.slow


def example(name):
    return ROOT / "examples" / f"{name}.toml"


def errors(RE, docs, scope, rows):
    x, y = (0, 5, 100), (0, (rows - 1) * 0.05, rows)
    RE(raster_scan(scope.detector, scope.stage, x, y, rate=100, progress=False))
    image = docs.image()
    return (image.field.values - scope.true_field(image.x, image.y))[image.valid.values]


@pytest.mark.parametrize(
    ("name", "finding"), [pytest.param("fm", "deviation", marks=SLOW), ("photodiode", "light")]
)
def test_example_passes_the_check(capsys, name, finding):
    assert main(["check", str(example(f"simulated-{name}"))]) == 0
    assert f"pass  {finding}" in capsys.readouterr().out


@pytest.mark.parametrize("rows", [20, pytest.param(100, marks=pytest.mark.exhaustive)])
def test_examples_image_as_well_as_the_first(RE, docs, rows):
    found = {}
    for name in ("simulated", "simulated-fm", "simulated-photodiode"):
        with load_microscope(example(name)) as scope:
            found[name] = errors(RE, docs, scope, rows)
        print(f"{name}: {rms(found[name]) * 1e6:.1f} µT RMS, {len(found[name]) / rows:.2f} % valid")
    usual = found.pop("simulated")
    for error in found.values():
        assert rms(error) == pytest.approx(rms(usual), rel=0.1)
        assert len(error) > 0.99 * len(usual)


@pytest.mark.parametrize("error", [0.04, pytest.param(-0.04, marks=SLOW)])
def test_check_measures_the_true_deviation(error):
    scope = simulated_microscope(sample=FLAT, source="fm", deviation_error=error)
    scope.detector.delay.put(1.6e-6)
    (failed,) = [finding for finding in check_microscope(scope) if not finding.passed]
    value, uncertainty = map(float, re.match(r"(\S+) ± (\S+) MHz", failed.detail).groups())
    assert failed.name == "deviation"
    assert abs(value - 32 * (1 + error)) < 3 * uncertainty < 0.7
    assert "calibrate" in failed.remedy


def test_only_fm_has_a_deviation_error():
    with pytest.raises(ValueError, match='source to "fm"'):
        simulated_microscope(deviation_error=0.03)
    with pytest.raises(ValueError, match="a share"):
        simulated_microscope(source="fm", deviation_error=np.float64(3))


@SLOW
@pytest.mark.parametrize("error", [0.05, -0.05])
def test_calibrate_removes_a_deviation_error(RE, docs, error):
    def stretch():
        """Of fields that tracking follows by hops alone."""
        scope.detector.tracking.put("bayes")
        RE(raster_scan(scope.detector, scope.stage, (-1, 1, 60), (0, 0.2, 5), 20, progress=False))
        image = docs.image()
        assert image.valid.mean() > 0.99
        true = scope.true_field(image.x, image.y)
        return np.polyfit(true.ravel(), image.field.values.ravel(), 1)[0] - 1

    sample = Sample(lambda x, y: 0.4e-3 * x)
    scope = simulated_microscope(sample=sample, source="fm", deviation_error=error)
    before = stretch()
    scope.stage.move_to(0, 0)
    RE(calibrate(scope.detector, field_range=0.6e-3))
    after, found = stretch(), scope.detector.settings().span_scale
    print(f"{error:+.0%}: found {found:.4f}; fields {before:+.2%} off, and then {after:+.2%}")
    assert before == pytest.approx(-error, abs=0.015)
    assert abs(after) < 0.015
    scope.stage.move_to(0, 0)
    assert [str(finding) for finding in check_microscope(scope) if not finding.passed] == []


def test_afm_is_followed_with_fm_and_a_photodiode(RE, docs, tmp_path):
    analog = '[simulation]\nsource = "fm"\nsensor = "photodiode"'
    text = example("simulated-afm").read_text("utf-8").replace("[simulation]", analog)
    (path := tmp_path / "analog.toml").write_text(text, "utf-8")
    with load_microscope(path) as scope:
        RE(follow_scan(scope.detector, scope.scanner, (0, 1.55, 32), (0, 0.15, 4), rate=100))
    image = docs.image()
    error = (image.field.values - scope.true_field(image.x, image.y))[image.valid.values]
    assert len(error) > 120
    assert rms(error) < 55e-6
