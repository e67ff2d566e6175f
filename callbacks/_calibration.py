"""The figure and report of a `calibrate`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ophyd_specdemod.demod.calibration import Calibration, parse
from ophyd_specdemod.documents import METADATA_KEY

from ._report import LiveReport

_POOR_FIT = 1.3


class LiveCalibration(LiveReport):
    """Plot a `calibrate`, and print its report.

    Parameters
    ----------
    out
        Takes each line of text as it comes. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (11.0, 7.0)
    kind = "calibration"

    @property
    def _calibration(self) -> Calibration | None:
        return parse(text) if (text := self._settings["calibration"]) else None

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        if stream == "primary":
            self._sweep = self._settings["span"], self._settings["dwell"]
            self._lag = self._settings["delay"] * self._settings["sweep_rate"]
        super()._take(stream, data)
        if stream != "result":
            return
        if not (calibration := self._calibration):
            self._print("Not good enough: the calibration is not applied.")
            return
        response, previous = calibration.response, self._start[METADATA_KEY]["previous_delay"]
        covered = response.holds(np.array(response.frequencies))
        covered |= not covered.any()
        drive, baseline = (
            np.array(curve)[covered] for curve in (response.drive, response.baseline)
        )
        bias, error = (np.abs(data[key]).max() * 1e6 for key in ("field_bias", "field_bias_error"))
        ranges = " and ".join(f"{a / 1e6:.0f} to {b / 1e6:.0f}" for a, b in response.covers)
        self._print(f"Calibrated for resonances from {ranges} MHz:")
        delay = f"{calibration.delay * 1e6:.1f} ± {data['measured_delay_error'] * 1e6:.1f} µs"
        self._print(f"  delay     {delay}, and was {previous * 1e6:.1f} µs")
        self._print(f"  power     varies by {np.ptp(10 * np.log10(drive)):.1f} dB")
        self._print(f"  baseline  varies by {np.ptp(baseline):.2%}")
        self._print(f"  noise     {data['excess_noise']:.2f} times the variance of shot noise")
        if calibration.span_scale != 1:
            self._print(f"  span      {calibration.span_scale:.4f} times what was asked for")
        self._print(
            f"Fields were off by up to {bias:.1f} µT. Up to {error:.1f} µT stays uncertain."
        )
        if data["goodness_of_fit"] > _POOR_FIT:
            self._print(
                f"The fit is poor (reduced chi-square {data['goodness_of_fit']:.1f}). Check "
                "line_profile, and that the field was still."
            )

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        margins = {"left": 0.07, "right": 0.98, "bottom": 0.08, "top": 0.89}
        panels = figure.subplots(2, 2, gridspec_kw=margins | {"hspace": 0.36, "wspace": 0.2})
        spectra, power, baseline, field = panels.ravel()
        self._plot_spectra(spectra, events["primary"])
        for axes, title, label in (
            (spectra, "Spectra", "Count rate (kcounts/s)"),
            (power, "Microwave power at the probe", "Power (dB)"),
            (baseline, "Light off resonance", "Change (%)"),
            (field, "Error of the field that is removed", "Error (µT)"),
        ):
            axes.set(title=title, xlabel="Frequency (MHz)", ylabel=label, xlim=spectra.get_xlim())
        if "result" not in events or not (calibration := self._calibration):
            return
        result, response = events["result"][0], calibration.response
        megahertz, decibels = np.divide(response.frequencies, 1e6), 10 * np.log10(response.drive)
        _band(power, megahertz, decibels, np.multiply(result["drive_error"], 10 / np.log(10)))
        baseline.plot(megahertz, 100 * (np.array(response.baseline) - 1))
        curves = (np.array(result[key]) for key in ("resonances", "field_bias", "field_bias_error"))
        for x, y, error in zip(*(np.split(c, len(response.covers)) for c in curves), strict=True):
            _band(field, x / 1e6, y * 1e6, error * 1e6)
        field.set(xlabel="Resonance (MHz)")

    def _plot_spectra(self, axes: Axes, records: list[dict[str, Any]]) -> None:
        span, dwell = self._sweep
        windows: dict[tuple[float, float], list[dict[str, Any]]] = {}
        for record in records:
            if record["chirp_sign"] > 0:
                windows.setdefault((record["record_power"], record["center"]), []).append(record)
        powers = sorted({power for power, _ in windows})
        for (power, center), ours in sorted(windows.items()):
            counts = np.sum([record["spectrum"] for record in ours], 0)
            phase = ((np.arange(len(counts)) + 0.5) / len(counts) - self._lag) % 1
            rate = counts / (sum(record["sweeps"] for record in ours) * dwell * 1e3)
            named = center == min(c for p, c in windows if p == power)
            # The bins at either end hold some of the jump.
            order = phase.argsort()[1:-1]
            axes.plot(
                (center + span * (phase[order] - 0.5)) / 1e6,
                rate[order],
                f"C{powers.index(power)}",
                linewidth=0.8,
                label=f"{power:g} dBm" if named else None,
            )
        if powers:
            axes.legend(fontsize="small")


def _band(axes: Axes, x: Any, y: Any, error: Any) -> None:
    axes.plot(x, y, "C0")
    axes.fill_between(x, y - error, y + error, color="C0", alpha=0.25, linewidth=0)
