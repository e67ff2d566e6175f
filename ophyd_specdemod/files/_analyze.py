"""The resonance in a file of sweeps."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from ..checks import finite, one_of
from ..demod import METHODS, Demodulation, Method, Reason, Sweep, demodulate
from ..demod.dips import (
    Doubt,
    Resonance,
    SpectrumFit,
    dead_points,
    demodulate_line,
    even_sweep,
    fit_past_glitches,
    spikes,
)
from ._axis import UNITS
from ._read import read_recording
from ._recording import Floats, Reading, Recording
from ._table import Columns
from ._target import check_target, replacing
from ._text import DECIMALS

_PLOTS = (".png", ".pdf", ".svg")
_REASONS: dict[Doubt, str] = {
    "faint": "no {dip} stands out from the noise",
    "dispersive": "the signal is dispersive, as from a lock-in: it swings both ways, like no {dip}",
    "inverted": "no {dip}: the signal {moves} at {places}; {turn}",
    "bent end": "no {dip} stands out, and the baseline bends at one end of the sweep; "
    "leave that end out with --window",
    "wide": "no {dip} stands out from what may be a curved baseline; sweep wider",
    "edge": "no {dip} is seen whole: it lies outside the window or at its edge",
    "narrow": "the {dip} at {places} is no wider than a step, so it may be a glitch",
    "drift": "the {dip} at {places} is so faint that it may be a drift; average more sweeps",
}


@dataclass(frozen=True)
class SweepEstimate:
    """The resonance in one sweep.

    Parameters
    ----------
    frequency, frequency_error
        The centre and its standard deviation, in Hz.
    valid
        Whether the sweep shows the dip, and the mean sweep is valid.
    """

    frequency: float
    frequency_error: float
    valid: bool


@dataclass(frozen=True)
class Analysis(Resonance):
    """The resonance of the mean sweep: a best guess even where `valid` is false.

    Parameters
    ----------
    frequency, frequency_error
        The centre and its standard deviation, in Hz.
    linewidth
        The full width at half depth in Hz, if known. In a multiplet, that of one component.
    contrast
        The depth as a fraction of the baseline, unless that is too near zero to be light.
    components
        The dips of a resolved hyperfine multiplet, by rising frequency.
    valid, reason
        Whether there is one clear resonance, and if not, why.
    sweeps
        How many were averaged.
    dips
        Every resonance found, by rising frequency.
    per_sweep
        If asked for, an estimate for each sweep, the oldest first.
    notes
        What was left out of the data or taken off it, and why.
    read
        The columns and the unit that were used.
    """

    valid: bool
    sweeps: int
    reason: str | None = None
    dips: tuple[Resonance, ...] = ()
    per_sweep: tuple[SweepEstimate, ...] = ()
    notes: tuple[str, ...] = ()
    read: Reading = field(default_factory=Reading)


def analyze_file(
    path: str | os.PathLike[str],
    *,
    window: tuple[float, float] | None = None,
    method: Method = "likelihood",
    peaks: bool = False,
    per_sweep: bool = False,
    frequency_column: str | int | None = None,
    signal_column: str | int | None = None,
    reference_column: str | int | None = None,
    sheet: str | None = None,
    unit: Literal["Hz", "kHz", "MHz", "GHz"] | None = None,
    ends: tuple[float, float] | None = None,
    decimal: Literal[".", ","] | None = None,
    sweep: Sweep | None = None,
    plot: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
) -> Analysis:
    """Find the resonance in a file of sweeps. Without one clear dip, the result is not `valid`.

    Parameters
    ----------
    path
        A table, a Qudi file, or an .xlsx, .json, .mat, .npz, .npy or HDF5 file. One that cannot be
        read without a doubt raises ValueError or OSError.
    window
        Report only the dips between these two frequencies, in Hz.
    method
        "likelihood", "phase" or "harmonics".
    peaks
        Whether the resonance is a peak.
    per_sweep
        Whether to estimate each sweep too.
    frequency_column, signal_column, reference_column
        A name, part of one, or a number from 1. The signal may be "all", the reference "none".
    sheet
        The name of a workbook's sheet.
    unit
        Of the frequencies: "Hz", "kHz", "MHz" or "GHz".
    ends
        For a trace against time or volts: the frequencies at its start and its end, in Hz.
    decimal
        The decimal mark of a table: "." or ",".
    sweep
        For a .npy record of counts: the sweep that it was taken with.
    plot, overwrite
        A .png, .pdf or .svg file to draw the fit in, and whether to replace one that exists.
    """
    one_of("method", method, METHODS)
    if unit is not None:
        one_of("unit", unit, UNITS)
    if decimal is not None:
        one_of("decimal", decimal, DECIMALS)
    window, ends = _two_frequencies("window", window), _two_frequencies("ends", ends)
    target = None if plot is None else check_target(plot, _PLOTS, overwrite)
    columns = Columns(frequency_column, signal_column, unit, reference_column, ends, sheet)
    try:
        whole = read_recording(Path(path), columns, decimal, sweep)
        part = whole if window is None else whole.within(min(window), max(window))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None

    recording, fit = _fitted(whole, peaks)
    dips = list(fit.resonances().items())
    # One lobe of a dispersive line looks like a dip, so such a signal is judged as a whole.
    if len(part.frequency) < len(whole.frequency) and fit.doubt() != "dispersive":
        recording, fit, dips = _narrowed(recording, fit, part, peaks)
    analysis = _analysis(recording, fit, dips, method, peaks, per_sweep)
    if target:
        from ._plot import draw_analysis

        with replacing(target) as partial:
            figure = draw_analysis(fit, analysis, Path(path).name, recording.label, window)
            figure.savefig(partial, format=target.suffix[1:].lower(), dpi=150)
    return analysis


def _two_frequencies(name: str, pair: tuple[float, float] | None) -> tuple[float, float] | None:
    if pair is not None and (np.shape(pair) != (2,) or pair[0] == pair[1]):
        raise ValueError(f"{name} is two different frequencies in Hz, not {pair!r}.")
    return None if pair is None else (finite(name, pair[0]), finite(name, pair[1]))


def _places(frequencies: Floats | list[float]) -> str:
    return ", ".join(f"{each / 1e6:.2f}" for each in frequencies[:24]) + " MHz"


def _fitted(recording: Recording, peaks: bool) -> tuple[Recording, SpectrumFit]:
    """The recording without its faulty points, and its fit."""
    glitches = recording.frequency[(spiky := spikes(recording.mean()))]
    recording = recording.only(~spiky)
    if (dead := dead_points(recording.mean())).any():
        note = f"Left out {dead.sum()} points where the signal drops to nothing."
        recording = recording.only(~dead).noting(note)
    recording = recording.coarsened()
    frequency, signal = recording.frequency, recording.mean()
    noise, drifts = recording.scatter() / np.sqrt(len(recording.sweeps)), not recording.chirped
    fit, kept = fit_past_glitches(
        lambda at: SpectrumFit(frequency[at], signal[at], peaks=peaks, noise=noise, drifts=drifts),
        signal,
    )
    if len(glitches := np.union1d(glitches, frequency[~kept])):
        recording = recording.only(kept).noting(
            f"Left out single points that stand far from their neighbours, at {_places(glitches)}. "
            "If one is a dip, sweep in finer steps."
        )
    if broad := fit.pedestals():
        note = f"Took the far broader structure at {_places(broad)} for the baseline."
        recording = recording.noting(note)
    return recording, fit


_Dips = list[tuple[int, Resonance]]


def _narrowed(
    whole: Recording, fit: SpectrumFit, part: Recording, peaks: bool
) -> tuple[Recording, SpectrumFit, _Dips]:
    """The dips of the whole sweep that lie in `part`. If there are none, `part` is fitted alone."""
    dips = fit.resonances() if fit.model.kind == "dip" else {}
    inside: _Dips = []
    for line, dip in dips.items():
        lines = dip.components or (dip,)
        seen = [each for each in lines if part.frequency[0] <= each.frequency <= part.frequency[-1]]
        inside += [(line, each) for each in ([dip] if len(seen) == len(lines) else seen)]
    if beyond := [line for line in dips if line not in dict(inside)]:
        places = _places([dips[line].frequency for line in beyond])
        note = f"Subtracted the tails of the lines beyond the window, at {places}."
        tails = fit.lines(part.frequency)[beyond].sum(0)
        whole, part = whole.noting(note), replace(part, sweeps=part.sweeps - tails).noting(note)
    if inside:
        return whole, fit, inside
    part, fit = _fitted(part, peaks)
    return part, fit, list(fit.resonances().items())


def _analysis(
    recording: Recording,
    fit: SpectrumFit,
    dips: _Dips,
    method: Method,
    peaks: bool,
    per_sweep: bool,
) -> Analysis:
    guess = fit.main_line, fit.resonance(fit.main_line)
    line, best = max(dips, key=lambda dip: dip[1].contrast or 0, default=guess)
    doubt = fit.doubt(line if len(dips) == 1 else None)
    reason = _reason(doubt, [dip.frequency for _, dip in dips], peaks)
    listed = () if doubt else tuple(dip for _, dip in dips)
    line = line if fit.model.kind == "dip" else fit.main_line
    shift = best.frequency - fit.resonance(line).frequency
    if recording.chirped and doubt in ("faint", "wide") and not peaks:
        # Fast chirps cannot drift, so a scan's own, more trusting verdict holds.
        counts = np.interp(recording.frequency, fit.frequency, fit.signal) * len(recording.sweeps)
        found = demodulate(np.maximum(counts, 0), even_sweep(recording.frequency), method)
        best, reason = _estimate(found, Resonance(0, 0, None, None), 0)
        listed = () if reason else (best,)
    elif reason is None and (recording.chirped or method != "likelihood"):
        best, reason = _estimate(demodulate_line(fit, line, method), best, shift)
        listed = () if reason else (best,)
    estimates: tuple[SweepEstimate, ...] = ()
    if per_sweep:
        each = demodulate_line(fit, line, method, recording.sweeps, recording.scatter())
        columns = each.frequency + shift, each.frequency_error, each.valid & (reason is None)
        estimates = tuple(map(SweepEstimate, *(column.tolist() for column in columns)))
    return Analysis(
        **vars(best),
        valid=reason is None,
        sweeps=len(recording.sweeps),
        reason=reason,
        dips=listed,
        per_sweep=estimates,
        notes=recording.notes,
        read=recording.reading,
    )


def _estimate(found: Demodulation, fitted: Resonance, shift: float) -> tuple[Resonance, str | None]:
    width, contrast = (
        float(v) if 0 < v < np.inf else None for v in (found.linewidth, found.contrast)
    )
    place = float(found.frequency + shift), float(found.frequency_error)
    estimate = Resonance(*place, width, contrast, components=fitted.components)
    return estimate, None if found.valid else Reason(int(found.reason)).text


def _reason(doubt: Doubt | None, places: list[float], peaks: bool) -> str | None:
    """Why the spectrum has no single resonance, if it has none."""
    dip, moves = ("peak", "falls") if peaks else ("dip", "rises")
    turn = "omit --peaks" if peaks else "if the resonance is a peak, give --peaks"
    if doubt:
        return _REASONS[doubt].format(dip=dip, moves=moves, places=_places(places), turn=turn)
    if len(places) == 1:
        return None
    count = "two" if len(places) == 2 else len(places)
    return f"{count} {dip}s, at {_places(places)}; choose one with --window"
