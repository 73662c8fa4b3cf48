"""`lerag info`: what a file's markers say."""

import argparse
import json
import sys
from typing import Any

from ..errors import JpegError
from ..pipeline.jobs import expand
from ..jpeg.markers import Header, parse
from ..jpeg.metadata import read_metadata
from ..jpeg.source import source_bytes
from .common import Commands, describe

# Chroma's (vertical, horizontal) ratio to luma.
_SUBSAMPLING_NAMES = {
    (1, 1): "4:4:4",
    (2, 2): "4:2:0",
    (1, 2): "4:2:2",
    (2, 1): "4:4:0",
    (1, 4): "4:1:1",
    (2, 4): "4:1:0",
}


def add_commands(commands: Commands) -> None:
    """Register the command."""
    summary = "show size, sampling, tables and estimated quality"
    parser = commands.add_parser("info", help=summary, description=summary)
    parser.add_argument("inputs", nargs="+", metavar="IN", help="files, folders, or -")
    parser.add_argument("--json", action="store_true", help="print one JSON object a line")
    parser.set_defaults(run=_run)


def _run(options: argparse.Namespace) -> int:
    status = 0
    for path, _ in expand(options.inputs):
        name = str(path or "standard input")
        try:
            facts = {"file": name} | _facts(parse(source_bytes(path or sys.stdin.buffer)))
        except (JpegError, OSError) as error:
            prefix = f"{name}: " if isinstance(error, JpegError) else ""
            print(f"lerag: {prefix}{describe(error)}", file=sys.stderr)
            status = 1
            continue
        text = json.dumps(facts) if options.json else _as_text(facts)
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
    return status


def _facts(header: Header) -> dict[str, Any]:
    from ..jpeg.tables import nearest_quality  # numpy would slow down --help.

    tables = [
        [steps[row : row + 8] for row in range(0, 64, 8)]
        for _, steps in sorted(header.tables.items())
    ]
    quality, is_exact = nearest_quality(tables[0])
    metadata = read_metadata(header)
    return {
        "width": header.size[1],
        "height": header.size[0],
        "colour_space": header.colour_space,
        "subsampling": _subsampling(header),
        "sampling": [f"{columns}x{rows}" for rows, columns in header.sampling],
        "progressive": header.progressive,
        "arithmetic": header.arithmetic,
        "scans": header.scans,
        "orientation": metadata.orientation,
        "metadata": [name for name, value in vars(metadata).items() if value],
        "quality": quality,
        "quality_is_exact": is_exact,
        "damage": header.damage,
        "tables": tables,
    }


def _subsampling(header: Header) -> str | None:
    luma, *chroma = header.sampling[:3]
    if not chroma or chroma[0] != chroma[1]:
        return None
    return _SUBSAMPLING_NAMES.get((luma[0] / chroma[0][0], luma[1] / chroma[0][1]))  # type: ignore[arg-type]


def _as_text(facts: dict[str, Any]) -> str:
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
    lines = [facts["file"], *(f"  {name:9} {value}" for name, value in rows.items() if value)]
    users: dict[str, list[str]] = {}
    for number, table in enumerate(facts["tables"], 1):
        text = "\n".join("  " + "".join(f" {step:4}" for step in row) for row in table)
        users.setdefault(text, []).append(str(number))
    lines += [
        f"  table of component {', '.join(numbers)}\n{text}" for text, numbers in users.items()
    ]
    return "\n".join(lines)
