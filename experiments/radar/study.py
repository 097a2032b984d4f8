"""The radar paper's Tables 3 to 5 and Figure 2, beside vbmix's defaults and scikit-learn.

Run it again with the same --out to resume after an interruption.
"""

import json
import sys
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from experiments.common import harness, records
from experiments.radar import methods, plots, tables
from experiments.radar.checkpoints import Arrays, checkpoint
from experiments.radar.data import feature_table
from experiments.radar.methods import N_CLASSES
from experiments.radar.scores import stack
from experiments.radar.settings import PAPER_METHODS, Features, Study
from experiments.radar.tables import Outcome


class FeatureSet:
    """One table of features, and the fits to it. It is only built if some fit is still to do."""

    def __init__(
        self, study: Study, folder: Path, snr_db: float, name: str, features: Features, new: int = 0
    ) -> None:
        self.study, self.folder = study, folder
        self.name = f"{snr_db:g}dB-{name}"
        self.recipe = (study.pulses, snr_db, features, new)

    @cached_property
    def table(self) -> Arrays:
        return checkpoint(self.folder, self.name, self.recipe, lambda: feature_table(*self.recipe))

    def sweep(self, method: str, n_components: int, n_starts: int) -> Arrays:
        """The paper's random starts, saved batch by batch."""
        sweep, seed = self.study.sweep, self.study.pulses.seed

        def run(numbers: range) -> Arrays:
            return methods.random_starts(
                method, n_components, self.table, seed, numbers, sweep, self.study.open_settings
            )

        # A short last batch would compile anew, so it is run whole and its surplus dropped.
        batches = []
        for first in range(0, n_starts, sweep.batch_size):
            numbers = range(first, first + sweep.batch_size)
            name = f"{self.name}-{method}-{n_components}-starts-{first + 1}-to-{numbers.stop}"
            settings = (self.recipe, sweep.tol, sweep.max_iter, self.study.open_settings)
            batches.append(checkpoint(self.folder, name, settings, partial(run, numbers)))
        return {name: np.concatenate([b[name] for b in batches])[:n_starts] for name in batches[0]}

    def search(self, method: str) -> Arrays:
        """One of the methods that choose among their own starts, once for each repeat."""

        def run(number: int) -> Arrays:
            return methods.SEARCHES[method](self.table, self.study.pulses.seed, number)

        repeats = 1 if method == "supervised" else self.study.repeats
        return stack(
            [
                checkpoint(
                    self.folder, f"{self.name}-{method}-{n + 1}", self.recipe, partial(run, n)
                )
                for n in range(repeats)
            ]
        )


def run_study(study: Study, folder: Path) -> list[Outcome]:
    """Every method at every SNR, resuming from what `folder` holds."""
    outcomes: list[Outcome] = []
    sweep, total = study.sweep, len(study.snr_db) * len(study.methods)
    for snr_db in study.snr_db:
        at_snr = partial(FeatureSet, study, folder, snr_db)
        paper = at_snr("paper-features", study.paper_features)
        ours = at_snr("default-features", study.default_features, study.held_out_per_class)
        for method in study.methods:
            harness.say(f"[{len(outcomes) + 1}/{total}] {method} at {snr_db:g} dB")
            if method in PAPER_METHODS:
                outcome = Outcome(method, snr_db, paper.sweep(method, N_CLASSES, sweep.starts))
                for count in sweep.clustering_components:
                    outcome.clustering[count] = paper.sweep(method, count, sweep.clustering_starts)
            else:
                outcome = Outcome(method, snr_db, ours.search(method))
                if study.also_on_paper_features and method != "supervised":
                    outcome.on_paper_features = paper.search(method)
            outcomes.append(outcome)
    return outcomes


def main() -> None:
    study, options = harness.read_command_line(__doc__, Study)
    try:
        outcomes = run_study(study, options.out / "checkpoints")
    except KeyboardInterrupt:
        harness.say("Interrupted. Run the same command to resume.")
        sys.exit(130)
    rows = [outcome.row() for outcome in outcomes]
    as_json = json.dumps(rows, allow_nan=False)
    records.save_text(as_json, options.out / "rows.json")
    harness.save(titled := tables.tables(outcomes), options)
    plots.save_spectrogram(study.pulses, options.out / "radar-spectrogram.png")
    plots.save_accuracy(rows, options.out / "radar-accuracy.png")
    harness.say(f"Rows and figures are in {options.out}. {harness.machine(['scikit-learn'])}")
    print(as_json if options.json else harness.titled_markdown(titled))
