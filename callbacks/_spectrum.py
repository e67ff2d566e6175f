"""The figure and table of an `odmr_spectrum`."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ophyd_specdemod.demod import GYROMAGNETIC_RATIO, Sweep
from ophyd_specdemod.demod.dips import Windows
from ophyd_specdemod.documents import METADATA_KEY

from ._figure import Document
from ._report import LiveReport

_ROW = "{:>3} {:>14} {:>10} {:>10} {:>9} {:>11} {}"


class LiveSpectrum(LiveReport):
    """Plot an `odmr_spectrum` as it grows, then its fit, and print its table of dips.

    Parameters
    ----------
    out
        Takes each row of the table as it comes. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (9.0, 4.5)
    kind = "odmr"

    def stop(self, doc: Document) -> None:
        ours = doc["run_start"] == self._start.get("uid")
        if (
            ours
            and not self._lines
            and (doc["exit_status"] == "success" or "stitched" in self._events)
        ):
            self._print("No dip found.")

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        super()._take(stream, data)
        if stream != "dips":
            return
        if not self._lines:
            names = "frequency/MHz", "error/MHz", "width/MHz", "contrast", "field/mT"
            self._print(_ROW.format("dip", *names, "").rstrip())
        field = abs(data["frequency"] - self._settings["zero_field_splitting"]) / GYROMAGNETIC_RATIO
        row = _ROW.format(
            len(self._events[stream]),
            *(f"{data[key] / 1e6:.3f}" for key in ("frequency", "frequency_error", "linewidth")),
            f"{data['contrast']:.2%}",
            f"{field * 1e3:.4f}",
            "selected" if data["selected"] else "",
        )
        self._print(row.rstrip())

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        axes = figure.add_axes((0.09, 0.12, 0.89, 0.79))
        limits = np.divide(self._start[METADATA_KEY]["odmr_range"], 1e6)
        axes.set(xlim=limits, xlabel="Frequency (MHz)")
        axes.ticklabel_format(useOffset=False)
        if "stitched" not in events:
            self._plot_so_far(axes, events["primary"])
            return
        (data,) = events["stitched"]
        megahertz = np.divide(data["microwave_frequency"], 1e6)
        axes.plot(megahertz, data["signal"], ".", markersize=3)
        axes.plot(megahertz, data["fit"], "k", linewidth=1)
        axes.set_ylabel("Relative photoluminescence")
        for number, dip in enumerate(events.get("dips", []), 1):
            place, colour = dip["frequency"] / 1e6, "C3" if dip["selected"] else "0.5"
            axes.axvline(place, color=colour, linewidth=0.6, zorder=0)
            axes.text(
                place,
                0.99,
                f" {number}",
                color=colour,
                va="top",
                transform=axes.get_xaxis_transform(),
            )

    def _plot_so_far(self, axes: Axes, windows: list[dict[str, Any]]) -> None:
        names = "span", "sweep_rate", "dwell", "delay", "direction"
        sweep = Sweep(0.0, *(self._settings[name] for name in names))
        spectra, centers, sweeps = (
            np.array([window[key] for window in windows])
            for key in ("spectrum", "center", "sweeps")
        )
        frequency, rate, _ = Windows(spectra, centers, sweep).stitched(sweeps * sweep.dwell)
        axes.plot(frequency / 1e6, rate / 1e3, ".", markersize=3)
        axes.set_ylabel("Count rate (kcounts/s)")
