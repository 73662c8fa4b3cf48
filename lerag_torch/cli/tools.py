"""`lerag ui`, `lerag export` and `lerag check`."""

import argparse
import webbrowser
from importlib.util import find_spec
from pathlib import Path

from ..model.presets import PRESETS
from ..support.files import atomic_write, check_destination
from .common import (
    Commands,
    add_device_options,
    add_model_options,
    add_strength_option,
    positive,
    start_torch,
)

_LAYOUTS = ("gray", "4:2:0", "4:2:2", "4:4:4")


def add_commands(commands: Commands) -> None:
    """Register the three commands."""
    summary = "try strengths by eye, on a page that only this computer can reach"
    parser = commands.add_parser("ui", help=summary, description=summary)
    add_model_options(parser)
    parser.add_argument("--port", type=_port, default=0, help="default: any free one")
    parser.add_argument("--no-browser", action="store_true", help="only print the address")
    add_device_options(parser)
    parser.set_defaults(run=_ui)

    summary = "write the grid-free restorer as an ONNX file"
    parser = commands.add_parser("export", help=summary, description=summary)
    parser.add_argument("-o", "--output", type=Path, required=True, metavar="FILE.onnx")
    add_model_options(parser)
    choice = parser.add_mutually_exclusive_group()
    add_strength_option(choice)
    choice.add_argument(
        "--decoder", choices=_LAYOUTS, help="export the coefficient decoder instead"
    )
    parser.add_argument("-f", "--force", action="store_true", help="overwrite an existing file")
    parser.set_defaults(run=_export)

    summary = "measure a device's speed, and compare its results with the CPU's"
    parser = commands.add_parser("check", help=summary, description=summary)
    parser.add_argument("--presets", nargs="+", choices=PRESETS, default=PRESETS)
    parser.add_argument("--size", type=positive, default=1024, help="of the picture; default: 1024")
    add_device_options(parser)
    parser.set_defaults(run=_check)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65535:
        raise argparse.ArgumentTypeError(f"expected a number from 0 to 65535, not {text!r}")
    return int(text)


def _require(extra: str, *modules: str) -> None:
    if missing := [name for name in modules if find_spec(name) is None]:
        raise ValueError(
            f'{missing[0]} is not installed; in the clone, run: pip install ".[{extra}]"'
        )


def _ui(options: argparse.Namespace) -> int:
    _require("ui", "flask")
    device = start_torch(options)
    from ..pipeline.single import Settings
    from ..ui.server import LOOPBACK, create_server

    with create_server(
        Settings(True, options.preset, options.weights, device), options.port
    ) as server:
        address = f"http://{LOOPBACK}:{server.server_port}/"
        print(f"Open {address} (Ctrl-C stops it)", flush=True)
        if not options.no_browser:
            webbrowser.open(address)
        server.serve_forever()
    return 0


def _export(options: argparse.Namespace) -> int:
    _require("onnx", "onnx")
    if options.output.suffix.lower() != ".onnx":
        raise ValueError(f"{options.output}: the name must end in .onnx")
    check_destination(options.output, options.force)
    import torch

    from ..integrations.onnx import export_decoder, export_restorer
    from ..pipeline.models import shared_model, shared_restorer

    choice = (options.preset, options.weights, torch.device("cpu"))
    options.output.parent.mkdir(parents=True, exist_ok=True)
    if options.decoder:
        data = export_decoder(shared_model(*choice), options.decoder)
    else:
        data = export_restorer(shared_restorer(*choice), options.strength)
    with atomic_write(options.output, options.force) as file:
        file.write(data)
    return 0


def _check(options: argparse.Namespace) -> int:
    if options.size < 16:
        raise ValueError("--size must be 16 or more")
    device = start_torch(options)
    import torch

    from .. import __version__
    from ..evaluation.device_check import check_device
    from ..evaluation.scoring import format_table
    from ..evaluation.throughput import measure_throughput

    name = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    side, threads = max(options.size // 4, 16), torch.get_num_threads()
    versions = f"lerag {__version__}, torch {torch.__version__}"
    print(f"{name}, {threads} CPU threads, {versions}; batches of {side}x{side}\n", flush=True)
    try:
        print(format_table(measure_throughput(device, options.presets, side), True), flush=True)
        if options.device is None and device.type == "cpu":
            return 0
        rows = check_device(device, options.presets, options.size)
    except NotImplementedError as error:
        raise ValueError(f"{device} lacks an operator: {error}") from error
    print(f"\n{format_table(rows, True)}")
    return int(any(row["verdict"] != "ok" for row in rows))
