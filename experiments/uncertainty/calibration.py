"""Stated against real probabilities: the imputer's intervals and the detector's false alarms."""

from pathlib import Path

from matplotlib.figure import Figure

from experiments.common import harness, public
from experiments.common.harness import Row
from experiments.common.records import save_figure
from experiments.uncertainty import alarms, intervals


def on_table(path: Path, config: dict) -> dict[str, float]:
    found = alarms.on_real_table(path, config)
    return intervals.ours(path, config) | {f"alarms: vbmix: {k}": v for k, v in found.items()}


def summarised(halves: dict[str, list[Row]], protocol: str, method: str) -> list[Row]:
    """A row of means for each half, and the coverage of its worst table."""
    rows, prefix = list[Row](), f"{protocol}: {method}: "
    for half, tables in halves.items():
        own = [
            {name.removeprefix(prefix): v for name, v in table.items() if name.startswith(prefix)}
            for table in tables
        ]
        own = [scores for scores in own if scores]
        row = public.mean_row(own) | {"table": f"{half} ({len(own)})"}
        if protocol != "alarms":
            row["worst"] = min(scores["covers 0.95"] for scores in own)
        rows.append({"method": method, **row})
    return rows


def plot(tables: dict[str, list[Row]], path: Path) -> None:
    figure = Figure((9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    for protocol, style in (("short", "o-"), ("driven", "s--")):
        for colour, row in zip(("C0", "C1"), tables[protocol][2::3], strict=True):
            missed = [1 - row[f"covers {level}"] for level in intervals.LEVELS]
            stated = [1 - level for level in intervals.LEVELS]
            left.plot(stated, missed, style, color=colour, label=f"{row['method']}, {protocol}")
    for row in (*tables["clean"], tables["alarms"][-1] | {"table": "public tables"}):
        flagged = [row[f"new at {level}"] for level in alarms.LEVELS]
        right.plot(alarms.LEVELS, flagged, "o-", label=row["table"])
    left.set(xlabel="1 - level of the interval", ylabel="hidden cells outside it")
    right.set(xlabel="level of the test", ylabel="new rows flagged")
    for axes in (left, right):
        axes.axline((0.01, 0.01), (0.1, 0.1), color="black", linewidth=0.8)
        axes.set(xscale="log", yscale="log")
        axes.legend(fontsize="small")
    save_figure(figure, path)


SETTINGS = {
    "seed": int,
    "folders": list[str],
    "splits": int,
    "simulated_tables": int,
    "ablated_tables": int,
    **public.SETTINGS,
}


def main() -> None:
    config, options = harness.read_command_line(__doc__, SETTINGS, lambda config: config["folders"])
    halves: dict[str, list[Row]] = {"design half": [], "other half": [], "all": []}
    for folder in config["folders"]:
        rows = public.score_tables(folder, [on_table, intervals.chained], config, options)[:-1]
        for half, own in zip(halves.values(), (rows[::2], rows[1::2], rows), strict=True):
            half += own
    methods = {"vbmix": intervals.mixtures, "chained": intervals.chained_regressions}
    tables = {
        protocol: [row for method in methods for row in summarised(halves, protocol, method)]
        for protocol in ("short", "driven")
    }
    tables["alarms"] = summarised(halves, "alarms", "vbmix")
    tables["clean"] = alarms.on_clean_tables(config["simulated_tables"])
    tables["hidden regions"] = intervals.hidden_regions(config["simulated_tables"], methods)
    harness.report(tables, options)
    plot(tables, options.out / "calibration.png")


if __name__ == "__main__":
    main()
