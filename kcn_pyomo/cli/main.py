"""The `kcn` command. Its modules import the library inside each command, to start quickly."""

import os
import sys
import warnings
from typing import Annotated

import typer

from kcn_pyomo import __version__
from kcn_pyomo.budget import work_lingers
from kcn_pyomo.cli import benchmarking, importing, simulating, solving
from kcn_pyomo.cli.terminal import say
from kcn_pyomo.errors import InputError, InputWarning, SolverError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command()(solving.solve)
app.command(cls=solving.EvaluateCommand)(solving.evaluate)
app.command()(solving.verify)
app.command()(solving.stability)
app.command()(benchmarking.generate)
app.command()(importing.inspect)
app.command("import")(importing.import_)
app.command()(benchmarking.bench)
app.command()(benchmarking.paper)
app.command()(benchmarking.worst_case)
app.command()(simulating.simulate)
app.command()(simulating.replay)
app.command()(solving.report)
app.command()(solving.export)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"kcn {__version__}")
        raise typer.Exit


@app.callback()
def _kcn(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Decide which objects to keep in which caches of a network of queues, with a certificate.

    Try: kcn solve geant

    Exit status: 0 done, 1 no stable placement, 2 bad input, 130 interrupted.
    """


def main(arguments: list[str] | None = None) -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # labels in any script, on any console
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: say(f"Note: {message}")
        try:
            # We expand patterns such as '{site}.log*' ourselves. On Windows, Click would first.
            app(arguments, prog_name="kcn", windows_expand_args=False)
        except (InputError, SolverError) as error:
            say(f"Error: {error}")
            sys.exit(2 if isinstance(error, InputError) else 1)
        except KeyboardInterrupt:
            sys.exit(130)
        except SystemExit as ended:
            # A solver that was told to stop may still be at work, and Python would wait for it.
            if arguments is None and work_lingers():
                sys.stdout.flush()
                os._exit(int(ended.code or 0))
            raise
