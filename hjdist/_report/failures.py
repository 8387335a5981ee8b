"""A run's failures, summed over its points."""

from dataclasses import dataclass

from hjdist._report.text import value_text
from hjdist._results.run import Results
from hjdist._util.errors import command_line


@dataclass
class Cause:
    scheme: str
    status: str
    detail: str
    replay: str  # the command that recomputes its first trial
    quantity: str | None  # the metric, where it failed alone
    count: int = 0


def causes(run: Results, folder: str) -> list[Cause]:
    """The commonest first. The replay commands call the run `folder`."""
    found: dict[tuple[str, str, str], Cause] = {}
    for row in run.table("failures").to_pylist():
        key = row["scheme"], row["status"], row["detail"]
        if key not in found:
            words = ["replay", folder]
            words += [f"--scheme={key[0]}"] if key[0].startswith("-") else ["--scheme", key[0]]
            words += ["--draw", str(row["draw"])]
            words += ["--error-sample", str(row["error_sample"])] if row["error_sample"] else []
            for name in run.campaign.sweep:
                words += ["--set", f"{name}={value_text(row[name])}"]
            found[key] = Cause(*key, command_line(*words, "--out", "trial.npz"), row["quantity"])
        found[key].count += row["count"]
    return sorted(found.values(), key=lambda cause: -cause.count)
