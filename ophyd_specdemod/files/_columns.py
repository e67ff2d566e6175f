"""Which columns of a table are the signal and its reference."""

import re
from dataclasses import replace

import numpy as np

from ._axis import is_clock, is_ramp, read_axis, says_frequency
from ._headings import DIVIDED, HERTZ, REPEAT, SWEEP, role
from ._recording import Floats, Reading, Recording
from ._table import Columns, Table


def read_columns(table: Table, chosen: Columns) -> Recording:
    axis, frequency, unit = read_axis(table := table.upright(), chosen)
    names = table.names
    others = [index for index in table.measured() if index != axis]
    others = [i for i in others if not _numbers_sweeps(table, i, frequency, chosen)]
    references = [index for index in others if role(names[index]) == "reference"]
    if chosen.reference not in (None, "none"):
        references = table.find(chosen.reference, "--reference-column")
    signals = _signal_columns(table, [i for i in others if i not in references], references, chosen)
    if axis in signals + references:
        raise ValueError(f"Column {table.listed([axis])} is the frequency. Choose another.")
    flat = (
        _flat_half(table, signals)
        if len(signals) > 1 and not (chosen.reference or references)
        else []
    )
    signals, references = [i for i in signals if i not in flat], references + flat
    references, notes = _paired(table, signals, references, chosen)
    if chosen.ends:
        notes.append(
            "The error bars leave out any error of --ends, and any bend or noise of the ramp."
        )
    sweeps = np.array([table.column(index) for index in signals])
    # Some programs begin or end with rows of zeros.
    filled = (frequency != 0) | np.nan_to_num(sweeps).any(0)
    if references:
        below = np.array([table.column(index) for index in references])
        with np.errstate(all="ignore"):
            sweeps = np.where(below != 0, sweeps / below, np.nan)
    said = {
        "frequency": chosen.frequency or axis is None or says_frequency(names[axis]),
        "signal": chosen.signal or all(role(names[index]) == "signal" for index in signals),
        "reference": not flat,
        "unit": chosen.unit or axis is None or chosen.ends or HERTZ.search(names[axis]),
    }
    reading = Reading(
        "row number" if axis is None else table.label(axis),
        tuple(map(table.label, signals)),
        tuple(map(table.label, references)),
        unit,
        tuple(what for what, stated in said.items() if not stated),
    )
    label = "Signal / reference" if references else names[signals[0]] * (len(signals) == 1)
    recording = Recording.of(frequency[filled], sweeps[:, filled], reading, label)
    return replace(recording, notes=(*recording.notes, *notes))


def _numbers_sweeps(table: Table, index: int, frequency: Floats, chosen: Columns) -> bool:
    """Whether a column has one value for each sweep. A series of settings is not averaged."""
    levels = np.unique(table.known(index))
    if not 1 < len(levels) < len(frequency) / len(np.unique(frequency)) + 1:
        return False
    if len(np.unique(frequency + 1j * table.values[:, index])) < len(table.known(index)):
        return False
    name = table.names[index]
    if not (REPEAT.search(name) if name else all(np.diff(levels) == 1)) and chosen.signal != "all":
        raise ValueError(
            f"Column {table.listed([index])} changes from sweep to sweep, as a setting would. "
            "Save each sweep alone, or give --signal-column all to average them."
        )
    return True


def _signal_columns(
    table: Table, others: list[int], references: list[int], chosen: Columns
) -> list[int]:
    if chosen.signal not in (None, "all"):
        return table.find(chosen.signal, "--signal-column")
    roles = {i: role(table.names[i]) for i in others}
    possible = [i for i in roles if roles[i] != "aside"]
    possible = [i for i in possible if roles[i] == "signal" or not is_clock(table.known(i))]
    if not possible:
        rest = table.listed(others + references)
        raise ValueError(
            "The file has no signal beside the frequency."
            + f" Column {rest} looks like a time, an index, a setting, an error or a reference. "
            "If that is wrong, choose the signal with --signal-column." * bool(rest)
        )
    varying = [i for i in possible if np.ptp(table.known(i)) > 0] or possible
    if chosen.signal == "all":
        return [i for i in varying if roles[i] != "ratio"] or varying
    named = [i for i in varying if roles[i] == "signal"]
    likely = named or [i for i in varying if roles[i] == "ratio"] or varying
    if chosen.ends:
        likely = [i for i in likely if not is_ramp(table.known(i))] or likely
    if len(likely) in (1, len(references)) or all(SWEEP.search(table.names[i]) for i in likely):
        return likely
    raise ValueError(
        f"The signal could be in any of the columns {table.listed(likely)}. "
        "Choose one with --signal-column, or give --signal-column all if each is a sweep."
    )


def _paired(
    table: Table, signals: list[int], references: list[int], chosen: Columns
) -> tuple[list[int], list[str]]:
    """The columns to divide the signals by, one for all or one for each, and any notes."""
    if chosen.reference is None:
        references = [i for i in references if np.ptp(table.known(i)) > 0]
        if DIVIDED.search(table.names[signals[0]]) or set(signals) & set(references):
            references = []
        if references and _roughness(table, references[0]) > 4 * _roughness(table, signals[0]):
            hint = "is far noisier than the signal. To divide by it, give --reference-column."
            return [], [f"Did not divide by column {table.listed(references[:1])}, which {hint}"]
    if chosen.reference == "none" or len(references) in (0, 1, len(signals)):
        return references * (chosen.reference != "none"), []
    numbers = {tuple(re.findall(r"\d+", table.names[i])): i for i in references}
    own = [numbers.get(tuple(re.findall(r"\d+", table.names[i])), -1) for i in signals]
    if min(own) < 0 or len(numbers) < len(references):
        raise ValueError(
            f"The reference could be any of the columns {table.listed(references)}. "
            "Choose one with --reference-column, or give --reference-column none."
        )
    return own, []


def _flat_half(table: Table, signals: list[int]) -> list[int]:
    """References that no heading names: half of the columns, flat where the others are not."""
    # The variance over that from row to row, which is 1 for white noise.
    columns = [table.known(index) for index in signals]
    shapes = np.array([2 * each.var() / (np.diff(each).var() + 1e-100) for each in columns])
    halves = 2 * np.sum(shapes < 2) == 2 * np.sum(shapes > 5) == len(signals)
    return [index for index, shape in zip(signals, shapes, strict=True) if halves and shape < 2]


def _roughness(table: Table, index: int) -> float:
    """The usual step from row to row, as a share of the level."""
    values = table.known(index)
    return np.abs(np.diff(values)).sum() / (abs(values.sum()) + 1e-100)
