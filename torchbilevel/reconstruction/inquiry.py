"""Finding the faults that a few slices show: at a glance, and then by what pilots leave over.

A suspected fault is believed if allowing for it clearly lowers a pilot's f0 + γ f1. Of several,
the one that lowers it most is taken first, because one fault can pass for another.
"""

import dataclasses
import math
from collections.abc import Callable, Collection

import numpy as np

from torchbilevel.geometry import Geometry, binning
from torchbilevel.reconstruction import calibration as calibrations
from torchbilevel.reconstruction import center, faults, sources
from torchbilevel.reconstruction.calibration import Calibration, with_finding, without
from torchbilevel.reconstruction.faults.bad_views import BadViews
from torchbilevel.reconstruction.faults.base import Facts, OfEachView, SliceFault
from torchbilevel.reconstruction.faults.levels import Levels
from torchbilevel.reconstruction.faults.shifts import Shifts
from torchbilevel.reconstruction.pilot import COARSE, Pilot
from torchbilevel.reconstruction.problem import Problem

_CLEAR = 0.15  # of f0
_CHANCE = 3.0  # times what one more unknown for each view gains on noise alone
_MOST_FINDINGS, _MOST_ROUNDS = 12, 30
_SHARP = 1 / 16  # of a pilot's weight
_POLISHED_SIDE = 384  # with more bins, the clues outnumber what misleads them
_MOMENTUM = 0.7
_SETTLED = 0.1  # of the least size that matters


@dataclasses.dataclass
class Inquiry:
    """``sample`` is as it was read. With ``centered``, its geometry's centre is found too."""

    sample: Problem
    facts: Facts
    kinds: Collection[str]
    centered: Callable[[float], Geometry] | None
    progress: Callable[[], object]
    found: Calibration = dataclasses.field(default_factory=Calibration)
    centering: center.Estimate | None = None

    def problem(self, found: Calibration | None = None) -> Problem:
        problem = calibrations.mended(self.found if found is None else found, self.sample)
        return problem.replace(sinograms=sources.finite(problem.sinograms))

    def glance(self, *, against_center: bool) -> None:
        for fault in self._faults():
            if fault.against_center == against_center:
                problem = calibrations.mended(without(self.found, fault.name), self.sample)
                if finding := fault.glance(problem, self.facts):
                    self.found = with_finding(self.found, finding)

    def locate(self) -> None:
        if self.centered and "shifts" not in self.found:
            self.centering = center.estimate(self.problem())
            self._move_center(round(self.centering.center, 2))

    def _polish_center(self) -> None:
        """Stripes and starved rays mislead the data's own clues, but not a pilot that fits them."""
        problem = self.problem().slices([len(self.sample.sinograms) // 2])
        start, pilot = problem.geometry.center, Pilot.run(problem, _POLISHED_SIDE)
        step = pilot.factor / 2

        def objective(steps: int) -> float:
            moved = problem.replace(geometry=problem.geometry.replace(center=start + steps * step))
            self.progress()
            return pilot.again(moved).objective

        if found := center.lowest(objective, lambda steps: abs(steps) <= 2):
            self._move_center(round(start + found[0] * step, 2))

    def examine(self) -> Pilot | None:
        """Returns the last pilot, if there is anything to try one on."""
        if (
            not self._faults()
            or self.sample.geometry.views < 4
            or not self.problem().sinograms.any()
        ):
            return None
        before = set(self.found)
        pilot = self._pursue(self._faults(), COARSE)
        if set(self.found) - before - {"shifts"}:
            self.locate()
        small = binning.factor_for(self.sample.geometry, _POLISHED_SIDE) == 1
        if self.centered and "shifts" not in self.found and self.problem().nuisances and small:
            self._polish_center()
        if "shifts" in self.found and pilot.factor > 1:
            self._examine_finely()
        self._fold_shifts_into_center()
        return pilot

    def finds_fine_shifts(self, pilot: Pilot) -> bool:
        """Whether an image at full size leads to shifts that a coarse pilot was too coarse for."""
        new = Shifts in self._faults() and "shifts" not in self.found
        if new and Shifts.suspect(pilot, self.facts, None):
            self._examine_finely()
        return new and "shifts" in self.found

    def _examine_finely(self) -> None:
        whole = self.sample
        self.sample = whole.slices([len(whole.sinograms) // 2])
        self._pursue([Shifts], whole.geometry.bins)
        self.sample = whole
        self._fold_shifts_into_center()

    def _fold_shifts_into_center(self) -> None:
        if self.centered and (shifts := self.found.get("shifts")):
            mean = round(float(shifts.own(self.problem()).mean()), 2)
            self._move_center(round(self.sample.geometry.center + mean, 2))
            values = [round(value - mean, 3) if value else 0.0 for value in shifts.values]
            self.found, self.centering = with_finding(self.found, Shifts(values=values)), None

    def _faults(self) -> list[type[SliceFault]]:
        return [fault for fault in faults.OF_SLICES if fault.kind in self.kinds]

    def _move_center(self, place: float) -> None:
        assert self.centered is not None
        self.sample = self.sample.replace(geometry=self.centered(place))

    def _pursue(self, suspects: list[type[SliceFault]], side: int) -> Pilot:
        pilot, accepted = Pilot.run(self.problem(), side), []
        for _ in range(_MOST_FINDINGS):
            if (better := self._best_trial(pilot, suspects)) is not None:
                accepted += [name for name in better if better[name] != self.found.get(name)]
            elif BadViews in suspects:
                stray = BadViews.stray(pilot, self.facts, self.found.get("bad-views"))
                # A smooth pilot also misses views along which the sample's detail lines up.
                if stray:
                    sharp = pilot.again(self.problem(), _SHARP)
                    stray = BadViews.stray(sharp, self.facts, self.found.get("bad-views"))
                better = with_finding(self.found, stray) if stray else None
            if better is None:
                break
            self.found = self._settled(better, Pilot.run(self.problem(better), side))
            pilot = Pilot.run(self.problem(), side)
        # What was believed first may have been standing in for what was found later.
        for name in dict.fromkeys(accepted) if len(self.found) > 1 and side == COARSE else ():
            fewer = without(self.found, name)
            if name == "levels" and (constant := Levels.glance(self.problem(fewer), self.facts)):
                fewer = with_finding(fewer, constant)
            other = pilot.again(self.problem(fewer))
            if not (_is_clearly_better(pilot, other) and self.found[name].is_borne_out(pilot)):
                self.found, pilot = fewer, other
        return pilot

    def _best_trial(self, pilot: Pilot, suspects: list[type[SliceFault]]) -> Calibration | None:
        trials = []
        for fault in suspects:
            if finding := fault.suspect(pilot, self.facts, self.found.get(fault.name)):
                found = with_finding(self.found, finding)
                trial = pilot.again(self.problem(found))
                self.progress()
                if _is_clearly_better(trial, pilot) and finding.is_borne_out(trial):
                    trials.append((trial.objective, found))
        return min(trials, key=lambda trial: trial[0])[1] if trials else None

    def _settled(self, found: Calibration, pilot: Pilot) -> Calibration:
        """Refine each view's numbers and the pilot in turns, with momentum."""
        moves: dict[str, np.ndarray] = {}
        for _ in range(_MOST_ROUNDS):
            changes = [0.0]
            for finding in found.values():
                if not isinstance(finding, OfEachView) or not finding.values:
                    continue
                problem, correction = pilot.problem, finding.correction(pilot)
                last = moves.get(finding.name, 0 * correction)
                values = (
                    finding.own(problem) + correction + _MOMENTUM * last * (last @ correction > 0)
                )
                found = with_finding(found, moved := finding.at(values, problem, self.facts))
                moves[finding.name] = moved.own(problem) - finding.own(problem)
                changes.append(math.sqrt(np.mean(moves[finding.name] ** 2)) / finding.least(pilot))
            if (levels := found.get("levels")) and levels.values:
                found = with_finding(found, levels.anchored(self.problem(found), self.facts))
            if max(changes) < _SETTLED:
                break
            pilot = pilot.onward(self.problem(found))
            self.progress()
        return found


def _is_clearly_better(one: Pilot, other: Pilot) -> bool:
    chance = _CHANCE * other.problem.geometry.views * other.noise**2 / 2
    return other.objective - one.objective > _CLEAR * other.f0 + chance
