"""The Poisson estimator: a quick pass over every pixel, then a closer look at the doubtful."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ._estimates import NO_DIP, TWO_DIPS, VALID, Estimates
from ._fit import Fit, Fitter
from ._fold import Records
from ._line import Floats, LineShape, ProfileName
from ._posterior import MISFITS, NEEDS_POLISH, Located, Prior, locate, prior_for
from ._scoring import LEVEL, PLACE
from ._sweep import Sweep

# The deviance by which a free shape must beat the given one before it may overrule it.
_REFUTED = 25.0
# Too few photons to fit the shape of an NV centre's line; twice as many, if it lies at the edge.
_FEW_PHOTONS = 2500
# An insignificant dip narrower than this, or further out, in spans, is most likely noise.
_SPIKE, _EDGE = 0.05, 0.42
_BATCH = 1 << 18


def estimate_likelihood(
    records: Records, sweep: Sweep, line: LineShape | None, profile: ProfileName
) -> Estimates:
    found, doubts = Estimates(records.pixels), np.zeros(records.pixels, np.uint8)
    if line is None:
        _fit_freely(records, sweep, profile, found, doubts)
    elif prior := prior_for(sweep, line):
        _search_grid(records, prior, found, doubts)
        found.half_width.fill(line.linewidth / 2 / sweep.span)
        found.contrast.fill(line.contrast)
    else:
        _fit_place(records, sweep, line, found, doubts)
    if doubts.any():
        fitter = Fitter(sweep, profile)
        if line is not None:
            for rows, folded, _ in _marked(records, doubts, NEEDS_POLISH):
                fit = fitter.known(fitter.ordered(folded), line, found.place[rows])
                found.level[rows], found.place[rows] = fit.parameters[:, [LEVEL, PLACE]].T
                found.error[rows] = np.sqrt(np.abs(fit.variance))
        for rows, folded, photons in _marked(records, doubts, MISFITS):
            _review(fitter, fitter.ordered(folded), photons, line, found, rows)
    return found


def _search_grid(
    records: Records, prior: Prior, found: Estimates, doubts: NDArray[np.uint8]
) -> None:
    outputs = found.place, found.error, found.level, found.reason, doubts
    for rows, folded, photons in records.blocks(width=len(prior.places) // 4):
        locate(prior, folded, photons, Located._make(values[rows] for values in outputs))


def _fit_place(
    records: Records, sweep: Sweep, line: LineShape, found: Estimates, doubts: NDArray[np.uint8]
) -> None:
    """For a line so narrow, in so many bins, that a grid would not fit in memory."""
    fitter = Fitter(sweep, line.profile)
    for rows, folded, photons in records.blocks():
        counts = fitter.ordered(folded)
        fit = fitter.known(counts, line)
        found.put(rows, fitter.judge(counts, fit, photons, fitter.flat_deviance(counts)))
        doubts[rows] = MISFITS * fitter.suspicious(fit)


def _fit_freely(
    records: Records,
    sweep: Sweep,
    profile: ProfileName,
    found: Estimates,
    doubts: NDArray[np.uint8],
) -> None:
    fitter = Fitter(sweep, profile)
    for rows, folded, photons in records.blocks():
        fit, block = fitter.free(fitter.ordered(folded), photons)
        unseen, at_edge = block.reason == NO_DIP, np.abs(block.place) > _EDGE
        lost = unseen & (at_edge | (block.half_width < _SPIKE))
        lost |= (block.reason != VALID) & (photons < _FEW_PHOTONS * (1 + at_edge))
        if lost.any():
            block.place[lost], block.error[lost] = _guess(folded[lost], photons[lost], sweep)
        found.put(rows, block)
        doubts[rows] = MISFITS * fitter.suspicious(fit)


def _guess(folded: Floats, photons: Floats, sweep: Sweep) -> tuple[Floats, Floats]:
    """Place and error for a usual line, where the fit has only followed the noise."""
    prior = prior_for(sweep, LineShape(sweep.span / 3, 0.2))
    assert prior is not None
    # Scaled down, many photons cannot make a dip that is not there look well placed.
    scale = _FEW_PHOTONS / np.maximum(photons, _FEW_PHOTONS)
    place, error, level = np.empty((3, len(photons)))
    reason, doubts = np.empty((2, len(photons)), np.uint8)
    locate(
        prior,
        folded * scale[:, None],
        photons * scale,
        Located(place, error, level, reason, doubts),
    )
    return place, error


def _review(
    fitter: Fitter,
    counts: Floats,
    photons: Floats,
    line: LineShape | None,
    found: Estimates,
    rows: NDArray[np.intp],
) -> None:
    """Spectra that the line does not explain: it has another shape, or there are two."""
    fit, free = fitter.free(counts, photons)
    two = fitter.suspicious(fit)
    if two.any():
        two[two] = fitter.two_dips(counts[two], Fit(*(values[two] for values in fit)))
        found.reason[rows[two]] = TWO_DIPS
    moved = np.abs(free.place - found.place[rows]) > 2 * free.error
    misled = ~two & (moved | (free.reason != found.reason[rows]))
    if line is not None and misled.any():
        refuted = fitter.known(counts, line, found.place[rows]).deviance - fit.deviance > _REFUTED
        seen = fitter.flat_deviance(counts) - fit.deviance > 1.5 * _REFUTED
        overruled = misled & refuted & (seen | (found.reason[rows] == VALID))
        found.put(rows[overruled], free, overruled)


def _marked(
    records: Records, doubts: NDArray[np.uint8], mark: int
) -> Iterator[tuple[NDArray[np.intp], Floats, Floats]]:
    for start in range(0, len(doubts), _BATCH):
        only = start + np.flatnonzero(doubts[start : start + _BATCH] & mark)
        for rows, folded, photons in records.blocks(only):
            yield np.asarray(rows), folded, photons
