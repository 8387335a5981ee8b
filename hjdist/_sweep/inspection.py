"""What a run's folder holds so far, read from its footers without disturbing a writer."""

import shlex
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from hjdist._sweep import spans
from hjdist._sweep.aggregate import failure_rows, series
from hjdist._sweep.merging import newest_run, shards_in
from hjdist._sweep.parts import Parts, point_key
from hjdist._sweep.record import is_run, read_record


class Stock(NamedTuple):
    name: str
    schemes: dict[str, Counter[str]]  # trials that are done, failed and left
    causes: Counter[tuple[str, str, str]]  # failures by scheme, status and detail
    damaged: list[Path]
    advice: str


def take_stock(folder: Path) -> Stock:
    shards = shards_in(folder)
    record, campaign = read_record(newest_run(shards) if shards and not is_run(folder) else folder)
    draws = record.summary_draws if record.summary and record.summary_draws else campaign.draws
    stores = [Parts(source / "trials") for source in (folder, *shards)]
    schemes: dict[str, Counter[str]] = {}
    causes: Counter[tuple[str, str, str]] = Counter()
    for point, label, layout in series(campaign):
        key = point_key(point), label
        covered = spans.union(span for parts in stores for span in parts.covered(key))
        left = spans.size(spans.missing(covered, 0, draws * layout.designs)) * layout.samples
        failed = 0
        for row in (row for parts in stores for row in failure_rows(parts, key, draws)):
            causes[label, row["status"], row["detail"]] += row["count"]
            failed += row["count"]
        done = draws * layout.trials_per_draw - left - failed
        schemes.setdefault(label, Counter()).update(done=done, failed=failed, left=left)

    quoted = shlex.quote(str(folder))
    if shards:
        advice = f"{len(shards)} shards are not merged. When nothing is left: hjdist merge {quoted}"
    elif any(tally["left"] for tally in schemes.values()) or record.summary is None:
        advice = f"Not finished. Unless it is running now, resume it with: hjdist run {quoted}"
    else:
        advice = f"Finished. To try the failures again: hjdist run {quoted} --retry-failed" if causes else "Finished."
    return Stock(campaign.name, schemes, causes, [file for parts in stores for file in parts.damaged], advice)
