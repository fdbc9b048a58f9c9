"""Progress and results in the terminal. Labels from users' files are never read as markup."""

import json
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import TYPE_CHECKING, Any

from rich import progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

from jaxpop.cli.options import Output

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

NOT_CONVERGED = 3
_MOST_ROWS = 400
_LEFT_OUT = ("ess_tail", "prior")  # the terminal is narrow; the CSV and the page have them


def say(text: str = "", style: str = "") -> None:
    """One paragraph."""
    Console().print(Text("".join(c if c.isprintable() else " " for c in text), style), soft_wrap=True)


def print_json(document: Any) -> None:
    """Strict JSON."""
    print(json.dumps(document, allow_nan=False))


def print_rows(header: list[str], rows: list[list[str]], numeric: list[bool] | None = None) -> None:
    """A table whose numbers are never cut short, however narrow the terminal."""
    numeric = numeric or [False] * len(header)
    table, console = Table(box=None, pad_edge=False, padding=(0, 1)), Console()
    for name, right in zip(header, numeric, strict=True):
        table.add_column(Text(name), justify="right" if right else "left", no_wrap=right, overflow="fold")
    for row in rows:
        table.add_row(*(Text("".join(filter(str.isprintable, cell))) for cell in row))
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    least = sum(2 + min(width, 40) for width in widths)
    console.width = max(console.width, least) if console.is_terminal else sum(widths) + 2 * len(widths)
    for line in console.render_lines(table, pad=False):
        print("".join(segment.text for segment in line).rstrip())


def _print_table(table: "pd.DataFrame") -> None:
    from jaxpop.report.tables import cell_text

    table = table.drop(columns=list(_LEFT_OUT), errors="ignore")
    rows = [[cell_text(name, cell) for name, cell in row.items()] for row in table.head(_MOST_ROWS).to_dict("records")]
    print_rows(list(table), rows, [table[name].dtype.kind in "fiu" for name in table])
    if len(table) > _MOST_ROWS:
        say(f"… and {len(table) - _MOST_ROWS:,} more rows; --out or --json gives them all.")
    say()


def show(tree: "xr.DataTree", as_json: bool) -> int:
    """Print a result, and give the exit status that it calls for."""
    from jaxpop.record import facts_of, notes_of
    from jaxpop.report.document import document
    from jaxpop.report.tables import shown_tables

    facts = facts_of(tree)
    if as_json:
        print_json(document(tree))
    else:
        for table in shown_tables(tree).values():
            _print_table(table)
        for line in filter(None, (tree.attrs["answer"], facts.get("verdict"))):
            say(line, "bold")
        for note in notes_of(tree):
            say(f"{note.level.capitalize()}: {note.text}", "yellow" if note.level == "warning" else "")
    return 0 if facts.get("converged", True) else NOT_CONVERGED


def deliver(compute: Callable[[], "xr.DataTree"], output: Output) -> int:
    """Compute with progress, store if asked to, and print."""
    if output.out is None:
        with working():
            tree = compute()
        return show(tree, output.json)
    from jaxpop.report.folder import PAGE, check_folder, write_folder

    check_folder(output.out, output.format_list, output.force)
    with working():
        tree = compute()
    write_folder(tree, output.out, output.format_list, output.force)
    status = show(tree, output.json)
    print(f"Open {output.out / PAGE}", file=sys.stderr if output.json else sys.stdout)
    return status


@contextmanager
def working() -> Iterator[None]:
    """Use the compilation cache, and show progress on standard error: a bar, or in a log a line now and then."""
    from jaxpop.engine.cache import use_compilation_cache
    from jaxpop.engine.jobs import listening

    use_compilation_cache()
    console = Console(stderr=True)
    columns = (
        progress.TextColumn("{task.description}"),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    with redirect_stdout(sys.stderr):  # what a user's model prints must not end up in the JSON
        if not console.is_terminal:
            with listening(_log_lines()):
                yield
            return
        with progress.Progress(*columns, console=console, transient=True) as bar:
            task = bar.add_task("Reading", total=None)

            def update(activity: str, done: int, total: int) -> None:
                (bar.update if done else bar.reset)(task, description=activity, completed=done, total=total)

            with listening(update):
                yield


def _log_lines() -> Callable[[str, int, int], None]:
    """A line every ten seconds. The pace counts from the first piece done, which also paid for compiling."""
    first, due = (0, 0.0), time.monotonic() + 1

    def log(activity: str, done: int, total: int) -> None:
        nonlocal first, due
        now = time.monotonic()
        first = (done, now) if not done or not first[0] else first
        if done and now >= due:
            pace = (now - first[1]) / (done - first[0]) if done > first[0] else None
            left = "" if pace is None else f", about {pace * (total - done):.0f} s left"
            print(f"{activity}: {done / total:.0%}{left}", file=sys.stderr)
            due = now + 10

    return log
