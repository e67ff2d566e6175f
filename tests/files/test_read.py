import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ophyd_specdemod.demod import Sweep
from ophyd_specdemod.files._read import read_recording
from ophyd_specdemod.files._table import Columns
from ophyd_specdemod.files._text import MAX_TEXT_BYTES
from tests.files.spectra import MEGAHERTZ, current_qudi, legacy_qudi, noise, photon_sweeps
from tests.support import SWEEP

SWEEPS = photon_sweeps([2866, 2868, 2870])
# Crosses 1000, so that only some of its numbers have a thousands mark.
SIGNAL = SWEEPS[0] * 0.375
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
PLAIN = "".join(f"{f},{y}\n" for f, y in zip(MEGAHERTZ, SIGNAL, strict=True))


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("read")

    def read(content, decimal=None, sweep=None, **columns):
        if isinstance(content, np.ndarray):
            np.save(buffer := io.BytesIO(), content)
            content = buffer.getvalue()
        path = folder / "sweep.dat"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, Columns(**columns), decimal, sweep)

    return read


def rows(*columns, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def assert_holds(recording, sweeps, megahertz=MEGAHERTZ):
    np.testing.assert_allclose(recording.frequency, megahertz * 1e6, rtol=1e-12)
    np.testing.assert_allclose(recording.sweeps, np.atleast_2d(sweeps), rtol=1e-9)


@st.composite
def saved_tables(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    separator, quoted = pick(",", ", ", ";", "\t", " ", "   ", "|"), pick(False, True)
    decimal = "." if "," in separator and not quoted else pick(".", ",")
    unit, scale = pick(("Hz", 1e6), ("kHz", 1e3), ("MHz", 1), ("GHz", 1e-3))
    grouped = [",.4f"] if quoted or separator in ";\t" else []
    style = pick(".4f", ".8e", ".8E", "+.4f", ".10g", *grouped)
    marks = str.maketrans(".,", decimal + pick("," if decimal == "." else ".", "\xa0", "'"))
    order = pick(1, -1)
    body = [
        [format(value, style).translate(marks) for value in row]
        for row in np.column_stack([MEGAHERTZ * scale, SIGNAL])[::order]
    ]
    heading = pick(
        [],
        [[f"Frequency ({unit})", "Signal (µV)"]],
        [[f"freq_{unit.lower()}", "counts"]],
        [["Fréquence", "PL"], [unit, "1/s"]],
    )
    columns, end = pick(1, -1), pick("", separator)
    lines = [
        separator.join(f'"{cell}"' if quoted else cell for cell in row[::columns]) + end
        for row in heading + body
    ]
    lines.insert(draw(st.integers(0, len(lines))), pick("", "  ", separator))
    title = pick([], ["ODMR at 2.87 GHz, probe 3", ""], ["# 20 °C", f"Points{separator}58"])
    newline = pick("\n", "\r\n", "\r")
    text = newline.join(title + lines) + pick("", newline, newline * 3)
    return text.encode(pick(*ENCODINGS))


@settings(max_examples=200)
@given(saved_tables())
def test_a_table_reads_the_same_however_it_was_saved(read, content):
    assert_holds(read(content), SIGNAL)


QUDI = {
    "legacy raw": (legacy_qudi(SWEEPS), SWEEPS),
    "legacy averaged": (legacy_qudi(SWEEPS, averaged=True), SWEEPS.mean(0)),
    "current raw": (current_qudi(SWEEPS[::-1], sweeps=3), SWEEPS),
    "current averaged": (current_qudi([SIGNAL], "APD (c/s)", sweeps=3), SIGNAL),
}


@settings(max_examples=60)
@given(
    st.sampled_from(list(QUDI)),
    st.sampled_from([("\t", "."), (",", "."), (";", ","), ("\t", ","), (" ", ".")]),
    st.sampled_from(["\n", "\r\n", "\t\t\r\n"]),
    st.sampled_from(ENCODINGS),
)
def test_qudi_files_give_their_sweeps_oldest_first(read, kind, marks, newline, encoding):
    text, sweeps = QUDI[kind]
    text = text.replace("\n", newline).translate(str.maketrans("\t.", "".join(marks)))
    assert_holds(read(text.encode(encoding)), sweeps)


@settings(max_examples=150)
@given(st.sampled_from([*QUDI, "plain"]), st.floats(0, 1))
def test_a_file_cut_anywhere_is_refused_or_gives_only_true_values(read, kind, share):
    text, sweeps = QUDI.get(kind, (PLAIN, SIGNAL))
    try:
        recording = read(text[: round(len(text) * share)])
    except ValueError:
        return
    points = len(recording.frequency)
    assert points >= 57 or kind == "plain"
    # The cut may fall among the last number's decimals.
    np.testing.assert_allclose(recording.sweeps, np.atleast_2d(sweeps)[:, :points], rtol=1e-3)


@settings(max_examples=200)
@given(
    st.sampled_from([PLAIN, "", *(text for text, _ in QUDI.values())]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.binary(max_size=20) | st.text('0123456789e+-.,;\t\n "#', max_size=20).map(str.encode),
)
def test_a_damaged_file_reads_or_gets_one_line(read, text, share, removed, inserted):
    at = round(len(text) * share)
    try:
        recording, message = read(text[:at].encode() + inserted + text[at + removed :].encode()), ""
    except ValueError as error:
        message = str(error)
    if message:
        assert message.endswith(".")
        assert "\n" not in message
    else:
        assert (np.diff(recording.frequency) > 0).all()
        assert np.isfinite(recording.mean()).all()


def test_legacy_ranges_lie_side_by_side_in_a_row(read):
    megahertz = np.r_[np.arange(2900, 2911), np.arange(2800, 2810.1, 0.5)]
    sweeps = photon_sweeps([2805, 2805], megahertz)
    text = legacy_qudi(sweeps, (2900e6, 2800e6), (2910e6, 2810e6), (1e6, 0.5e6))
    order = megahertz.argsort()
    assert_holds(read(text), sweeps[:, order], megahertz[order])


def test_the_unused_part_of_a_qudi_buffer_is_no_sweep(read):
    assert_holds(read(legacy_qudi(np.vstack([0 * SWEEPS, SWEEPS]))), SWEEPS)


def test_a_channel_of_a_qudi_file_is_chosen_by_name(read):
    text = current_qudi(SWEEPS[:2], "ai0 (V);;ai1 (V)")
    with pytest.raises(ValueError, match=r"2 'ai0 \(V\)', 3 'ai1 \(V\)'.*--signal-column"):
        read(text)
    assert_holds(read(text, signal="ai1"), SWEEPS[1])


@pytest.mark.parametrize(
    "text",
    [
        ",0,1\n" + rows(range(58), MEGAHERTZ, SIGNAL),
        "0,1\n" + PLAIN,
        "time,f,y\n" + rows([f"2024-01-01 10:00:{s:02}" for s in range(58)], MEGAHERTZ, SIGNAL),
        "t (s),Drive (MHz),Level,Error\n" + rows(MEGAHERTZ - 2850, MEGAHERTZ, SIGNAL, SWEEPS[1]),
        "f,power,counts,reference\n" + rows(MEGAHERTZ, [-10] * 58, SIGNAL * SWEEPS[1], SWEEPS[1]),
        rows(["Frequency", "Signal"], *np.column_stack([MEGAHERTZ, SIGNAL])),
        "".join(np.random.default_rng(0).permutation(PLAIN.splitlines(keepends=True))),
        PLAIN + "\nMean,1075.3\n",
        rows(["A"] * 58, MEGAHERTZ, SIGNAL) + "Total,166457.1,62367\n",
        "f (Hz),f (GHz),y\n" + rows(MEGAHERTZ * 1e6, MEGAHERTZ / 1e3, SIGNAL),
        PLAIN + PLAIN.splitlines()[-1],
        "0,0\n" + PLAIN + "0,0\n" * 3,
        PLAIN.replace("2850.0", "\uff12\uff18\uff15\uff10"),
    ],
    ids=[
        "index",
        "unnamed",
        "timestamps",
        "error",
        "reference",
        "rows",
        "shuffled",
        "footer",
        "total",
        "two units",
        "repeat",
        "rows of zeros",
        "full-width",
    ],
)
def test_other_layouts(read, text):
    assert_holds(read(text), SIGNAL)


def test_sweeps_below_or_beside_each_other(read):
    there_and_back = np.r_[MEGAHERTZ, MEGAHERTZ[::-1], MEGAHERTZ]
    assert_holds(read(rows(there_and_back, np.r_[SWEEPS[0], SWEEPS[1, ::-1], SWEEPS[2]])), SWEEPS)
    assert_holds(read("f,sweep 1,sweep 2,sweep 3\n" + rows(MEGAHERTZ, *SWEEPS)), SWEEPS)
    assert_holds(read(rows(MEGAHERTZ, *SWEEPS), signal="all"), SWEEPS)


def test_a_series_of_settings_is_averaged_only_on_request(read):
    body = rows(np.repeat([0, 5, 10], 58), np.tile(MEGAHERTZ, 3), SWEEPS.ravel())
    assert_holds(read("repeat,f,y\n" + body), SWEEPS)
    with pytest.raises(ValueError, match=r"'B \(mT\)' changes from sweep to sweep"):
        read("B (mT),f,y\n" + body)
    assert_holds(read("B (mT),f,y\n" + body, signal="all"), SWEEPS)


def test_frequencies_that_were_read_back_still_make_sweeps(read):
    jitter = np.repeat([-1e-4, 0, 1e-4], 58)
    assert_holds(read(rows(np.tile(MEGAHERTZ, 3) + jitter, SWEEPS.ravel())), SWEEPS)


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "inf"])
@pytest.mark.parametrize("row", [0, 20])
def test_missing_values_are_left_out_and_counted(read, cell, row):
    recording = read(rows(MEGAHERTZ, [*SIGNAL[:row], cell, *SIGNAL[row + 1 :]]))
    assert_holds(recording, np.delete(SIGNAL, row), np.delete(MEGAHERTZ, row))
    assert recording.notes == ("Left out 1 missing value.",)


def test_a_thousands_mark_is_told_by_its_neighbours(read):
    counts = np.round(SIGNAL)
    text = rows(range(2850, 2908), [f"{count:,.0f}" for count in counts], separator="\t")
    assert_holds(read(text), counts, np.arange(2850, 2908))


WHOLE = np.arange(2850, 2908)


@pytest.mark.parametrize(
    ("text", "option", "choice", "megahertz"),
    [
        (rows(MEGAHERTZ, SIGNAL, SWEEPS[1]), "--signal-column", {"signal": 2}, MEGAHERTZ),
        (rows(WHOLE - 2800, SIGNAL), "--unit", {"unit": "MHz"}, WHOLE - 2800),
        ("f (Hz),y\n" + PLAIN, "--unit", {"unit": "MHz"}, MEGAHERTZ),
        ("f (MHz),y\n" + rows(MEGAHERTZ / 1e3, SIGNAL), "--unit", {"unit": "GHz"}, MEGAHERTZ),
        (
            "a,b,counts\n" + rows(WHOLE, MEGAHERTZ, SIGNAL),
            "--frequency-column",
            {"frequency": "b"},
            MEGAHERTZ,
        ),
    ],
    ids=["signal", "no unit", "wrong unit", "unlikely unit", "frequency"],
)
def test_a_doubt_names_the_option_that_settles_it(read, text, option, choice, megahertz):
    with pytest.raises(ValueError, match=option):
        read(text)
    assert_holds(read(text, **choice), SIGNAL, megahertz)


def test_a_mark_that_reads_either_way_needs_the_option(read):
    text = "f (MHz);y\n" + rows([f"{f:,}" for f in WHOLE], SWEEPS[0].astype(int), separator=";")
    with pytest.raises(ValueError, match="--decimal"):
        read(text)
    assert_holds(read(text, decimal="."), SWEEPS[0], WHOLE)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("f,y\n", "no rows of numbers"),
        (PLAIN[:30], "cut off|needs 6"),
        (PLAIN + "2890.6", "cut off.*line, 59"),
        (PLAIN + "2890.6,11", "cut off.*'11'"),
        (PLAIN.encode() + bytes(512), "zero bytes"),
        (PLAIN.replace("2857.0", "ca. 2857"), "Line 11 has 'ca. 2857'"),
        (PLAIN.replace("2857.0", "2857,0"), "Line 11 has 3 values"),
        (legacy_qudi(SWEEPS[:0]), "aborted"),
        (legacy_qudi(SWEEPS[:, :40]), "58 frequencies, but a sweep has 40"),
        (legacy_qudi(SWEEPS).replace("(#): 3", "(#): 4"), "cut off.*more sweeps than the 3"),
        (current_qudi(SWEEPS).replace("\n2.", "\n3100\t2."), "frequency first"),
        (b"PK\x03\x04 sheet", "workbook.*CSV"),
        (np.ones(100), "--center, --span"),
        (np.array([{}, 1]), "Python objects"),
        (np.ones((2, 3, 50)), r"shape \(2, 3, 50\)"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_unreadable_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="limit for text is 50 MB"):
        read_recording(tmp_path / "big.csv", Columns())


@given(st.integers(1, 4), st.sampled_from(["u2", ">i4", "f4"]), st.booleans())
def test_a_count_record_has_a_frequency_in_the_middle_of_each_bin(read, sweeps, dtype, flat):
    counts = np.arange(50 * sweeps, dtype=dtype).reshape(sweeps, 50)
    recording = read(counts.ravel() if flat else counts, sweep=SWEEP)
    assert_holds(recording, counts, 2855.3 + 0.6 * np.arange(50))


def test_a_delayed_downward_record_loses_the_bin_on_the_jump(read):
    sweep = Sweep(2.87e9, 30e6, 1e3, 20e-6, delay=30e-6, direction="down")
    expected = [*range(49, 1, -1), 0]
    recording = read(np.arange(50), sweep=sweep)
    assert_holds(recording, np.roll(expected, 1), 2855.6 + 0.6 * np.arange(49))


@pytest.mark.parametrize(
    ("counts", "message"),
    [(np.ones(70), "whole number"), (-np.ones(50), "negative"), (np.full(50, np.nan), "NaN")],
)
def test_bad_counts(read, counts, message):
    with pytest.raises(ValueError, match=message):
        read(counts, sweep=SWEEP)


def test_an_array_of_two_columns_is_a_table(read):
    assert_holds(read(np.column_stack([MEGAHERTZ, SIGNAL])), SIGNAL)


@pytest.mark.parametrize("light", [0.2, 1, 3, 6, 50 * np.exp(-(((MEGAHERTZ - 2870) / 3) ** 2))])
def test_the_zeros_of_dim_light_stay(read, light):
    counts = np.random.default_rng(0).poisson(light, (300, 58))
    assert_holds(read(rows(MEGAHERTZ, *counts), signal="all"), counts)
    assert_holds(read(rows(MEGAHERTZ, counts[0])), counts[0])


def test_the_zeros_of_a_count_record_stay(read):
    counts = np.r_[np.full(80, 100), np.zeros(20)].reshape(2, 50)
    assert_holds(read(counts, sweep=SWEEP), counts, 2855.3 + 0.6 * np.arange(50))


@pytest.mark.parametrize(
    ("signal", "other"),
    [
        ("Signal/Ref", "Laser (mW)"),
        ("Signal/Ref", "Laser intensity"),
        ("PL normalised to reference", "Laser (mW)"),
        ("Counts per integration time", "Laser (mW)"),
        ("Signal", "Signal/Ref"),
        ("Counts", "counts_bg_corrected"),
        ("Background-subtracted signal", "Gain"),
        ("Signal/Ref", "Signal/Ref error"),
        ("Voltage", "Signal error"),
        ("Voltage", "Fit"),
    ],
)
def test_the_signal_is_told_by_its_heading(read, signal, other):
    assert_holds(read(f"f,{other},{signal}\n" + rows(MEGAHERTZ, SWEEPS[1], SIGNAL)), SIGNAL)


@pytest.mark.parametrize("heading", ["Signal (dBm)", "Time-averaged PL", "Voltage/Ref"])
def test_a_heading_that_reads_both_ways_needs_the_option(read, heading):
    with pytest.raises(ValueError, match=r"columns 2 .*, 3 .*--signal-column"):
        read(f"f,{heading},Laser (mW)\n" + rows(MEGAHERTZ, SIGNAL, SWEEPS[1]))


@pytest.mark.parametrize(
    ("signal", "reference"),
    [("counts", "counts_ref"), ("Voltage", "Reference counts"), ("MW on", "MW off"), ("PL", "BG")],
)
def test_the_signal_is_divided_by_its_reference(read, signal, reference):
    text = f"f,{reference},{signal}\n" + rows(MEGAHERTZ, SWEEPS[1], SIGNAL)
    assert_holds(read(text), SIGNAL / SWEEPS[1])
    assert_holds(read(text, signal="all"), SIGNAL / SWEEPS[1])
    assert_holds(read(text, reference="none"), SIGNAL)
    assert_holds(read(text, signal=2), SWEEPS[1])


def test_a_run_is_divided_by_its_own_reference_and_a_ratio_by_none(read):
    text = "f,sig 1,sig 2,ref 1,ref 2\n" + rows(MEGAHERTZ, SIGNAL, *SWEEPS)
    assert_holds(read(text, signal="sig 2"), SWEEPS[0] / SWEEPS[2])
    assert_holds(read("f,ref,sig/ref\n" + rows(MEGAHERTZ, SWEEPS[1], SIGNAL)), SIGNAL)


def test_dark_counts_are_no_divisor(read):
    recording = read("f,counts,background\n" + rows(MEGAHERTZ, SIGNAL, 3 + noise(58)))
    assert_holds(recording, SIGNAL)
    assert "--reference-column" in recording.notes[0]


STAMPS, VOLTS, FLAT = 3.6e9 + 1.3 * np.arange(58), np.linspace(3, 9, 58), 1e3 + noise(58)


@pytest.mark.parametrize("heading", ["f,Timestamp (s),Counts A,Counts B\n", ""])
def test_all_takes_no_time_and_averages_no_reference(read, heading):
    assert_holds(read(heading + rows(MEGAHERTZ, STAMPS, *SWEEPS[:2]), signal="all"), SWEEPS[:2])
    recording = read(heading + rows(MEGAHERTZ, STAMPS, SIGNAL, FLAT), signal="all")
    assert_holds(recording, SIGNAL / FLAT)
    assert "reference" in recording.reading.guessed


@pytest.mark.parametrize(
    "text",
    [
        "f,Timestamp (s)\n" + rows(MEGAHERTZ, STAMPS),
        rows(MEGAHERTZ, STAMPS),
        "f,Temperature (K)\n" + rows(MEGAHERTZ, FLAT),
    ],
    ids=["time", "unnamed time", "setting"],
)
def test_a_time_or_a_setting_is_never_the_signal(read, text):
    with pytest.raises(ValueError, match="no signal"):
        read(text)


SETTINGS = [["Points", "Step", "Scale", *[""] * 55], [58, 0.001, 0.02, *[""] * 55], [""] * 58]
TRACES = {
    "volts": ("Tuning (V),PD (V)\n" + rows(VOLTS / 2, SIGNAL), "heading says that it is no freq"),
    "seconds": ("time,y\n" + rows(MEGAHERTZ, SIGNAL), "heading says that it is no freq"),
    "any unit": ("Shift (cm-1),y\n" + rows(MEGAHERTZ, SIGNAL), "heading says that it is no freq"),
    "bare volts": (rows(SIGNAL, VOLTS), "Column 2 is the axis, from 3 to 9.*--unit"),
    "noisy ramp": (rows(SIGNAL, VOLTS + 0.12 * noise(58)), "Column 2 is the axis"),
    "time stamps": (rows(STAMPS, SIGNAL), "Column 1 is the axis"),
    "oscilloscope": (rows(*SETTINGS, np.arange(58) / 1e3, SIGNAL), "Column 4 is the axis.*time"),
    "time and ramp": (rows(np.arange(58) / 1e3, VOLTS + 0.1 * noise(58), SIGNAL), "Column 1 is"),
    "one column": (
        "#Saved Data from the class Demo\n#rate\n" + rows(SIGNAL),
        "58 rows of one column, and no frequencies",
    ),
}


@pytest.mark.parametrize(("text", "message"), TRACES.values(), ids=TRACES)
def test_a_trace_is_refused_until_its_ends_are_given(read, text, message):
    with pytest.raises(ValueError, match=f"{message}.*--ends"):
        read(text)
    recording = read(text, ends=(2850e6, 2889.9e6))
    np.testing.assert_allclose(recording.frequency, MEGAHERTZ * 1e6, atol=10)
    np.testing.assert_allclose(recording.sweeps, [SIGNAL])


@pytest.mark.parametrize("legs", [(1, 1, 1), (-1, -1, -1), (1, -1, 1, -1), (-1, 1)])
def test_a_trace_follows_its_ramp_however_often_it_turns(read, legs):
    share = np.concatenate([np.linspace(0, 1, 400)[::leg] for leg in legs])
    volts = 5 * share + 0.01 * noise(len(share))
    text = "t (s),CH1 (V),CH2 (V)\n" + rows(np.arange(len(share)), volts, (share - 0.3) ** 2)
    recording = read(text, ends=(2800e6, 2900e6))
    lowest = recording.frequency[recording.mean().argmin()]
    assert lowest == pytest.approx(2830e6 if 1 in legs else 2870e6, abs=0.5e6)
