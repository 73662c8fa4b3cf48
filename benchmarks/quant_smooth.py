"""`decode` in memory beside the whole process of `jpegqs -q 6`, on a colour file.

Use an otherwise idle machine.
"""

import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from statistics import median

from speed import Work, sample_file, seconds
from study import parser_for, report

import lerag_torch as lerag
from lerag_torch.model.presets import PRESETS


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--preset", choices=PRESETS, default="fast")
    parser.add_argument("--megapixels", type=float, default=3)
    parser.add_argument("--quality", type=int, default=75)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    if not shutil.which("jpegqs"):
        parser.error("jpegqs is not installed; Debian has it under that name")
    data = sample_file(options.megapixels, colour=True, quality=options.quality)
    with tempfile.TemporaryDirectory() as folder:
        (source := Path(folder, "in.jpg")).write_bytes(data)
        command = ["jpegqs", "-q", "6", "-i", "0", str(source), str(Path(folder, "out.jpg"))]
        works: dict[str, Work] = {
            "jpegqs -q 6": partial(subprocess.run, command, check=True),
            options.preset: partial(lerag.decode, data, options.preset, options.device),
        }
        rounds = [
            [seconds(work, options.device) for work in works.values()]
            for _ in range(options.rounds + 1)
        ]
        ours = [sys.executable, "-m", "lerag_torch", "decode", str(source), "--quiet"]
        ours += ["--preset", options.preset, "--device", str(options.device)]
        process = seconds(partial(subprocess.run, ours, check=True), options.device)
    # The first round loads the model.
    times = [*(median(each) for each in zip(*rounds[1:], strict=True)), process]
    rows = [
        {"method": method, "seconds": taken, "speedup": times[0] / taken}
        for method, taken in zip([*works, "the whole process"], times, strict=True)
    ]
    report(options.output, "quant_smooth", rows)


if __name__ == "__main__":
    main()
