"""Options and messages that several commands share."""

import argparse
import re
import sys
from typing import TYPE_CHECKING, TextIO, TypeAlias

from ..model.presets import PRESETS

if TYPE_CHECKING:
    import torch

Commands: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
# Where the library's messages name an argument, for which the command line has a flag.
_ARGUMENTS = re.compile(r"(?<=; )allow_damaged(?= )|(?<=; raise )max_(megapixels|scans)(?= )")
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def positive(text: str) -> int:
    """An argparse type: a whole number from 1."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number from 1, not {text!r}")
    return int(text)


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """--preset and --weights."""
    parser.add_argument("--preset", choices=PRESETS, help="default: balanced")
    parser.add_argument("--weights", metavar="FILE", help="replaces the parts that it holds")


def percentage(text: str) -> float:
    """An argparse type: a number from 0 to 100."""
    if not 0 <= float(text) <= 100:
        raise argparse.ArgumentTypeError(f"expected a number from 0 to 100, not {text!r}")
    return float(text)


def add_strength_option(parser: "argparse._ActionsContainer") -> None:
    """--strength."""
    summary = "0 is the plain picture, 100 the smoothest; default: estimated for each image"
    parser.add_argument("--strength", type=percentage, metavar="S", help=summary)


def add_device_options(parser: argparse.ArgumentParser) -> None:
    """--device and --threads."""
    parser.add_argument("--device", help="cpu, cuda, cuda:1, mps; default: CUDA if there is one")
    parser.add_argument("--threads", type=positive, metavar="N", help="CPU threads; default: all")


def add_runtime_options(parser: argparse.ArgumentParser) -> None:
    """--device, --threads, --force and --quiet."""
    add_device_options(parser)
    parser.add_argument("-f", "--force", action="store_true", help="overwrite existing outputs")
    parser.add_argument("-q", "--quiet", action="store_true", help="show no progress")


def start_torch(options: argparse.Namespace) -> "torch.device":
    """Apply --threads, and return the device."""
    import torch

    from ..support.devices import resolve_device

    if options.threads:
        torch.set_num_threads(options.threads)
    return resolve_device(options.device)


def describe(error: BaseException) -> str:
    """One line that names the file, if any, and the cause."""
    if isinstance(error, OSError) and error.filename is not None:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, FileExistsError):
        return f"{error}; use --force to overwrite it"
    if isinstance(error, MemoryError) and not error.args:
        return "out of memory"
    return _ARGUMENTS.sub(
        lambda name: f"--{name[0]}".replace("_", "-"), re.sub(r"\s*\n\s+", " ", str(error).strip())
    )


def complain(message: str) -> None:
    """One line on standard error."""
    print(printable(f"lerag: {message}", sys.stderr), file=sys.stderr)


def printable(text: str, stream: TextIO) -> str:
    """One line, with escapes for what would steer a terminal, or the stream cannot encode."""
    text = _CONTROLS.sub(lambda found: found[0].encode("unicode_escape").decode(), text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
