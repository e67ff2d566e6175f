"""How many lines a spectrum has, and of what kind."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from .._line import PROFILES, Floats
from ._baseline import MOST_DEGREE, Baseline, from_cosines
from ._model import DEEPEST, DEPTH, WIDTH, Kind, Model, Points

# Four NV axes, two transitions, three hyperfine lines.
MOST_LINES = 24
# In Hz: hyperfine structure shows only in narrower lines, and with finer steps.
_HYPERFINE_WIDTH, _HYPERFINE_STEP = 7e6, 2.05e6
# In χ²: the lead over dips that other lines need, and that ridges between dips need.
_OTHER_LEAD, _RIDGE_LEAD = 10.0, 50.0
_STIFF = Baseline(MOST_DEGREE)
# A search goes on while a line takes this share of the residual, and a rival to plain dips while
# it has this share of their gain, or is not this far behind in χ².
_LEAST_SHARE, _PACE, _FAR_BEHIND = 0.05, 0.6, 60.0
# How far the components of a multiplet may stray from their common depth, as a share of it.
# Three lines at the spacing of a triplet are no accident, and may stray further.
_UNEVEN = 0.2
# A line that changes the curve by less than this share of its depth only patches the shape.
_PATCH = 0.1
# Lines that no ridge parts are two dips only this many widths apart, and this alike.
_APART, _LIKE_WIDTH, _LIKE_DEPTH, _MOST_GAUSSIAN = 0.7, 2.5, 0.2, 0.3
# The least ridge, as a share of the shallower dip, and the least dip, as a share of the deepest.
_RIDGE, _FAINTEST = 0.08, 0.04
# As shares of the sweep: a line that is baseline anyhow, and one that is beneath a far narrower.
_WIDEST, _BROAD = 0.7, 0.2
# Wider than this beside a far narrower line is the ripple of a cable or an antenna.
_BROAD_HZ = 50e6


def search(points: Points, kinds: tuple[Kind, ...]) -> tuple[Model, Model]:
    """The best model, and the best with one dip."""
    bare = Model(points, np.empty((0, 3)))
    first = _grown(bare, _STIFF)
    starts = [first, *(_grown(replace(bare, kind=kind), _STIFF) for kind in kinds)]
    # A search among lines of the wrong kind is slow, so a clear favourite sets the pace.
    starts.sort(key=lambda start: _standing(start) - _FAR_BEHIND * (start is first))
    lead = _path(starts.pop(0), [])
    rivals = [_finished(lead, np.inf)]
    centers, widths, _ = np.vstack([rivals[0].lines, first.lines]).T
    if np.any((widths < _HYPERFINE_WIDTH) & (points.step_at(centers) < _HYPERFINE_STEP)):
        starts += [_grown(replace(bare, profile=isotope), _STIFF) for isotope in ("14N", "15N")]
    for start in starts:
        rivals.append(_finished(_path(start, lead), min(map(_standing, rivals)) + _FAR_BEHIND))
    best = min(rivals, key=_standing)
    multiplets = [model for model in rivals if _stands_for(model, best)]
    return (_pruned(min(multiplets, key=_standing)) if multiplets else best), first


def _path(start: Model, lead: list[Model]) -> list[Model]:
    """Models of no line, one line and so on, while they gain and keep up with those of `lead`.

    The baseline is stiff. Otherwise the dips not yet fitted would pass for drift.
    """
    path = [replace(start, lines=start.lines[:0]), start]
    while (count := len(path) - 1) < _most_lines(start):
        bare, before, now = (path[index].misfit(_STIFF) for index in (0, -2, -1))
        idle = count - np.argmin([model.cost for model in path])
        patience = 10 if before - now > max(_LEAST_SHARE * len(start.rest), 6) else 1 + (not lead)
        pace = _PACE if start.profile == "lorentzian" or count == 1 else 1
        lags = lead and bare - now < pace * (bare - lead[: count + 1][-1].misfit(_STIFF))
        if lags or idle >= patience or _change(*path[-2:]) < _PATCH:
            break
        path.append(_grown(path[-1], _STIFF))
    return path


def _finished(path: list[Model], hopeless: float) -> Model:
    """The best of a path, with lines added and removed now that the baseline may drift."""
    model = min(path, key=lambda each: each.cost)
    model = pruned = model if model.cost > hopeless else _pruned(model.refitted())
    while len(model.lines) < _most_lines(model):
        trial = _grown(model)
        if trial.cost >= model.cost or _change(model, trial) < _FAINTEST / 2:
            break
        model = trial
        if model.cost > hopeless:
            return model
    return model if model is pruned else _pruned(model)


def _change(before: Model, after: Model) -> float:
    """How far the lines differ at most, as a share of their depth."""
    return np.abs(after.rest - before.rest).max() / (np.ptp(after.points.y - after.rest) + 1e-12)


def _most_lines(model: Model) -> int:
    return min(MOST_LINES, (len(model.rest) - 4) // 3)


def _standing(model: Model) -> float:
    """The cost, with a handicap for lines that are no dips."""
    if model.kind == "dip" or not len(model.lines):
        return model.cost
    if model.kind == "peak":
        return model.cost + (_OTHER_LEAD if rises(model) else _RIDGE_LEAD)
    # Two opposite swings side by side make a dip.
    lobes = model.each((model.lines[:, :1] + model.lines[:, WIDTH, None] * [-0.4, 0.4]).ravel())
    high, low = lobes.sum(0).max(), -lobes.sum(0).min()
    swings = rises(model) and min(high, low) > 0.4 * max(high, low)
    return model.cost + (_OTHER_LEAD if swings else np.inf)


def rises(model: Model) -> bool:
    """Whether the highest line tops the sweep's ends, as the ridge between two dips does not."""
    y, lines = model.points.y, model.points.y - model.rest
    end, top = max(len(y) // 20, 1), lines.argmax()
    chord = np.interp(top, (0, len(y)), (np.median(y[:end]), np.median(y[-end:])))
    return not end <= top < len(y) - end or y[top - 1 : top + 2].max() - chord > lines[top] / 4


def _stands_for(multiplets: Model, singles: Model) -> bool:
    """Real hyperfine lines differ a little in depth, so a clean spectrum prefers single lines."""
    if len(multiplets.lines) >= len(singles.lines) or multiplets.profile == "lorentzian":
        return False
    triplets = len(singles.lines) == 3 * len(multiplets.lines) and multiplets.profile == "14N"
    alike = _change(multiplets, singles) < _UNEVEN * (1 + 1.5 * triplets)
    return alike and has_ridge(multiplets, [multiplets.lines[:, DEPTH].argmax()])


def _grown(model: Model, fixed: Baseline | None = None) -> Model:
    """The better of a new line where the residual asks for one, and an old line split in two."""
    baseline = fixed or model.baseline
    white = model.whitened(model.rest, baseline)
    starts = [np.vstack([model.lines, _best_match(model, white, baseline)])]
    if len(model.lines) and model.kind != "dispersive":
        squares = from_cosines(white) ** 2
        near = np.abs(model.points.frequency - model.lines[:, :1]) < model.lines[:, WIDTH, None]
        excess = near @ (squares - np.median(squares)) / np.sqrt(near.sum(1) + 1)
        center, width, depth = model.lines[worst := excess.argmax()]
        halves = [(center + side * width / 4, 0.6 * width, 0.8 * depth) for side in (-1, 1)]
        if excess[worst] > np.median(squares):
            starts.append(np.vstack([np.delete(model.lines, worst, 0), halves]))
    if fixed:
        rough = 1 + len(white) / 100
        trials = (replace(model, lines=lines).descended(fixed, 1, rough) for lines in starts)
        return min(trials, key=lambda trial: trial.misfit(fixed))
    return min((model.refitted(lines=lines) for lines in starts), key=lambda each: each.cost)


def _best_match(model: Model, white: Floats, baseline: Baseline) -> tuple[float, float, float]:
    """The line that a matched filter finds in the residual, with the points taken as even."""
    points, size = model.points, len(model.rest)
    weights = points.mixtures.weights(baseline.mixture)
    step = np.median(np.gradient(points.frequency))
    widths = (size / 2) ** np.linspace(0, 1, 11)
    around = np.fft.fftfreq(2 * size, 1 / (2 * size)) * step
    lines = np.column_stack([0 * widths, widths * step])
    shapes = np.fft.rfft(model.forms(model.detuning(around, lines))[0].mean(0))
    weighed = np.fft.rfft(from_cosines(white * np.sqrt(weights)), 2 * size)
    overlap = np.fft.irfft(weighed * shapes.conj())[:, :size]
    norms = np.abs(shapes[:, 1:size]) ** 2 @ weights / size + 1e-100
    scores = (np.abs(overlap) if model.kind == "dispersive" else overlap) / np.sqrt(norms[:, None])
    row, place = np.unravel_index(scores.argmax(), scores.shape)
    near = np.gradient(points.frequency[max(place - 2, 0) : place + 3])
    width = widths.item(row) * np.median(near)
    return points.frequency.item(place), width, overlap[row, place] / norms[row]


def _pruned(model: Model) -> Model:
    """Without the lines that are part of another, and those that the baseline explains as well."""
    while len(model.lines):
        if (merged := _merged(model)) is not None:
            model = model.refitted(lines=merged)
            continue
        resonances = listed(model)
        trials = [replace(model, lines=model.lines[resonances])] * (
            len(resonances) < len(model.lines)
        )
        steepest = np.abs(np.diff(model.points.y)).argmax()
        jump = model.points.frequency[steepest : steepest + 2].mean()
        for index, (center, width, _) in enumerate(model.lines):
            # Several broad lines together may stand in for a drift.
            if (wider := model.lines[:, WIDTH] >= width).sum() > 1:
                trials.append(replace(model, lines=model.lines[~wider]))
            trials.append(replace(model, lines=np.delete(model.lines, index, 0)))
            others = model.lines[resonances[resonances != index]]
            for kink in [center] + [jump] * int(abs(jump - center) < 4 * width):
                trials.append(replace(model, lines=others, kinks=(*model.kinks, kink)))
        trials = [trial.refitted() for trial in sorted(trials, key=lambda trial: trial.cost)[:3]]
        # With enough drift around it, a kink could mimic any dip.
        most = model.baseline.price + _FAR_BEHIND / 2
        trials = [t for t in trials if t.kinks == model.kinks or t.baseline.price < most]
        simpler = min([model, *trials], key=lambda trial: trial.cost)
        if simpler is model:
            break
        model = simpler
    return model


def listed(model: Model) -> np.ndarray:
    """The lines that are resonances, by rising frequency. The others belong to the baseline."""
    points, (center, width, _) = model.points, model.lines.T
    depth = np.abs(model.each(points.frequency)).max(1, initial=0)
    kept = (points.low < center) & (center < points.high) & (width < _WIDEST * points.span)
    kept &= depth < 0.9 * DEEPEST
    kept &= depth > _FAINTEST * depth[kept].max(initial=0)
    sound = kept & (width > 1.5 * points.step_at(center))
    above = sound & (3 * width < width[:, None]) & (4 * depth > depth[:, None])
    # Beside a narrow dip, a line must be twice as broad to be baseline as beneath one.
    beside = np.abs(center - center[:, None]) > width[:, None]
    broad = np.minimum(_BROAD * points.span * (1 + beside), _BROAD_HZ)
    kept &= ~(above & (width[:, None] > broad)).any(1)
    return np.flatnonzero(kept)[center[kept].argsort()]


def _merged(model: Model) -> Floats | None:
    """The lines with the first two neighbours that make one dip joined, if there are such."""
    # A multiplet has ridges of its own, so its outline is judged.
    outlines = model.lines + np.array([0, np.ptp(PROFILES[model.profile].shifts), 0])
    outline = replace(model, lines=outlines, profile="lorentzian")
    for first, second in pairwise(listed(model) if model.kind != "dispersive" else []):
        centers, widths, depths = model.lines[pair := [first, second]].T
        alike = widths.max() < _LIKE_WIDTH * widths.min() and model.gaussian < _MOST_GAUSSIAN
        alike &= depths.min() > _LIKE_DEPTH * depths.max()
        reach = _APART * widths.mean() if alike else 1.5 * outlines[pair, WIDTH].max()
        if np.ptp(centers) < reach and not has_ridge(outline, pair):
            center, width, _ = np.average(model.lines[pair], 0, depths * widths)
            joined = center, width + np.ptp(centers) / 2, depths.max()
            return np.vstack([np.delete(model.lines, pair, 0), joined])
    return None


def has_ridge(model: Model, lines: list) -> bool:
    """Whether these lines make more than one dip."""
    # At the measured points only: a ridge between them is the model's invention.
    depth = np.abs(model.each(model.points.frequency)[lines].sum(0))
    rim = np.minimum(np.maximum.accumulate(depth), np.maximum.accumulate(depth[::-1])[::-1])
    return bool((depth < (1 - _RIDGE) * rim).any())
