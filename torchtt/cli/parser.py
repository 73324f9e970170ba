"""The command line: its arguments, messages and exit codes."""

from __future__ import annotations

import argparse
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module, metadata

from torchtt.cli import commands

_EPILOG = "Exit codes: 0 done, 1 bad input or file, 2 bad usage, 130 interrupted, 143 terminated."
_TABLE_COMMANDS = {name: import_module(f"torchtt.cli.{name}") for name in commands.NAMES}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "torchtt", description="Learn the distribution of a table, and query it.", epilog=_EPILOG
    )
    parser.add_argument("--version", action="version", version=_version())
    subparsers = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        description = f"{summary[0].upper()}{summary[1:]}."
        return subparsers.add_parser(name, help=summary, description=description, epilog=_EPILOG)

    for name, module in _TABLE_COMMANDS.items():
        module.add_arguments(command(name, module.SUMMARY))
    add = command("run", "run an experiment under Lightning").add_argument
    add("config", metavar="CONFIG", help="a YAML file; `torchtt run CONFIG --help` lists its keys")
    add("overrides", nargs=argparse.REMAINDER, help="such as --sizes [1000] --options.strategy paper")
    return parser


def _version() -> str:
    try:
        return metadata.version("torchtt-density")
    except metadata.PackageNotFoundError:
        return "not installed"


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``torchtt`` command.

    Args:
        argv: The arguments after the program's name; by default those of this process.

    Returns:
        The exit code. An error is one line on standard error.

    Raises:
        SystemExit: After ``--help``, after bad usage, and when SIGTERM has stopped ``torchtt run``.
    """
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(f"torchtt: warning: {message}", file=sys.stderr)
            if arguments.command == "run":
                # Imported late, so that --help and usage errors do not need Lightning.
                from torchtt.cli import experiment

                experiment.run(experiment.parse(arguments.config, arguments.overrides))
            else:
                _TABLE_COMMANDS[arguments.command].run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        # The reader, such as `head`, has all it wants; without this Python complains again when it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except KeyboardInterrupt:
        print("torchtt: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
    except (ValueError, TypeError, OSError, MemoryError) as error:
        print(f"torchtt: error: {str(error) or 'out of memory'}", file=sys.stderr)
        return 1
    return 0
