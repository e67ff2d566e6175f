"""How the inner loops are compiled."""

from typing import Any

import numba

# Sums may be reordered, so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "arcp", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
    # Nothing here allocates, and counting references to arrays would dominate short loops.
    "_nrt": False,
}
_INLINED: dict[str, Any] = {"forceinline": True, "no_cpython_wrapper": True}

kernel = numba.njit(cache=True, nogil=True, **_OPTIONS)
"""For functions that Python calls. They get their scratch arrays from the caller, since
allocation and array expressions would triple the time to compile."""

helper = numba.njit(**_OPTIONS, **_INLINED)
"""For functions that a kernel calls. Keep them in its file: the cache watches no other."""
