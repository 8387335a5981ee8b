"""The numbers and figures of docs/results.md, in that page's order.

    python -m benchmarks.results [SECTION ...] [--runs DIR]

Each section runs or resumes the campaigns that it needs, in a folder of its own.
"""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from PIL import Image
from scipy import stats

import hjdist
from benchmarks import hard_draws, networks, readings

SPREAD: dict[str, Any] = {"draws": 50, "error_samples": 100}
COMPARED = ["robust-exact", "robust", "robust-sdr", "robust-no-jamming", "non-robust"]
FIGURE_FOLDER, FIGURE_WIDTH = Path(__file__).parent.parent / "docs" / "figures", 700
# The page's name for each figure, and its campaign and name there.
FIGURES = {
    "quickstart": ("quickstart", "main"),
    "robust-gain": ("robust-gain", "cdf-rate"),
    "rate-vs-ps-loss": ("rate-vs-ps", "loss"),
    **{name: (name, "main") for name in ("rate-vs-ps", "rate-vs-pr", "rate-cdf")},
    **{name: (name, "main") for name in ("outage-vs-helpers", "outage-vs-error", "outage-vs-pr")},
    **{name: (name, "main") for name in ("rate-vs-eves", "harvesters", "outage-designs")},
}


def finished(runs: Path, campaign: str, suffix: str = "", **settings: Any) -> hjdist.Run:
    run = hjdist.run(campaign, out=runs / f"{campaign}{suffix}", tracking_uri="none", quiet=True, **settings)
    if set(run.trials["status"].to_pylist()) != {"ok"}:
        sys.exit(f"{run} has failed trials, which these tables would hide.")
    return run


def by_draw(run: hjdist.Run, probability: float) -> Any:
    """For each point, scheme and draw: the mean bound and worst case, and the outage rate."""
    groups = run.trials.to_pandas().groupby([*run.settings["sweep"], "scheme", "draw"])
    return groups[["bound", "rate"]].mean().assign(outage=groups.achieved.quantile(probability, interpolation="lower"))


def with_interval(values: Any) -> str:
    return f"{values.mean():.2f} ± {stats.t.ppf(0.975, len(values) - 1) * stats.sem(values):.2f}"


def spread(values: Any) -> str:
    return "{:.2f} ({:.2f} to {:.2f})".format(*np.quantile(values, [0.5, 0.1, 0.9]))


def show(label: str, value: Any) -> None:
    if isinstance(value, pd.DataFrame | pd.Series):
        print(f"\n{label}:\n{value.to_string(float_format='{:.3f}'.format)}")
    else:
        print(f"{label}: {value:.3f}" if isinstance(value, float) else f"{label}: {value}")


def outage_rates(runs: Path, campaign: str, probability: float, **settings: Any) -> tuple[Any, Any]:
    """Print the outage rates of our channel and over channels, and return both sets with a column for each scheme."""
    ours = by_draw(finished(runs, campaign), probability).outage
    across = by_draw(finished(runs, campaign, "-spread", **SPREAD, **settings), probability).outage
    spreads = across.groupby(across.index.names[:-1]).agg(spread)
    table = pd.DataFrame({"our channel": ours.droplevel("draw"), "over channels": spreads}).dropna()
    show(f"{probability:.0%} outage rate", table)
    return ours.unstack("scheme"), across.unstack("scheme")


def gain(runs: Path) -> None:
    """What robust-exact gains"""
    table = by_draw(finished(runs, "robust-gain"), 0.03)
    total, per_antenna = (table.loc[norm].unstack("scheme") for norm in ("total", "per-antenna"))
    columns = {
        "its own bound": total.bound.mean(),
        "true worst case": total.rate.apply(with_interval),
        "3% outage rate": total.outage.apply(with_interval),
        "share with a bound of 0": (total.bound == 0).mean(),
    }
    show("means over channels", pd.DataFrame(columns))
    rows = {}
    for label, other, kept in (
        ("robust", "robust", total),
        ("robust, where its bound is positive", "robust", total[total.bound["robust"] > 0]),
        ("non-robust", "non-robust", total),
        ("robust, per-antenna", "robust", per_antenna),
        ("non-robust, per-antenna", "non-robust", per_antenna),
    ):
        rate, outage = (kept[column]["robust-exact"] - kept[column][other] for column in ("rate", "outage"))
        rows[label] = {
            "worst case": with_interval(rate),
            "outage": with_interval(outage),
            "higher": (outage > 0).mean(),
        }
    show("paired gain of robust-exact over", pd.DataFrame(rows).T)
    weak = by_draw(finished(runs, "outage-vs-pr"), 0.05).outage.loc[10].droplevel("draw")
    show("5% outage rate of our channel at Pr = 10 dBm", weak[["robust-exact", "non-robust"]])


def perfect(runs: Path) -> None:
    """Perfect CSI"""
    ps, pr = (
        finished(runs, f"rate-vs-{power}")
        .trials.to_pandas()
        .pivot(index=["antennas", f"{power}_dbm", "draw"], columns="scheme", values="rate")
        for power in ("ps", "pr")
    )
    by_ps, by_pr = (rates.groupby(level=[0, 1]).mean() for rates in (ps, pr))
    show("optimal against Ps, N = 3", by_ps.optimal.loc[3])
    show("its last step", by_ps.optimal.loc[3].diff().iloc[-1])
    show("optimal at Ps = 30 dBm", ps.optimal.xs(30, level="ps_dbm").groupby("antennas").agg(with_interval))
    loss_by_ps, loss_by_pr = (means.rsub(means.optimal, axis=0) for means in (by_ps, by_pr))
    show("largest loss in either figure", pd.concat([loss_by_ps, loss_by_pr])[["structured", "zero-forcing"]].max())
    show("loss of isotropic at Ps = 30 dBm", loss_by_ps.isotropic.xs(30, level="ps_dbm"))
    show("steps of optimal with Pr, N = 3", by_pr.optimal.loc[3].diff().dropna())
    show("worth of all jamming at N = 3, Ps = 30 dBm", loss_by_ps["no-jamming"].loc[3, 30])


def cdf(runs: Path) -> None:
    """The CDF under channel errors"""
    ours, across = outage_rates(runs, "rate-cdf", 0.03)
    for other in ("non-robust", "robust-no-jamming"):
        show(f"robust less {other}, our channel", (ours.robust - ours[other]).item())
        show(f"robust less {other}, between the medians", across.robust.median() - across[other].median())
    show("share of channels where robust has 0", (across.robust == 0).mean())
    means = by_draw(finished(runs, "rate-cdf"), 0.03).droplevel("draw")
    show("our channel's mean bound, mean worst case and outage rate", means)
    bounds = by_draw(finished(runs, "rate-cdf", "-spread", **SPREAD), 0.03).bound
    show("mean bound over channels", bounds.groupby("scheme").mean())


def reading(runs: Path) -> None:
    """What the verdict depends on"""
    table = pd.DataFrame([readings.measure(channel) for channel in range(readings.CHANNELS)])
    at_zero = table.pop(("linear", "non-robust", "share at 0"))
    show(f"3% points of {len(table)} channels with {readings.SAMPLES} estimates each", table.apply(spread))
    show("share of non-robust's designs at a cap of 0 on the linear grid", at_zero.mean())
    rows = {}
    for search, quantity in (("log", "achieved"), ("linear", "achieved"), ("linear", "silenced")):
        robust = table[search, "robust", "achieved"]
        lead = robust - table[search, "non-robust", quantity]
        rows[f"{search}, {quantity}"] = {
            "channels where robust is positive": (robust > 0).sum(),
            "it leads on": (lead > 0).sum(),
            "median lead there": lead[robust > 0].median(),
            "mean lead over all": with_interval(lead),
        }
    show("robust against non-robust", pd.DataFrame(rows).T)
    best = table.nlargest(len(table) // 4, [("log", "robust", "achieved")])
    show(f"medians of the {len(best)} channels where robust does best", best.median())


def helpers(runs: Path) -> None:
    """Helpers"""
    ours, _ = outage_rates(runs, "outage-vs-helpers", 0.03, schemes=COMPARED)
    show("largest gap between robust and robust-sdr, our channel", (ours.robust - ours["robust-sdr"]).abs().max())


def error(runs: Path) -> None:
    """Eve's channel error"""
    ours, across = outage_rates(runs, "outage-vs-error", 0.2, schemes=COMPARED, error_eve=[0.01, 0.1, 0.3])
    for label, rates in (("our channel", ours), ("the medians", across)):
        medians = rates.groupby("error_eve").median().loc[[0.01, 0.1, 0.3]]
        show(f"share that robust loses from 1% to 30%, {label}", 1 - medians.robust.loc[0.3] / medians.robust.loc[0.01])
        show(f"robust less robust-no-jamming, {label}", medians.robust - medians["robust-no-jamming"])


def power(runs: Path) -> None:
    """The relay's power"""
    _, across = outage_rates(runs, "outage-vs-pr", 0.05, schemes=COMPARED, pr_dbm=[10, 20, 30])
    medians = across.groupby("pr_dbm").median()
    show("robust less robust-no-jamming, the medians", medians.robust - medians["robust-no-jamming"])


def hard(runs: Path) -> None:
    """Hard draws"""
    if hard_draws.main(hard_draws.SCENARIOS, hard_draws.ALL_SCHEMES):
        sys.exit("The hard draws miss their limits.")


def eves(runs: Path) -> None:
    """Networks"""
    rates = by_draw(finished(runs, "rate-vs-eves"), 0.03).rate.unstack("scheme")
    rates["jamming adds"] = rates.optimal - rates["no-jamming"]
    show("mean rate", rates.groupby(["eves_collude", "eves"]).agg(with_interval))
    rates = by_draw(finished(runs, "harvesters"), 0.03).rate.unstack("scheme")
    show("what jamming adds", (rates.optimal - rates["no-jamming"]).groupby(["ps_dbm", "harvester"]).agg(with_interval))
    sweep = {"eves": [1, 3], "helpers": [0, 5]}
    settings = {"schemes": ["robust-exact"], "error_samples": 1, "los_norm": "total", "sweep": sweep}
    rates = by_draw(finished(runs, "robust-gain", "-helpers", **settings), 0.03).rate.unstack("helpers")
    show("worst case by helpers", rates.assign(gain=rates[5] - rates[0]).groupby("eves").agg(with_interval))
    show("5% outage rate, our channel", by_draw(finished(runs, "outage-designs"), 0.05).outage.unstack("scheme"))


def long_checks(runs: Path) -> None:
    """Networks: outage rates over channels, and random networks"""
    if not all([networks.outage(), networks.survey()]):
        sys.exit("The networks miss their limits.")


def figures(runs: Path) -> None:
    """The figures, written to docs/figures"""
    for name, (campaign, chart) in FIGURES.items():
        with Image.open(finished(runs, campaign).folder / "figures" / f"{chart}.png") as image:
            size = FIGURE_WIDTH, round(FIGURE_WIDTH * image.height / image.width)
            image.convert("RGB").resize(size, Image.Resampling.LANCZOS).save(
                FIGURE_FOLDER / f"{name}.png", optimize=True
            )
        print(f"{name}.png")


SECTIONS: dict[str, Callable[[Path], None]] = {
    section.__name__: section
    for section in (gain, perfect, cdf, reading, helpers, error, power, hard, eves, long_checks, figures)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--runs", type=Path, default=Path("runs"), metavar="DIR", help="the folder of the runs")
    args = parser.parse_args()
    if unknown := [name for name in args.sections if name not in SECTIONS]:
        parser.error(f"there is no section '{unknown[0]}'. Choose from {', '.join(SECTIONS)}.")
    for name in args.sections or SECTIONS:
        print(f"\n## {SECTIONS[name].__doc__}")
        SECTIONS[name](args.runs)


if __name__ == "__main__":
    main()
