"""The manual's code runs, and its reference pages leave nothing out.

Each page's Python blocks run in order, in one namespace, in an empty folder.
"""

import re
import shutil
from argparse import ArgumentParser

import matplotlib.pyplot as plt
import pytest

from ophyd_specdemod import cli
from ophyd_specdemod.rack import _scanner, _schema
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def case(page):
    # Opening a store takes seconds; the README's example stands for those in the quick run.
    slow = page.name != "README.md" and "open_store(" in "".join(blocks(page))
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("page", [case(page) for page in PAGES if blocks(page)])
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    namespace = {"__name__": "docs"}
    for block in blocks(page):
        exec(compile(block, str(page), "exec"), namespace)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def text_of(name):
    return (ROOT / "docs" / name).read_text("utf-8")


def unmentioned(names, text):
    quoted = re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`\n]+)`", text)))
    return sorted(set(names) - set(quoted))


def test_every_command_and_option_is_listed():
    commands = ArgumentParser().add_subparsers()
    for command in cli._COMMANDS:
        command.add_to(commands)
    common, *sections = text_of("commands.md").split("\n## ")
    sections = dict(section.split("\n", 1) for section in sections)
    assert set(sections) == set(commands.choices)
    for name, parser in commands.choices.items():
        options = [action.option_strings[-1] for action in parser._actions if action.option_strings]
        assert unmentioned(options, common + sections[name]) == [], name


def test_every_setting_and_every_key_of_the_set_up_file_is_listed(scope):
    settings = scope.detector.setting_names
    assert unmentioned(settings, text_of("detector.md")) == []
    tables = [_schema._SIMULATION, _schema._CALIBRATION, _schema._AXIS, *_scanner._DRIVERS.values()]
    tables += [table for drivers in _schema.DRIVERS.values() for table in drivers.values()]
    keys = [key for table in tables for key in (*table.required, *table.optional)]
    assert unmentioned([*keys, *_scanner._COMMON, *settings], text_of("setup.md")) == []
