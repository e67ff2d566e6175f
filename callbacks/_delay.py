"""The figure and table of a `calibrate_delay`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ophyd_specdemod.demod import GYROMAGNETIC_RATIO
from ophyd_specdemod.demod.model import DIRECTIONS
from ophyd_specdemod.documents import METADATA_KEY

from ._report import LiveReport

_ROW = "{:>6} {:>6} {:>10} {:>10} {:>10}"


class LiveDelay(LiveReport):
    """Plot a `calibrate_delay`, and print its table.

    Parameters
    ----------
    out
        Takes each row of the table as it comes. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (11.0, 4.0)
    kind = "delay"

    @property
    def _previous(self) -> float:
        return float(self._start[METADATA_KEY]["previous_delay"])

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        if not self._events:
            self._print(_ROW.format("record", "sweep", "field/µT", "delay/µs", "error/µs"))
        super()._take(stream, data)
        delay, error = data["measured_delay"], data["measured_delay_error"]
        if stream == "primary":
            numbers = (f"{v * 1e6:.2f}" if v == v else "-" for v in (data["field"], delay, error))
            direction = "up" if data["chirp_sign"] > 0 else "down"
            self._print(_ROW.format(len(self._events[stream]), direction, *numbers))
        elif data["accepted"]:
            microtesla = self._settings["span"] * self._settings["sweep_rate"] / GYROMAGNETIC_RATIO
            microtesla *= 1e6
            self._print(
                f"The delay is now {delay * 1e6:.2f} ± {error * 1e6:.2f} µs. The previous "
                f"{self._previous * 1e6:.2f} µs put the field off by "
                f"{abs(delay - self._previous) * microtesla:.1f} ± {error * microtesla:.1f} µT."
            )
        else:
            self._print(f"Not good enough: the delay stays {self._previous * 1e6:.2f} µs.")

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        margins = {"left": 0.08, "right": 0.98, "bottom": 0.13, "top": 0.83, "wspace": 0.36}
        before, after, progress = figure.subplots(1, 3, gridspec_kw=margins)
        records = events["primary"]
        delays, errors = (
            np.array([record[key] for record in records])
            for key in ("measured_delay", "measured_delay_error")
        )
        latest = delays[-1] if np.isfinite(delays[-1]) else self._settings["delay"]
        for axes, name, delay in ((before, "Previous", self._previous), (after, "New", latest)):
            for direction, sign in DIRECTIONS.items():
                if ours := [record for record in records if record["chirp_sign"] == sign]:
                    axes.plot(*self._spectrum(ours, sign, delay), ".-", label=direction)
            title = f"{name} delay: {delay * 1e6:.1f} µs"
            axes.set(title=title, xlabel="Detuning (MHz)", ylabel="Count rate (kcounts/s)")
        before.legend(title="Sweep", fontsize="small")
        progress.errorbar(np.arange(len(records)) + 1, delays * 1e6, errors * 1e6, fmt="k.")
        progress.set(title="Estimate so far", xlabel="Record", ylabel="Delay (µs)", xlim=(0, None))

    def _spectrum(self, records: list[dict[str, Any]], sign: int, delay: float) -> tuple[Any, Any]:
        counts = np.sum([record["spectrum"] for record in records], 0)
        seconds = sum(record["sweeps"] for record in records) * self._settings["dwell"]
        middles = (np.arange(len(counts)) + 0.5) / len(counts)
        phase = (middles - delay * self._settings["sweep_rate"]) % 1
        order = phase.argsort()
        detuning = sign * self._settings["span"] * (phase[order] - 0.5)
        return detuning / 1e6, counts[order] / seconds / 1e3
