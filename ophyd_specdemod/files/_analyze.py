"""The resonance in a file of sweeps."""

import math
import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..checks import finite, one_of
from ..demod import METHODS, Reason, Sweep
from ..demod._sweep import MIN_BINS
from ._columns import UNITS, Columns
from ._drift import could_be_drift
from ._read import read_recording
from ._recording import Recording
from ._spectrum import Spectrum, tidy
from ._survey import point_noise
from ._target import check_target, replacing
from ._text import DECIMALS

_PLOTS = (".png", ".pdf", ".svg")
# Wider than this share of the sweep, a dip cannot be told from a curved baseline.
_WIDEST = 0.9


@dataclass(frozen=True)
class Dip:
    """A Lorentzian, in Hz. `contrast` is None for a signal whose baseline is near zero."""

    frequency: float
    frequency_error: float
    linewidth: float | None
    contrast: float | None


@dataclass(frozen=True)
class SweepEstimate:
    frequency: float
    frequency_error: float
    valid: bool


@dataclass(frozen=True)
class Analysis(Dip):
    """The resonance of the mean sweep: a best guess even where `valid` is false."""

    valid: bool
    sweeps: int
    reason: str | None = None
    dips: tuple[Dip, ...] = ()
    """Every dip found, by rising frequency."""
    per_sweep: tuple[SweepEstimate, ...] = ()
    """If asked for: the oldest sweep first."""
    notes: tuple[str, ...] = ()
    """What was left out of the data or taken off it, and why."""


def analyze_file(
    path: str | os.PathLike[str],
    *,
    window: tuple[float, float] | None = None,
    method: str = "likelihood",
    peaks: bool = False,
    per_sweep: bool = False,
    frequency_column: str | int | None = None,
    signal_column: str | int | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    sweep: Sweep | None = None,
    plot: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Find the resonance in a Qudi file, a table of frequency and signal, or a `.npy` record.

    The arguments are the options of ``specdemod analyze``; `window` is in Hz, and a `.npy` record
    needs its `sweep`. A file that cannot be read raises ValueError or OSError. One without a
    single clear dip gives a result that is not `valid`.
    """
    one_of("method", method, METHODS)
    if unit is not None:
        one_of("unit", unit, UNITS)
    if decimal is not None:
        one_of("decimal", decimal, DECIMALS)
    target = None if plot is None else check_target(plot, _PLOTS, overwrite)
    columns = Columns(frequency_column, signal_column, unit)
    try:
        whole = read_recording(Path(path), columns, decimal, sweep)
        recording = whole if window is None else _within(whole, window)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    spectrum = Spectrum.of(tidy(whole), peaks)
    # One lobe of a dispersive line looks like a dip, so judge a signed signal as a whole.
    dispersive = spectrum.survey.sign == 0 and whole.mean().min() < 0 < whole.mean().max()
    if len(recording.frequency) < len(whole.frequency):
        spectrum = spectrum.narrowed(recording)
    kind = 0 if dispersive else spectrum.survey.sign
    analysis = _analyze(spectrum, kind, method, peaks, per_sweep)
    if target:
        from ._plot import draw_analysis

        with replacing(target) as partial:
            figure = draw_analysis(spectrum, analysis, Path(path).name)
            figure.savefig(partial, format=target.suffix[1:].lower(), dpi=150)
    return analysis


def _within(recording: Recording, window: tuple[float, float]) -> Recording:
    if len(window) != 2:
        raise ValueError(f"window is two frequencies in Hz, not {window!r}.")
    low, high = sorted(finite("window", edge) for edge in window)
    frequency = recording.frequency
    kept = (frequency >= low - 1e-3) & (frequency <= high + 1e-3)
    if kept.sum() < MIN_BINS:
        raise ValueError(
            f"The window {low:g} to {high:g} Hz holds {kept.sum()} points and needs {MIN_BINS}. "
            f"The file runs from {frequency[0] / 1e6:g}e6 to {frequency[-1] / 1e6:g}e6 Hz."
        )
    return recording.only(kept)


def _analyze(spectrum: Spectrum, kind: int, method: str, peaks: bool, per_sweep: bool) -> Analysis:
    model = spectrum.model
    inside = [i for i in np.argsort(model.lines[:, 0]) if abs(model.lines[i, 0]) < 0.5]
    main = max(inside or range(len(model.lines)), key=lambda i: model.lines[i, 2])
    found = spectrum.resonance(main, method)
    line = Dip(
        float(found.frequency),
        float(found.frequency_error),
        _if_positive(found.linewidth),
        _if_positive(found.contrast),
    )
    dips = _dips(spectrum, inside) if len(inside) > 1 else (line,)
    reason = _objection(spectrum, kind, main, dips, "peak" if peaks else "dip", bool(found.valid))
    if reason is None and not found.valid:
        reason = Reason(int(found.reason)).text
        if found.reason == Reason.TWO_DIPS:
            reason += f" near {line.frequency / 1e6:.1f} MHz; see --plot, and choose with --window"
    estimates: tuple[SweepEstimate, ...] = ()
    if per_sweep:
        each = spectrum.resonances(main, method)
        columns = each.frequency, each.frequency_error, each.valid & (reason is None)
        estimates = tuple(map(SweepEstimate, *(column.tolist() for column in columns)))
    listed = reason is None or (len(dips) > 1 and kind < 0)
    return Analysis(
        **vars(line),
        valid=reason is None,
        sweeps=len(spectrum.recording.sweeps),
        reason=reason,
        dips=dips if listed else (),
        per_sweep=estimates,
        notes=spectrum.recording.notes,
    )


def _if_positive(value: float | np.ndarray) -> float | None:
    return float(value) if math.isfinite(value) and value > 0 else None


def _dips(spectrum: Spectrum, lines: list[int]) -> tuple[Dip, ...]:
    model = spectrum.model
    noise = max(point_noise(model.residual, model.free), spectrum.noise)
    errors = np.minimum(noise * model.center_errors(model.x), 1) * spectrum.span
    centers, widths = spectrum.hertz(model.lines[:, 0]), model.lines[:, 1] * spectrum.span
    return tuple(
        Dip(centers.item(i), errors.item(i), widths.item(i), _if_positive(spectrum.contrast(i)))
        for i in lines
    )


def _multiplets(spectrum: Spectrum) -> str:
    if not spectrum.survey.multiplets:
        return ""
    isotopes, centers = zip(*spectrum.survey.multiplets, strict=True)
    kind = f"a {isotopes[0]} multiplet" if len(centers) == 1 else f"{isotopes[0]} multiplets"
    places = ", ".join(f"{center / 1e6:.2f}" for center in spectrum.hertz(np.array(centers)))
    return f"they look like {kind} centred at {places} MHz; for a single line, "


def _objection(
    spectrum: Spectrum, kind: int, main: int, dips: tuple[Dip, ...], sought: str, stands_out: bool
) -> str | None:
    """Why the spectrum has no single resonance, if its survey shows that."""
    places = ", ".join(f"{dip.frequency / 1e6:.2f}" for dip in dips) + " MHz"
    if kind == 0:
        return (
            f"the signal is dispersive, as from a lock-in: it swings both ways and is no {sought}"
        )
    # The survey asks for more evidence than `demodulate`, since a slow sweep may drift.
    if not spectrum.survey.found and not (spectrum.recording.chirped and stands_out):
        return Reason.NO_DIP.text.replace("dip", sought)
    center, width, _ = spectrum.model.lines[main]
    if kind > 0 and abs(center) > 0.5 - width / 4:
        return "the baseline bends at one end of the sweep; leave that end out with --window"
    if kind > 0 and sought == "dip":
        return f"no dip: the signal rises at {places}; if the resonance is a peak, give --peaks"
    if kind > 0:
        return f"no peak: the signal falls at {places}; omit --peaks"
    if len(dips) > 1:
        count = "two" if len(dips) == 2 else len(dips)
        return f"{count} {sought}s, at {places}; {_multiplets(spectrum)}choose one with --window"
    detuning = (spectrum.model.x - center) / width
    flanks = [(side * detuning > 0.25) & (side * detuning < 2) for side in (-1, 1)]
    if width > _WIDEST:
        return f"the {sought} is about as wide as the window, so it may be a curved baseline"
    if not all(flank.any() for flank in flanks) or np.abs(detuning).min() > 0.6:
        return f"the {sought} lies outside the window or at its edge"
    if width < 1.05 * np.median(np.diff(spectrum.model.x[np.abs(detuning) < 2])):
        return f"the {sought} at {places} is no wider than a step, so it may be a glitch"
    if not spectrum.recording.chirped and could_be_drift(spectrum.model):
        return f"the {sought} at {places} is so faint that it may be a drift; average more sweeps"
    return None
