"""Running the checks on a new rack in order, and reporting each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ..checks import finite
from ..devices import InstrumentError, Microscope, Photodiode
from ._scanner import scanner_state
from ._verdicts import Checks, Failed


@dataclass(frozen=True)
class Finding:
    """The result of one check.

    Parameters
    ----------
    name
        What was checked.
    passed
        None for a check that an earlier failure made pointless.
    detail
        What was measured.
    remedy
        What to do about a failure.
    """

    name: str
    passed: bool | None
    detail: str
    remedy: str = ""

    def __str__(self) -> str:
        verdict = {True: "pass", False: "FAIL", None: "skip"}[self.passed]
        lines = [f"{verdict}  {self.name:<11} {self.detail}", self.remedy]
        return f"\n{'':18}".join(filter(None, lines))


def check_microscope(
    scope: Microscope,
    *,
    move_stage: float = 0.0,
    report: Callable[[Finding], object] | None = None,
) -> list[Finding]:
    """Test the instruments, wiring and timing on the probe's resonance.

    It takes about a minute. The microwaves are on meanwhile, and no setting changes.

    Parameters
    ----------
    scope
        From `load_microscope`. Its detector must not be staged.
    move_stage
        A distance in the stage's units, to go along x and back. With 0 the stage stays still.
    report
        Called with each finding as it is made.
    """
    if scope.detector.staged:
        raise RuntimeError(f"{scope.detector.name} is in use. Unstage it before checking.")
    if finite("move_stage", move_stage):
        if scope.stage is None:
            raise ValueError("There is no stage to move. Add a [stage] table.")
        scope.stage.x.check_value(scope.stage.x.position + move_stage)
    findings: list[Finding] = []

    def run(name: str, check: Callable[[], str], worthwhile: bool = True) -> bool:
        try:
            if worthwhile:
                finding = Finding(name, True, check())
            else:
                finding = Finding(name, None, "not checked, after the failure above")
        except Failed as failure:
            finding = Finding(name, False, *failure.args)
        except (InstrumentError, ValueError) as error:
            finding = Finding(name, False, " ".join(str(error).split()))
        findings.append(finding)
        if report:
            report(finding)
        return bool(finding.passed)

    checks = Checks(scope)
    try:
        answers = [
            run("AWG", scope.awg.identify),
            run("LO", checks.lo),
            run("counter", scope.counter.identify),
        ]
        counting = run("rates", checks.rates, all(answers))
        if isinstance(scope.counter, Photodiode):
            sound = run("light", partial(checks.light, scope.counter), counting)
        else:
            sound = run("count rate", checks.count_rate, counting)
            run("pulses", checks.pulses, sound)
        sound = run("dip", checks.dip, sound)
        sound = run("sideband" if scope.awg.baseband else "polarity", checks.sideband, sound)
        sound = run("resonance", checks.resonance, sound)
        sound = run("clock drift", checks.clock_drift, sound)
        run("delay", checks.delay, sound)
        if not scope.awg.exact_span:
            run("deviation", checks.deviation, sound)
        run("LO retune", checks.lo_retune, sound)
        if scope.awg.max_chirps > 1:
            run("AWG hop", checks.awg_hop, sound)
        if scope.stage is not None:
            run("stage", partial(checks.stage, move_stage), counting or not move_stage)
        if scope.scanner is not None:
            run("scanner", partial(scanner_state, scope), counting)
    finally:
        run("switch off", checks.switch_off)
    return findings
