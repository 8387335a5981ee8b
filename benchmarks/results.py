"""The numbers of docs/results.md: `python -m benchmarks.results [RUNS]`, after `hjdist reproduce --out RUNS`.

It runs, or resumes, the further campaigns that give the spread over channels, and prints the tables.
"""

import sys
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import hjdist

SPREAD: dict[str, Any] = {"draws": 50, "error_samples": 100}
PAPERS = ["robust-exact", "robust", "robust-sdr", "robust-no-jamming", "non-robust"]
# For each figure: the probability that the paper quotes, and what to run across channels.
FIGURES: dict[str, tuple[float, dict[str, Any]]] = {
    "rate-cdf": (0.03, {}),
    "outage-vs-helpers": (0.03, {"schemes": PAPERS}),
    "outage-vs-error": (0.2, {"schemes": PAPERS, "error_eve": [0.01, 0.1, 0.3]}),
    "outage-vs-pr": (0.05, {"schemes": PAPERS, "pr_dbm": [10, 20, 30]}),
}


def by_draw(run: hjdist.Run, probability: float) -> Any:
    """For each point, scheme and draw: the mean bound and worst case, and the outage rate."""
    trials = run.trials.to_pandas()
    if (trials.status != "ok").any():
        sys.exit(f"{run} has failed trials, which these tables would hide.")
    groups = trials.groupby([*run.settings["sweep"], "scheme", "draw"])
    return groups[["bound", "rate"]].mean().assign(outage=groups.achieved.quantile(probability, interpolation="lower"))


def with_interval(values: Any) -> str:
    return f"{values.mean():.2f} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2f}"


def spread(values: Any) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(values, [0.5, 0.1, 0.9]))


def main(folder: Path) -> None:
    def run(campaign: str, name: str, **settings: Any) -> hjdist.Run:
        return hjdist.run(campaign, out=folder / name, tracking_uri="none", quiet=True, **settings)

    for name in ("rate-vs-ps", "rate-vs-pr"):
        curves = hjdist.load(folder / name).curves.to_pandas().query("quantity == 'rate'")
        print(name, curves.pivot(index=list(curves.columns[:2]), columns="scheme", values="mean").round(4).to_string())

    for name, (probability, settings) in FIGURES.items():
        shown = by_draw(hjdist.load(folder / name), probability).droplevel("draw")
        across = by_draw(run(name, f"{name}-spread", **SPREAD, **settings), probability)
        spreads = across.groupby(shown.index.names)[["bound", "outage"]].agg(spread).add_suffix(" spread")
        table = shown.round(2).join(spreads).fillna("")
        print(f"\n{name}: {probability:.0%} outage rate; spreads are median (10% to 90%)\n{table.to_string()}")

    gains = by_draw(run("robust-gain", "robust-gain"), 0.03)
    unbounded = by_draw(run("robust-gain", "robust-gain-unbounded", gamma_e_max=1e15), 0.03)
    for los_norm, rows in gains.groupby(level="los_norm"):
        wide, longer = (table.loc[los_norm].unstack("scheme") for table in (rows, unbounded))
        print(f"\nlos_norm {los_norm}: scheme, bound, worst case, 3% outage rate, share of bounds that are 0")
        for scheme in wide.rate:
            numbers = (with_interval(wide[column][scheme]) for column in ("bound", "rate", "outage"))
            raised = longer.bound[scheme] - wide.bound[scheme]
            limit = (
                f"no gamma_e_max: {(raised > 1e-3).mean():.1%} rise, by {raised.mean():.3f} (most {raised.max():.2f})"
            )
            print(scheme, *numbers, f"{(wide.bound[scheme] == 0).mean():.1%}", limit, sep=" | ")
        for label, other, kept in (
            ("robust", "robust", wide),
            ("robust, where its bound is positive", "robust", wide[wide.bound["robust"] > 0]),
            ("non-robust", "non-robust", wide),
        ):
            rate, outage = (kept[column]["robust-exact"] - kept[column][other] for column in ("rate", "outage"))
            print(
                f"gain over {label}",
                with_interval(rate),
                with_interval(outage),
                f"{(outage > 0).mean():.0%}",
                sep=" | ",
            )


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "runs"))
