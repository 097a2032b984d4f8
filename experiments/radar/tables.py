"""The radar study's results as rows and tables, beside the figures printed in the paper."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from experiments.common.harness import Row
from experiments.radar.checkpoints import Arrays
from experiments.radar.scores import paired_difference
from experiments.radar.settings import PAPER_METHODS
from vbmix import radar

PAPER_SNR_DB = (-15, -10, -5, 0)
# The means in Tables 3 and 5 of Revillon, Mohammad-Djafari and Enderli, one for each SNR above.
PAPER_MEANS = {
    ("smm", "accuracy"): (0.1517, 0.6703, 0.6944, 0.7088),
    ("gsmm", "accuracy"): (0.5897, 0.7090, 0.7106, 0.7158),
    ("smm", "cross_entropy"): (2.2340, 2.0257, 1.9419, 2.3030),
    ("gsmm", "cross_entropy"): (0.6361, 1.0071, 0.9621, 1.1528),
    ("smm", "ari_15"): (0.3934, 0.7071, 0.7914, 0.8061),
    ("gsmm", "ari_15"): (0.3999, 0.7243, 0.8099, 0.8235),
    ("smm", "ari_20"): (0.4078, 0.7256, 0.8029, 0.8061),
    ("gsmm", "ari_20"): (0.4083, 0.7337, 0.8122, 0.8152),
}
_CONFUSION_SNR_DB = -10


@dataclass
class Outcome:
    """The scores of one method at one SNR, each an array with an entry for each fit."""

    method: str
    snr_db: float
    scores: Arrays
    clustering: dict[int, Arrays] = field(default_factory=dict)  # by number of components
    on_paper_features: Arrays | None = None

    def measures(self) -> dict[str, np.ndarray]:
        found = {name: self.scores[name] for name in ("accuracy", "cross_entropy", "ari")}
        found |= {f"ari_{count}": scores["ari"] for count, scores in self.clustering.items()}
        if self.on_paper_features is not None:
            found["accuracy_on_paper_features"] = self.on_paper_features["accuracy"]
        return found

    def row(self) -> Row:
        """Means over the fits, and standard deviations (None for a single fit)."""
        row: Row = {"method": self.method, "snr_db": self.snr_db}
        for name, values in self.measures().items():
            row[name] = float(values.mean())
            row[f"{name}_sd"] = float(values.std(ddof=1)) if len(values) > 1 else None
        every = (self.scores, *self.clustering.values())
        return row | {
            "fits": len(self.scores["accuracy"]),
            "converged": float(np.concatenate([scores["converged"] for scores in every]).mean()),
            "passes": float(self.scores["passes"].mean()),
        }


def tables(outcomes: Sequence[Outcome]) -> dict[str, Sequence[Row]]:
    """Every table that the outcomes can fill, by title."""
    papers = [outcome for outcome in outcomes if outcome.method in PAPER_METHODS]
    clustering = [f"ari_{count}" for count in papers[0].clustering] if papers else []
    found = {
        "Table 3, accuracy: mean (sd)": _beside_paper(papers, "accuracy"),
        "Table 3, cross-entropy: mean (sd)": _beside_paper(papers, "cross_entropy"),
        f"Table 4: GSMM's mean confusion at {_CONFUSION_SNR_DB} dB, % of a row": _confusion(papers),
        **{f"Table 5, {name}: mean (sd)": _beside_paper(papers, name) for name in clustering},
        "All methods: mean (sd)": [_summary(outcome) for outcome in outcomes],
    }
    return {title: rows for title, rows in found.items() if rows}


def _beside_paper(outcomes: Sequence[Outcome], measure: str) -> list[Row]:
    rows = []
    for snr_db in dict.fromkeys(outcome.snr_db for outcome in outcomes):
        values = {o.method: o.measures()[measure] for o in outcomes if o.snr_db == snr_db}
        row: Row = {"SNR (dB)": snr_db}
        for method in values:
            printed = dict(zip(PAPER_SNR_DB, PAPER_MEANS.get((method, measure), ()), strict=False))
            row[f"paper's {method.upper()}"] = printed.get(snr_db)  # type: ignore[call-overload]
        row |= {method.upper(): _mean_and_sd(values[method]) for method in values}
        if len(values) == len(PAPER_METHODS):
            gap, error = paired_difference(values["gsmm"], values["smm"])
            row["GSMM - SMM ± se"] = f"{gap:+.3f}" + ("" if error is None else f" ± {error:.3f}")
        rows.append(row)
    return rows


def _confusion(outcomes: Sequence[Outcome]) -> list[Row]:
    names = list(radar.standard_waveforms())
    for outcome in outcomes:
        if (outcome.method, outcome.snr_db) == ("gsmm", _CONFUSION_SNR_DB):
            counts = outcome.scores["confusion"].sum(axis=0)
            percents = np.rint(100 * counts / counts.sum(axis=1, keepdims=True)).astype(int)
            return [
                {"true class": name, **{to: n or None for to, n in zip(names, row, strict=True)}}
                for name, row in zip(names, percents.tolist(), strict=True)
            ]
    return []


def _summary(outcome: Outcome) -> Row:
    row = outcome.row()
    return {
        **{name: row[name] for name in ("method", "snr_db", "fits", "converged", "passes")},
        **{
            name: _mean_and_sd(values)
            for name, values in outcome.measures().items()
            if not name.startswith("ari_")
        },
    }


def _mean_and_sd(values: np.ndarray) -> str:
    return f"{values.mean():.3f}" + (f" ({values.std(ddof=1):.3f})" if len(values) > 1 else "")
