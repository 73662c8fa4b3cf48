"""The exported grid-free restorer in onnxruntime beside eager torch, and where its time goes."""

import json
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from statistics import median

import onnxruntime
import torch
from speed import sample_file, seconds
from study import parser_for, report

from lerag_torch.integrations.onnx import PixelGraph, export_restorer
from lerag_torch.pipeline.models import shared_restorer
from lerag_torch.support.images import plain_decode

STRENGTH = 35


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--presets", nargs="+", default=["balanced", "fast"])
    parser.add_argument("--megapixels", type=float, default=0.25)
    options = parser.parse_args()
    cpu, rows = torch.device("cpu"), []
    images = plain_decode(sample_file(options.megapixels, colour=True))[None].contiguous() / 255
    for preset in options.presets:
        restorer = shared_restorer(preset, None, cpu)
        with tempfile.TemporaryDirectory() as folder:
            settings = onnxruntime.SessionOptions()
            settings.enable_profiling, settings.profile_file_prefix = True, f"{folder}/profile"
            settings.intra_op_num_threads = torch.get_num_threads()
            session = onnxruntime.InferenceSession(export_restorer(restorer, STRENGTH), settings)
            theirs = partial(session.run, None, {"input": images.numpy()})
            ours = partial(PixelGraph(restorer, STRENGTH), images)
            difference = (torch.from_numpy(theirs()[0]) - ours()).abs().max() * 255
            theirs()
            events = json.loads(Path(session.end_profiling()).read_text())
        spent: Counter[str] = Counter()
        for event in (each for each in events if each["cat"] == "Node"):
            spent[event["args"]["op_name"]] += event["dur"]
        onnx, eager = (median(seconds(work, cpu) for _ in range(3)) for work in (theirs, ours))
        shares = (f"{name} {time / spent.total():.0%}" for name, time in spent.most_common(6))
        row = {
            "preset": preset,
            "torch_seconds": eager,
            "onnx_seconds": onnx,
            "ratio": onnx / eager,
        }
        rows.append(row | {"gray_levels_apart": float(difference), "operators": ", ".join(shares)})
    report(options.output, "onnx_speed", rows)


if __name__ == "__main__":
    main()
