"""The command line: arguments in, text out. Commands import what they need, so that `--help` is instant."""

import gc
import io
import os
import sys
from collections.abc import Sequence
from typing import Any

from cyclopts import App, CycloptsError, Parameter

from jaxpop import __version__
from jaxpop.cli import commands, tools
from jaxpop.errors import InputError

BAD_INPUT = 2
_INTERRUPTED = 130


def program() -> None:
    """`main` as a process. Importing JAX makes a million objects that never die, so garbage is collected seldom."""
    gc.set_threshold(200_000, 20, 20)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal that lacks λ or ² still gets its numbers
    status = main()
    gc.freeze()
    sys.exit(status)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command. The exit status is 0 if done, 2 for bad input, and 3 for a fit that did not converge."""
    app = App(
        name="jaxpop",
        help="Fit population models to field data, and run them by the million. Start with `jaxpop list`.",
        help_format="plaintext",
        version=__version__,
        default_parameter=Parameter(negative=(), show_default=False),
        result_action="return_value",
    )
    every: tuple[Any, ...] = (*commands.ALL, *tools.ALL)
    for order, command in enumerate(every):
        app.command(command, name=command.__name__.rstrip("_"), sort_key=order)
    try:
        return app(arguments, exit_on_error=False, print_error=False) or 0
    except (InputError, CycloptsError) as error:
        _print_error(error, with_code="--json" in (sys.argv if arguments is None else arguments))
        return BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:  # the reader of our output, such as `head`, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0


def _print_error(error: InputError | CycloptsError, with_code: bool) -> None:
    """Print one line to standard error. A program, which asks for JSON, gets the error's code at its end."""
    printable = "".join(letter if letter.isprintable() else " " for letter in str(error))
    line = " ".join(printable.split())
    if with_code:
        code = error.code if isinstance(error, InputError) else "invalid-command-line"
        line = f"{line} [{code}]"
    print("Error:", line, file=sys.stderr)
