"""The figure and table of a `tune_power`."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ophyd_specdemod.demod.model import DIRECTIONS
from ophyd_specdemod.documents import METADATA_KEY

from ._report import LiveReport

_ROW = "{:>10} {:>10} {:>11} {:>9}"
_COLUMNS = {"tried_power": 1, "linewidth": 1e-6, "contrast": 100, "noise": 1e6}
_ISOTOPES = {2: "15N", 3: "14N"}


class LivePower(LiveReport):
    """Plot a `tune_power`, and print its table.

    Parameters
    ----------
    out
        Takes each row of the table as it comes. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (10.0, 4.2)
    kind = "power"

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        if not self._events:
            self._print(_ROW.format("power/dBm", "width/MHz", "contrast/%", "noise/µT"))
        super()._take(stream, data)
        if stream == "primary":
            numbers = (data[name] * scale for name, scale in _COLUMNS.items())
            self._print(_ROW.format(*(f"{v:.1f}" if v == v else "-" for v in numbers)))
            return
        previous, best = self._start[METADATA_KEY]["previous_power"], data["best_power"]
        change = "stays" if best == previous else f"goes from {previous:g} to"
        self._print(f"The power {change} {best:g} dBm, for {data['best_noise'] * 1e6:.3g} µT.")
        if isotope := _ISOTOPES.get(data["hyperfine_lines"]):
            self._print(f"The resonance has the hyperfine lines of {isotope}: see line_profile.")

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        margins = {"left": 0.08, "right": 0.98, "bottom": 0.13, "top": 0.88, "wspace": 0.25}
        axes, spectra = figure.subplots(1, 2, gridspec_kw=margins)
        records = sorted(events["primary"], key=lambda record: record["tried_power"])
        points = {name: [record[name] for record in records] for name in ("tried_power", "noise")}
        about = self._start[METADATA_KEY]
        for result in events.get("result", []):
            points = result
            axes.plot(result["curve_power"], np.multiply(result["curve_noise"], 1e6), "C0")
            best = result["best_power"], result["best_noise"] * 1e6
            axes.plot(*best, "C3*", markersize=14, label="Applied", zorder=3)
        axes.plot(points["tried_power"], np.array(points["noise"], float) * 1e6, "ko")
        axes.axvline(about["previous_power"], color="0.6", linestyle=":", label="Previous")
        if records[-1]["tried_power"] == about["max_power"]:
            axes.axvline(about["max_power"], color="C3", linestyle="--", label="Limit")
        milliseconds = self._settings["integration_time"] * 1e3
        axes.set(xlabel="Power (dBm)", ylabel=f"Noise in {milliseconds:g} ms (µT)")
        axes.legend(fontsize="small")
        self._plot_spectra(spectra, records)

    def _plot_spectra(self, axes: Axes, records: list[dict[str, Any]]) -> None:
        settings, colours = self._settings, colormaps["viridis"](np.linspace(0, 0.9, len(records)))
        for record, colour in zip(records, colours, strict=True):
            counts = np.asarray(record["spectrum"])
            middles = (np.arange(len(counts)) + 0.5) / len(counts)
            phase = (middles - settings["delay"] * settings["sweep_rate"]) % 1
            detuning = DIRECTIONS[settings["direction"]] * settings["span"] * (phase - 0.5)
            rate, order = counts / (record["sweeps"] * settings["dwell"]), phase.argsort()
            label = f"{record['tried_power']:g}"
            axes.plot(detuning[order] / 1e6, rate[order] / 1e3, color=colour, label=label)
        axes.set(xlabel="Detuning (MHz)", ylabel="Count rate (kcounts/s)")
        axes.legend(title="dBm", fontsize="small", loc="lower right")
