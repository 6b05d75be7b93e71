"""Find BART's best setting, and its quickest within 0.1 dB of that, and store both in bart_settings.json.

Single-coil cases are tuned on slices of brain_t2/train. There is only one multi-coil scan, so BART is tuned on the
very slice that it is scored on, which favours it. Takes about 20 minutes of one core.
"""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.common import (
    BRAIN_T2_MASKS,
    Volume,
    load_brain_8coil,
    load_brain_t2,
    load_mask,
    make_parser,
    print_table,
    quality,
)
from benchmarks.peers import bart
from benchmarks.peers.bart import Setting
from unrolled_admm.io.atomic import atomic_path

CASES = (*BRAIN_T2_MASKS, "brain_8coil")
TRAINING_VOLUMES, TRAINING_SLICE = ("block2_b", "block4_b"), 5
MARGIN = 0.1
STARTS = (
    Setting("fista", 30, wavelet=0.01, family="haar"),
    Setting("admm", 40, tv=0.02, rho=0.1, inner=4),
    Setting("admm", 40, wavelet=0.01, tv=0.01, family="haar", rho=0.1, inner=4),
)
_CHOICES: dict[str, tuple[Any, ...]] = {
    "family": ("haar", "dau2", "cdf44"),
    "step": (0.95, 1.3),  # FISTA with a unitary transform is stable up to 4/3
    "inner": (2, 4, 10),
    "crop": (0.0, 0.8),
    "threshold": (0.0003, 0.001, 0.003),
    "kernel": (4, 6),
}
_WORTHWHILE_GAIN = 0.03
_MOST_ITERATIONS = 320


class Trial(NamedTuple):
    psnr: float
    cpu_seconds: float


class Search:
    """Coordinate search over settings. Time is processor time, which other jobs disturb least."""

    def __init__(self, volumes: list[Volume], mask: np.ndarray) -> None:
        self.volumes = volumes
        self.kspace = np.concatenate([volume.kspace for volume in volumes]) * mask
        self.trials: dict[Setting, Trial] = {}

    def psnr(self, setting: Setting) -> float:
        if setting not in self.trials:
            run = bart.run(self.kspace, setting)
            value = quality(run.image[:, None], self.volumes)["psnr"] if np.isfinite(run.image).all() else -np.inf
            self.trials[setting] = Trial(value, run.cpu_seconds / len(self.kspace))
            print(f"{value:.3f} dB, {run.cpu_seconds / len(self.kspace):.2f} s: {self.command(setting)}", flush=True)
        return self.trials[setting].psnr

    def command(self, setting: Setting) -> str:
        return " ".join([*setting.ecalib(), "&&"] * (self.kspace.ndim == 4) + setting.pics())

    def best(self) -> Setting:
        return max(self.trials, key=self.psnr)

    def quickest(self) -> Setting:
        good = [setting for setting in self.trials if self.psnr(setting) >= self.psnr(self.best()) - MARGIN]
        return min(good, key=lambda setting: self.trials[setting].cpu_seconds)

    def tune_weights(self, setting: Setting, factor: float) -> Setting:
        """Multiply or divide each weight, ADMM's ρ, and then all at once, by `factor` for as long as that helps."""
        names = [name for name in ("wavelet", "tv") if getattr(setting, name)] + ["rho"] * (setting.algorithm == "admm")
        for group in dict.fromkeys([*((name,) for name in names), tuple(names)]):
            for change in (1 / factor, factor):
                before = setting
                while self.psnr(moved := _times(setting, change, *group)) > self.psnr(setting) + 0.005:
                    setting = moved
                if setting != before:
                    break
        return setting

    def tune_choices(self, setting: Setting, names: Iterable[str]) -> Setting:
        for name in names:
            setting = max((replace(setting, **{name: value}) for value in _CHOICES[name]), key=self.psnr)
        return setting

    def climb(self, setting: Setting) -> None:
        """Double the iterations, tuning anew, until the gain is negligible or cannot close the gap to the best."""
        names = ["step" if setting.algorithm == "fista" else "inner"] + ["family"] * bool(setting.wavelet)
        setting = self.tune_choices(self.tune_weights(setting, 2), names)
        if self.kspace.ndim == 4 and setting.algorithm == "fista":
            setting = self.tune_choices(setting, ("crop", "threshold", "kernel"))
        while 2 * setting.iterations <= _MOST_ITERATIONS:
            before, setting = setting, self.tune_weights(_times(setting, 2, "iterations"), 2)
            gain = self.psnr(setting) - self.psnr(before)
            if gain < _WORTHWHILE_GAIN or self.psnr(setting) + 2 * gain < self.psnr(self.best()):
                break

    def descend(self, start: Setting) -> None:
        """Cut the iterations of this kind's quickest nearly good setting, tuning anew whenever it leaves the margin."""
        floor = self.psnr(self.best()) - MARGIN
        near = [trial for trial in self.trials if _kind(trial) == _kind(start) and self.psnr(trial) >= floor - MARGIN]
        if not near:
            return
        setting = self.tune_weights(min(near, key=lambda trial: self.trials[trial].cpu_seconds), 1.4)
        for cut in (0.7, 0.85, 0.93):
            while (shorter := _times(setting, cut, "iterations")) != setting:
                if self.psnr(shorter) < floor and self.psnr(shorter := self.tune_weights(shorter, 1.4)) < floor:
                    break
                setting = shorter

    def record(self, setting: Setting) -> dict[str, Any]:
        return {
            "command": self.command(setting),
            "tuning_psnr": round(self.psnr(setting), 3),
            "setting": asdict(setting),
        }


def _times(setting: Setting, factor: float, *names: str) -> Setting:
    values = {name: getattr(setting, name) * factor for name in names}
    return replace(setting, **{n: round(v) if n == "iterations" else float(f"{v:.2g}") for n, v in values.items()})


def _kind(setting: Setting) -> tuple[str, bool, bool]:
    return setting.algorithm, bool(setting.wavelet), bool(setting.tv)


def _searches(data: Path, cases: Iterable[str]) -> Iterator[tuple[str, Search]]:
    at = slice(TRAINING_SLICE, TRAINING_SLICE + 1)
    for case in cases:
        if case == "brain_8coil":
            scan = load_brain_8coil(data)
            yield case, Search([scan], load_mask(data, "cartesian_4x_180", scan.target.shape[1:]))
        else:
            volumes = load_brain_t2(data, "train", TRAINING_VOLUMES)
            yield case, Search([Volume(v.name, v.kspace[at], v.target[at]) for v in volumes], load_mask(data, case))


def main() -> None:
    parser = make_parser(__doc__, threads=False)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    options, rows = parser.parse_args(), []
    for case, search in _searches(options.data, options.cases):
        if options.quick:
            search.psnr(STARTS[0])
        else:
            search.climb(STARTS[0])
            maps = search.best()
            for start in STARTS[1:]:
                search.climb(replace(start, crop=maps.crop, threshold=maps.threshold, kernel=maps.kernel))
            for start in STARTS:
                search.descend(start)
        chosen = {"best": search.best(), "quickest": search.quickest()}
        for goal, setting in chosen.items():
            psnr, seconds = search.trials[setting]
            rows.append((case, goal, f"`{search.command(setting)}`", f"{psnr:.2f}", f"{1000 * seconds:.0f}"))
        if not options.quick:
            stored = json.loads(bart.SETTINGS_FILE.read_text()) if bart.SETTINGS_FILE.exists() else {}
            stored[case] = {"trials": len(search.trials), **{goal: search.record(s) for goal, s in chosen.items()}}
            with atomic_path(bart.SETTINGS_FILE) as path:
                path.write_text(json.dumps(stored, indent=2) + "\n")
    print_table(("Case", "Goal", "Command", "PSNR (dB)", "Processor ms per slice"), rows)


if __name__ == "__main__":
    main()
