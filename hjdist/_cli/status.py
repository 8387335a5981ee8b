"""hjdist status"""

import argparse

from hjdist._base.errors import command_line, counted
from hjdist._cli.arguments import add_folder


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_folder(parser)


def execute(args: argparse.Namespace) -> int:
    from rich.table import Column, Table

    from hjdist._api.campaigns import plain_console
    from hjdist._experiments.choice import find_experiment
    from hjdist._sweep.results.inspection import take_stock

    stock, console = take_stock(args.folder, find_experiment), plain_console()
    counts = (Column(name, justify="right") for name in ("done", "failed", "left"))
    table = Table(Column("scheme", overflow="fold"), *counts, box=None, pad_edge=False)
    for label, tally in stock.schemes.items():
        table.add_row(label, *(f"{tally[name]:,}" for name in ("done", "failed", "left")))
    console.print(stock.name)
    console.print(table, soft_wrap=False)
    for (label, status, detail), count in stock.causes.most_common(10):
        console.print(f"{label}: {count:,} {status}: {detail}")
    if stock.superseded:
        counts_text = ", ".join(f"{label} {count:,}" for label, count in stock.superseded.items())
        console.print(
            f"{counted(stock.superseded.total(), 'superseded trial')} ({counts_text}) no longer count. "
            f"To delete them: {command_line('clean', args.folder)}"
        )
    for file in stock.damaged:
        console.print(f"damaged: {file}")
    console.print(stock.advice)
    return 0
