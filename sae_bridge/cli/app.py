"""The commands, and how a run ends: 0 done, 1 R disagrees, 2 bad input or set-up."""

import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

from sae_bridge import __version__
from sae_bridge.cli.demo import demo
from sae_bridge.cli.flags import command, options_of
from sae_bridge.cli.output import Output, output_flags, say
from sae_bridge.errors import InputError, SetupError
from sae_bridge.files.interrupts import interruptible
from sae_bridge.parts import every

_BAD_INPUT = 2
_INTERRUPTED = 130


class _Command(TyperCommand):
    """Refuses a flag of one value that is given twice. Typer would keep the last, and say nothing."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given: list[Any] = self.make_parser(ctx).parse_args(list(args))[2]
        for flag in given:
            valued = flag.param_type_name == "option" and (not flag.is_flag or flag.secondary_opts)
            if valued and not flag.multiple and given.count(flag) > 1:
                raise InputError(
                    f"{' or '.join([*flag.opts, *flag.secondary_opts])} is given {given.count(flag)} times, "
                    "but takes one value. Give it once, and run the command again for each other value."
                )
        return super().parse_args(ctx, args)


def application(arguments: Sequence[str] | None = None) -> typer.Typer:
    """Flags take time to build, so a command that is not among the `arguments` gets only its line of help."""
    # Without a markup mode, brackets such as v106[primary] are printed as they are.
    app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback(invoke_without_command=True)(_start)
    analyses = [run for module in every("command") for run in module.COMMANDS]
    for run in (demo, *analyses, rerun, validate):
        name = run.__name__.replace("_", "-")
        app.command(name, cls=_Command, help=run.__doc__)(
            run if arguments is None or name in arguments else lambda: None
        )
    return app


def _start(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version and stop.")] = False,
) -> None:
    """Small-area estimates of child mortality and any indicator, and survival models, checked against R.

    To see the whole job on a simulated country: sae-bridge demo
    """
    if version or context.invoked_subcommand is None:
        say(f"sae-bridge {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command line, and exit with its status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")  # a console that lacks a letter must not end the run
    try:
        with interruptible(), warnings.catch_warnings():
            # A doubt about a file is repeated by each result that is made from it.
            say_once = cache(partial(say, error=True))
            warnings.showwarning = lambda message, *_, **__: say_once(f"Warning: {message}")
            app = application(sys.argv[1:] if arguments is None else arguments)
            status = app(args=arguments, prog_name="sae-bridge", standalone_mode=False)
    except (KeyboardInterrupt, typer.Abort):
        status = _INTERRUPTED
    except Exception as error:
        say(f"Error: {_explanation(error)}", error=True)
        status = _BAD_INPUT
    sys.exit(status or 0)


def _explanation(error: Exception) -> str:
    if isinstance(error, InputError | SetupError):
        return str(error)
    if isinstance(error, OSError):
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror or error}."
    if isinstance(error, MemoryError):
        return "This machine ran out of memory. Close other programs, or give fewer rows or areas."
    # Usage errors come from click or from Typer's own copy of it, according to Typer's version.
    if hasattr(error, "format_message"):
        command = getattr(getattr(error, "ctx", None), "command_path", "sae-bridge")
        message = " ".join(error.format_message().split())
        return f"{message}{'' if message.endswith(('.', '?')) else '.'} See `{command} --help`."
    # Left to Python, this would end with status 1, which here means that R disagrees.
    return (
        f"sae-bridge {__version__} met a fault of its own ({type(error).__name__}: {error}). "
        "Please report it, with the command that you ran. `python -X dev -m sae_bridge ...` shows where."
    ) + (f"\n{''.join(traceback.format_exception(error))}" if sys.flags.dev_mode else "")


@command(output=output_flags())
def rerun(
    run: Annotated[Path, typer.Argument(metavar="DIR/run.json", help="A saved run, or its folder.")],
    output: Output,
) -> None:
    """Repeat a saved run, and say whether its inputs or its estimates have changed.

    Nothing is written without --out. The saved map, title and --suppress hold unless you give others.
    """
    from sae_bridge.report.run.replay import SavedRun

    saved = SavedRun.read(run.expanduser())
    repeat, report = saved.prepare(with_map=output.out is not None and output.map is None)
    # Said at once: a changed input may be the reason that the run fails.
    said = len(saved.notes)
    for note in saved.notes:
        say(f"Note: {note}", error=True)
    result = repeat()
    for note in saved.notes[said:]:
        say(f"Warning: {note}", error=True)
    comparison = saved.compare(result)
    result = replace(result, notes=(*result.notes, *saved.notes, comparison))
    replace(output, **{name: v for name, v in report.items() if getattr(output, name) is None}).deliver(
        result
    )


@command(output=output_flags(maps=False, checks=False), options=options_of("validate"))
def validate(output: Output, options: dict[str, Any]) -> None:
    """Check every kind of result against this machine's R, on simulated data.

    With --out, the report of versions and differences is written to a folder that can be filed.
    """
    from sae_bridge.rbridge import validation

    say("Computing every kind of result in Python, then again in R. This takes a minute or two.", error=True)
    output.deliver(validation.validate(**options))
