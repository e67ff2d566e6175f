import numpy as np
import pytest

from ophyd_specdemod.callbacks import LiveSensitivity
from ophyd_specdemod.demod import cramer_rao_sensitivity, phase_sensitivity
from ophyd_specdemod.plans import raster_scan, sensitivity_benchmark
from tests.support import HZ_PER_TESLA, LINE, microwaves_on, python


def test_noise_falls_as_root_time_and_follows_the_theory(RE, docs, scope):
    scope.coil.put(0.4e-3)
    RE(sensitivity_benchmark(scope.detector, [20e6, 45e6], [0.025, 0.1], samples=300))
    docs.validate()
    spans, times = docs.column("nv_window_span"), docs.column("nv_sample_time")
    assert (spans.tolist(), times.tolist()) == ([20e6, 20e6, 45e6, 45e6], [0.025, 0.1] * 2)
    assert docs.column("nv_field").mean(1) == pytest.approx(0.4e-3, abs=6e-6)
    for key, formula in ("nv_field", cramer_rao_sensitivity), ("nv_phase_field", phase_sensitivity):
        noise = docs.column(key).std(1) * HZ_PER_TESLA
        theory = [formula(LINE, 400e3, span) for span in spans]
        assert noise * np.sqrt(times) == pytest.approx(theory, rel=0.17)
        assert np.polyfit(np.log(times), np.log(noise / theory), 1)[0] == pytest.approx(
            -0.5, abs=0.1
        )
    probe = docs.of("start")[0]["specdemod"]["benchmark_probe"]
    assert [probe["linewidth"], probe["contrast"]] == pytest.approx([11e6, 0.2], rel=0.06)
    assert probe["count_rate"] == pytest.approx(400e3, rel=0.01)


def test_a_failure_keeps_the_records_and_restores_the_settings(RE, docs, scope):
    def break_the_counter(name, doc):
        scope.counter.read_bins = lambda count: 1 / 0

    RE.subscribe(break_the_counter, "event")
    with pytest.raises(ZeroDivisionError):
        RE(sensitivity_benchmark(scope.detector, [20e6, 40e6], [0.01], samples=10))
    assert len(docs.events()) == 1
    assert scope.detector.span.get() == 30e6
    assert not microwaves_on(scope)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"spans": [30e6, 500e6]}, "does not fit"),
        ({"spans": 30e6}, "spans must be a list"),
        ({"spans": []}, "spans must be a list"),
        ({"integration_times": [0.01, 1e-5]}, "shorter than one sweep"),
        ({"samples": 2}, "samples"),
        ({"samples": 10**9}, "fewer samples"),
    ],
)
def test_bad_arguments_are_refused_before_any_message(scope, arguments, message):
    with pytest.raises(ValueError, match=message):
        next(sensitivity_benchmark(scope.detector, **arguments))


def test_the_table_and_figure_show_the_records(RE, docs, scope, caplog):
    printed = []
    live = LiveSensitivity(out=printed.append)
    RE.subscribe(live)
    RE(sensitivity_benchmark(scope.detector, [30e6], [0.01, 0.02], samples=40))
    own, phase = (docs.column(key).std(1, ddof=1) * 1e6 for key in ("nv_field", "nv_phase_field"))
    RE(raster_scan(scope.detector, scope.stage, (0, 1, 3), (0, 1, 2), progress=False))
    assert live.table == "\n".join(printed)
    rows = np.array([line.split()[:-1] for line in printed[2:] if "Adaptive" not in line], float)
    assert rows[:, [3, 6]] == pytest.approx(np.column_stack([own, phase]), abs=0.01)
    assert rows[0, 5] == pytest.approx(38.5, rel=0.05)
    assert live.figure.axes[0].lines[0].get_ydata() == pytest.approx(own)
    assert not [record for record in caplog.records if record.exc_info]


@pytest.mark.slow
def test_a_stored_run_replays(RE, scope, store):
    live, again = LiveSensitivity(), LiveSensitivity()
    (uid,) = RE(sensitivity_benchmark(scope.detector, [20e6, 40e6], [0.01], 20), [store, live])
    for pair in store.db[uid].documents():
        again(*pair)
    assert again.table == live.table != ""
    assert len(again.figure.axes) == 3


@pytest.mark.exhaustive
def test_the_command_prints_and_draws(tmp_path):
    command = "-m", "ophyd_specdemod", "benchmark", "--spans", "30e6", "--times"
    refused = python(*command, "1e-6", cwd=tmp_path)
    assert (refused.returncode, list(tmp_path.iterdir())) == (1, [])
    done = python(*command, "0.01", "--figure", "noise.png", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert float(done.stdout.splitlines()[2].split()[3]) == pytest.approx(41, rel=0.2)
    assert (tmp_path / "noise.png").read_bytes().startswith(b"\x89PNG")
