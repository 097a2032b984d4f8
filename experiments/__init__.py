"""Studies and benchmarks. Run one as `python -m experiments.SUBJECT.NAME configs/NAME.toml`."""

import sys
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path

# The commands that the manuals of 0.1 and 0.2 give.
FORMER_COMMANDS = {
    "experiments.accuracy": "classification/accuracy.py",
    "experiments.binned_image": "binned/image.py",
    "experiments.binned_scale": "binned/scale.py",
    "experiments.binned_scenarios": "binned/scenarios.py",
    "experiments.cell_peers": "outliers/cell_peers.py",
    "experiments.clusters": "clustering/recovery.py",
    "experiments.faults": "outliers/faults.py",
    "experiments.filling": "imputation/accuracy.py",
    "experiments.gradients": "speed/gradients.py",
    "experiments.gtm_speed": "gtm/timing.py",
    "experiments.intervals": "imputation/intervals.py",
    "experiments.mixed": "clustering/mixed.py",
    "experiments.quality": "clustering/planted.py",
    "experiments.radar_missing": "radar/missing.py",
    "experiments.ranking": "outliers/ranking.py",
    "experiments.reading": "speed/reading.py",
    "experiments.reliability": "clustering/reliability.py",
}


class _FormerCommands:
    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        script = FORMER_COMMANDS.get(name)
        return spec_from_file_location(name, Path(__file__).parent / script) if script else None


sys.meta_path.append(_FormerCommands())  # type: ignore[arg-type]
