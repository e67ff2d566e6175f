"""The dips of a wide spectrum: how many there are, and where."""

from ._windows import MULTIPLET, Dip, DipFit, Windows

__all__ = ["MULTIPLET", "Dip", "DipFit", "Windows"]
