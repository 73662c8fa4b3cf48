"""The entry point: parses the command line and turns failures into one line and an exit code."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Sequence
from typing import NoReturn

from .. import __version__
from . import evaluate, images, info, tools, train
from .common import complain, describe

_INTERRUPTED, _TERMINATED, _BROKEN_PIPE = 130, 143, 141


def build_parser() -> argparse.ArgumentParser:
    """The parser of all commands."""
    parser = argparse.ArgumentParser(
        prog="lerag", description="Remove the artefacts that JPEG leaves in images."
    )
    parser.add_argument("--version", action="version", version=f"lerag {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for module in (images, info, tools, evaluate, train):
        module.add_commands(commands)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit code."""
    options = build_parser().parse_args(arguments)
    if threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGTERM, _unwind)
    try:
        return options.run(options)
    except KeyboardInterrupt:
        print("lerag: interrupted", file=sys.stderr)
        return _INTERRUPTED
    except BrokenPipeError:
        # Python would report the same pipe again while flushing at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _BROKEN_PIPE
    except (ValueError, OSError, MemoryError) as error:
        complain(describe(error))
        return 1


def _unwind(*_: object) -> NoReturn:
    """Leave through the `finally` clauses, which remove partial files."""
    raise SystemExit(_TERMINATED)
