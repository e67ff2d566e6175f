"""`help` explains every public parameter and every setting."""

import inspect
import pydoc
import re
from enum import Enum
from importlib import import_module

import pytest

PACKAGES = [
    "ophyd_specdemod",
    "ophyd_specdemod.callbacks",
    "ophyd_specdemod.demod",
    "ophyd_specdemod.devices",
    "ophyd_specdemod.drivers",
    "ophyd_specdemod.files",
    "ophyd_specdemod.plans",
    "ophyd_specdemod.rack",
    "ophyd_specdemod.reconstruction",
    "ophyd_specdemod.sim",
    "ophyd_specdemod.store",
    "ophyd_specdemod.viewer",
]


def public(package):
    """Its functions, its classes, and the methods that those add or document afresh."""
    module = import_module(package)
    for name in module.__all__:
        item = getattr(module, name)
        if inspect.isfunction(inspect.unwrap(item)):
            yield name, item
        elif inspect.isclass(item) and not issubclass(item, Enum | Exception):
            yield name, item
            for key in vars(item):
                method = getattr(item, key, None)
                inherits = any(hasattr(base, key) for base in item.__bases__)
                if key[0] != "_" and callable(method) and (method.__doc__ or not inherits):
                    yield f"{name}.{key}", method


def explained(item):
    """The names in the numpydoc section "Parameters" that have a description."""
    section = (inspect.getdoc(item) or "").partition("Parameters\n----------\n")[2]
    section = re.split(r"\n\n\w[\w ]*\n-{3,}\n", section)[0]
    headings = re.findall(r"^(\S.*?)(?: : .*)?\n {4}\S", section, re.MULTILINE)
    return sorted(name.lstrip("*") for heading in headings for name in heading.split(", "))


def taken(item):
    return sorted(n for n in inspect.signature(item).parameters if n != "self" and n[0] != "_")


@pytest.mark.parametrize("package", PACKAGES)
def test_the_parameters_that_are_explained_are_those_that_exist(package):
    items = dict(public(package))
    assert items
    for name, item in items.items():
        assert explained(item) == taken(item), name


def test_help_explains_each_setting(scope):
    def shown(item):
        return " ".join(pydoc.render_doc(item, renderer=pydoc.plaintext).replace("|", "").split())

    detector, whole = scope.detector, shown(type(scope.detector))
    for name in detector.setting_names:
        signal, text = getattr(detector, name), getattr(type(detector), name).doc
        units = signal.describe()[signal.name]["units"]
        assert text in shown(signal)
        assert f"{name} {text}" in whole
        assert units in ("", "1") or f"In {units}." in text
