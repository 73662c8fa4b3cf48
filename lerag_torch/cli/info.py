"""`lerag info`: what a file's markers say and, on request, what its pixels have been through."""

import argparse
import json
import sys
from dataclasses import asdict
from typing import Any

from ..errors import FILE_ERRORS, HelperError
from ..pipeline.finding import expand_patterns, search
from ..pipeline.jobs import STDIN_NAME
from ..reading.jpeg.header import Header, subsampling_name
from ..reading.jpeg.markers import parse
from ..reading.jpeg.metadata import read_metadata
from ..reading.signatures import SOI
from ..reading.source import source_bytes
from ..support.files import pipe_errors
from .common import Commands, complain, describe, printable


def add_commands(commands: Commands) -> None:
    """Register the command."""
    summary = "show size, sampling, tables and estimated quality"
    parser = commands.add_parser("info", help=summary, description=summary)
    add = parser.add_argument
    add("inputs", nargs="+", metavar="IN", help="files, folders, or -")
    add("--json", action="store_true", help="print one JSON object a line")
    add(
        "--history",
        action="store_true",
        help="add what restore finds; takes any image",
    )
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    files, errors, _ = search(expand_patterns(options.inputs), options.history)
    for problem in errors:
        complain(describe(problem))
    status = int(bool(errors))
    for path, _ in files:
        name = str(path or STDIN_NAME)
        try:
            text = _report(name, source_bytes(path or sys.stdin.buffer), options)
        except HelperError:
            raise
        except FILE_ERRORS as error:
            prefix = "" if isinstance(error, OSError) else f"{name}: "
            complain(prefix + describe(error))
            status = 1
            continue
        with pipe_errors():
            print(text, flush=True)
    return status


def _report(name: str, data: bytes, options: argparse.Namespace) -> str:
    facts = _facts(parse(data)) if data.startswith(SOI) or not options.history else {}
    lines = _as_text(facts) if facts else []
    if options.history:
        from ..pipeline.api import analyse

        history = analyse(data)
        facts["history"] = asdict(history, dict_factory=_without_internals)
        lines[:0] = [f"  {'history':9} {history}"] + [
            f"  {'region':9} {each.route}, strength {each.strength}, in {each.box}"
            for each in history.regions
            if each.box[2:] != history._size
        ]
    return (
        json.dumps({"file": name} | facts)
        if options.json
        else "\n".join([printable(name, sys.stdout), *lines])
    )


def _without_internals(fields: list[tuple[str, Any]]) -> dict[str, Any]:
    return {name: value for name, value in fields if name != "tolerance" and name[0] != "_"}


def _facts(header: Header) -> dict[str, Any]:
    from ..jpeg.tables import nearest_quality  # numpy would slow down --help.

    tables = [
        [steps[row : row + 8] for row in range(0, 64, 8)]
        for _, steps in sorted(header.tables.items())
    ]
    quality, is_exact = nearest_quality([[max(step, 1) for step in row] for row in tables[0]])
    metadata = read_metadata(header)
    return {
        "width": header.size[1],
        "height": header.size[0],
        "colour_space": header.colour_space,
        "subsampling": subsampling_name(header.sampling),
        "sampling": [f"{columns}x{rows}" for rows, columns in header.sampling],
        "progressive": header.progressive,
        "arithmetic": header.arithmetic,
        "scans": len(header.scans),
        "orientation": metadata.orientation,
        "metadata": [name for name, value in vars(metadata).items() if value],
        "quality": quality,
        "quality_is_exact": is_exact,
        "damage": header.damage,
        "tables": tables,
    }


def _as_text(facts: dict[str, Any]) -> list[str]:
    order = "progressive" if facts["progressive"] else "sequential"
    coder = "arithmetic" if facts["arithmetic"] else "Huffman"
    rows = {
        "size": f"{facts['width']}x{facts['height']}, orientation {facts['orientation']}",
        "colour": facts["colour_space"],
        "sampling": f"{facts['subsampling'] or ''} ({', '.join(facts['sampling'])})".strip(),
        "coding": f"{order}, {coder}, {facts['scans']} scan{'s' * (facts['scans'] > 1)}",
        "quality": f"{'' if facts['quality_is_exact'] else 'about '}{facts['quality']}",
        "metadata": ", ".join(facts["metadata"]) or "none",
        "damage": facts["damage"],
    }
    lines = [f"  {name:9} {value}" for name, value in rows.items() if value]
    users: dict[str, list[str]] = {}
    for number, table in enumerate(facts["tables"], 1):
        text = "\n".join("  " + "".join(f" {step:4}" for step in row) for row in table)
        users.setdefault(text, []).append(str(number))
    lines += [
        f"  table of component {', '.join(numbers)}\n{text}" for text, numbers in users.items()
    ]
    return lines
