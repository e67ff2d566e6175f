"""The figure and table of a `sensitivity_benchmark`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from ophyd_specdemod.demod import (
    GYROMAGNETIC_RATIO,
    LineShape,
    allan_deviation,
    cramer_rao_sensitivity,
    fit_sensitivity,
    phase_sensitivity,
    slope_sensitivity,
)
from ophyd_specdemod.documents import METADATA_KEY

from ._report import LiveReport

Record = dict[str, Any]

_MICROTESLA_PER_HZ = 1e6 / GYROMAGNETIC_RATIO
_ROW = "{:>9} {:>6} {:>9} {:>11} {:>7} {:>7} {:>7} {:>7} {:>7}"
_OWN: dict[str, Any] = {"marker": "o", "markersize": 5}
_PHASE: dict[str, Any] = {"marker": "s", "markersize": 7, "fillstyle": "none"}
_ADAPTIVE: dict[str, Any] = {"marker": "*", "markersize": 10}


class LiveSensitivity(LiveReport):
    """Plot a `sensitivity_benchmark`, and print its table.

    Parameters
    ----------
    out
        Takes each row of the table as it comes. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (12.0, 4.2)
    kind = "sensitivity"

    @property
    def _probe(self) -> tuple[LineShape, float]:
        probe = dict(self._start[METADATA_KEY]["benchmark_probe"])
        count_rate = probe.pop("count_rate")
        return LineShape(**probe), count_rate

    def _bound(self, span: float) -> float:
        bins = round(1 / (self._settings["sweep_rate"] * self._settings["dwell"]))
        return cramer_rao_sensitivity(*self._probe, span, bins=bins)

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        line, count_rate = self._probe
        if not self._events:
            self._print(
                f"Probe: {line.linewidth / 1e6:.2f} MHz wide, contrast {line.contrast:.1%}, "
                f"{count_rate / 1e3:.0f} kcounts/s. Noise of one sample in µT:"
            )
            names = self._settings["method"], "Allan", "bound", "phase", "theory", "valid"
            self._print(_ROW.format("span/MHz", "alpha", "time/ms", *names))
        span, time = data["window_span"], data["sample_time"]
        if stream == "adaptive":
            own = np.std(data["field"], ddof=1) * 1e6
            super()._take(stream, {"span": span, "time": time, "own": own})
            limit = slope_sensitivity(line, count_rate) * _MICROTESLA_PER_HZ / np.sqrt(time)
            self._print(
                f"Adaptive sweep, {time * 1e3:g} ms: {own:.2f} µT; the steepest slope allows "
                f"{limit:.2f}. {np.mean(data['valid']):.1%} valid."
            )
            return
        field, phase = (np.asarray(data[key], float) * 1e6 for key in ("field", "phase_field"))
        own, by_phase = np.std(field, ddof=1), np.std(phase, ddof=1)
        allan = allan_deviation(field, time)
        super()._take(
            stream, {"span": span, "time": time, "own": own, "phase": by_phase, "allan": allan}
        )
        scale = _MICROTESLA_PER_HZ / np.sqrt(time)
        theory = phase_sensitivity(line, count_rate, span) * scale
        noises = own, allan[1][0], self._bound(span) * scale, by_phase, theory
        self._print(
            _ROW.format(
                f"{span / 1e6:g}",
                f"{span / line.linewidth:.2f}",
                f"{time * 1e3:g}",
                *(f"{noise:.2f}" for noise in noises),
                f"{np.mean(data['valid']):.1%}",
            )
        )

    def _plot(self, figure: Figure, events: dict[str, list[Record]]) -> None:
        margins = {"left": 0.06, "right": 0.99, "bottom": 0.13, "top": 0.84, "wspace": 0.26}
        noise, window, allan = figure.subplots(1, 3, gridspec_kw=margins)
        records = sorted(events["primary"], key=lambda record: record["time"])
        spans = list(dict.fromkeys(record["span"] for record in events["primary"]))
        self._plot_theory(window, spans)
        for index, span in enumerate(spans):
            ours, colour = [r for r in records if r["span"] == span], f"C{index % 10}"
            times, alpha = np.array([r["time"] for r in ours]), span / self._probe[0].linewidth
            for key, style, dashes in (("own", _OWN, "-"), ("phase", _PHASE, "--")):
                values = np.array([r[key] for r in ours])
                # The median, since false dips at the shortest times are not shot noise.
                sensitivity = np.median(values * np.sqrt(times))
                noise.plot(times, values, color=colour, linestyle="", **style)
                noise.plot(times, sensitivity / np.sqrt(times), dashes, color=colour, linewidth=0.8)
                window.plot(alpha, sensitivity, color=colour, **style)
            label = f"{span / 1e6:g} MHz"
            allan.plot(*_pooled_allan(ours), ".-", color=colour, label=label)
        keys = [(self._settings["method"], _OWN), ("phase", _PHASE)]
        if adaptive := events.get("adaptive"):
            times, values = (np.array([r[key] for r in adaptive]) for key in ("time", "own"))
            alpha = adaptive[0]["span"] / self._probe[0].linewidth
            noise.plot(times, values, "k", linestyle="", **_ADAPTIVE)
            window.plot(alpha, np.median(values * np.sqrt(times)), "k", **_ADAPTIVE)
            keys.append(("adaptive sweep", _ADAPTIVE))
        handles = [Line2D([], [], color="k", linestyle="", label=k, **style) for k, style in keys]
        noise.legend(handles=handles, fontsize="small")
        allan.legend(title="Span", fontsize="small")
        _label(noise, "Noise (lines fall as 1/√t)", "Integration time (s)", "Deviation (µT)")
        _label(window, "Sensitivity", "α = span / linewidth", "Sensitivity (µT/√Hz)")
        _label(allan, f"Stability ({keys[0][0]})", "Averaging time (s)", "Allan deviation (µT)")

    def _plot_theory(self, axes: Axes, spans: list[float]) -> None:
        line, rate = self._probe
        alphas = np.geomspace(min(spans) / 1.3, max(spans) * 1.3, 25) / line.linewidth
        curves = {
            "phase": ("-", lambda span: phase_sensitivity(line, rate, span)),
            "phase, approximate": (
                "-.",
                lambda span: phase_sensitivity(line, rate, span, approximate=True),
            ),
            "fit, approximate": (
                "--",
                lambda span: fit_sensitivity(line, rate, span, approximate=True),
            ),
            "Cramér-Rao bound": ("-", self._bound),
            "steepest slope": (":", lambda span: slope_sensitivity(line, rate)),
        }
        for label, (dashes, formula) in curves.items():
            values = [formula(alpha * line.linewidth) * _MICROTESLA_PER_HZ for alpha in alphas]
            colour = "k" if "bound" in label else "0.55"
            axes.plot(alphas, values, dashes, color=colour, linewidth=1, label=label)
        axes.legend(fontsize="small")


def _pooled_allan(records: list[Record]) -> tuple[list[float], list[float]]:
    """One curve from records in order of time: each gives way where a longer one begins."""
    ends = [record["time"] for record in records[1:]] + [np.inf]
    points = [
        (time, deviation)
        for record, end in zip(records, ends, strict=True)
        for time, deviation in zip(*record["allan"], strict=True)
        if time < 0.9 * end
    ]
    return [time for time, _ in points], [deviation for _, deviation in points]


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set(xscale="log", yscale="log", title=title, xlabel=x, ylabel=y)
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axis.set_major_formatter(FormatStrFormatter("%g"))
        axis.set_minor_formatter(NullFormatter())
