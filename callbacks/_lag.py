"""The figure and table of a `calibrate_lag`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ophyd_specdemod.documents import METADATA_KEY, RETRACE

from ._report import LiveReport

_ROW = "{:>6} {:>6} {:>10} {:>10}"


class LiveLag(LiveReport):
    """Plot a `calibrate_lag`, and print its table as it comes.

    Parameters
    ----------
    out
        Takes each line of the table. None prints nothing.
    max_rate
        The most redraws a second.
    """

    size = (11.0, 4.0)
    kind = "lag"

    def _take(self, stream: str, data: dict[str, Any]) -> None:
        if not self._events:
            self._print(_ROW.format("pass", "row", "lag/ms", "error/ms"))
        super()._take(stream, data)
        about = self._start[METADATA_KEY]
        lag, error = data["measured_lag"] * 1e3, data["measured_lag_error"] * 1e3
        if stream == "primary":
            done = (len(self._events[stream]) - 1) // about["y"][2] + 1
            numbers = (f"{v:.2f}" if v == v else "-" for v in (lag, error))
            self._print(_ROW.format(done, data["row"], *numbers))
        elif data["accepted"]:
            self._print(
                f"The stage lags by {lag:.2f} ± {error:.2f} ms. It now allows for "
                f"{data['applied_lag'] * 1e3:.2f} ms, in place of {about['lag'] * 1e3:.2f} ms."
            )
        else:
            self._print(f"Not good enough: the lag stays {about['lag'] * 1e3:.2f} ms.")

    def _plot(self, figure: Figure, events: dict[str, list[dict[str, Any]]]) -> None:
        margins = {"left": 0.08, "right": 0.98, "bottom": 0.13, "top": 0.83, "wspace": 0.36}
        before, after, progress = figure.subplots(1, 3, gridspec_kw=margins)
        about, records = self._start[METADATA_KEY], events["primary"]
        lags, errors = (
            np.array([record[key] for record in records])
            for key in ("measured_lag", "measured_lag_error")
        )
        x = np.linspace(*about["x"])
        speed = (x[1] - x[0]) * about["rate"]
        rows = [_mean_fields(records, row) for row in {record["row"] for record in records}]
        # The row on which a shift shows best.
        shown = max(rows, key=lambda pair: np.nansum(np.diff(pair.mean(0)[::3]) ** 2))
        latest = lags[-1] if np.isfinite(lags[-1]) else about["lag"]
        for axes, name, lag in ((before, "Previous", about["lag"]), (after, "New", latest)):
            for field, sign, label in zip(shown, (1, -1), ("trace", "retrace"), strict=True):
                axes.plot(x - sign * speed * (lag - about["lag"]), field * 1e6, label=label)
            axes.set(title=f"{name} lag: {lag * 1e3:.1f} ms", ylabel="Field (µT)")
            axes.set_xlabel(f"x ({about['x_units']})", parse_math=False)
        before.legend(fontsize="small")
        progress.errorbar(np.arange(len(records)) + 1, lags * 1e3, errors * 1e3, fmt="k.")
        progress.set(title="Estimate so far", xlabel="Record", ylabel="Lag (ms)", xlim=(0, None))


def _mean_fields(records: list[dict[str, Any]], row: int) -> Any:
    """(2, pixels): a row's trace and retrace, each the mean of its passes."""
    field, valid = (
        np.array([[r[name], r[name + RETRACE]] for r in records if r["row"] == row], float)
        for name in ("field", "valid")
    )
    return (field * valid).sum(0) / np.where(valid.any(0), valid.sum(0), np.nan)
