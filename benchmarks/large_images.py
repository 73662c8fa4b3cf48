"""Time and peak memory of `lerag decode` or `lerag restore` as colour photos grow. Linux only."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from speed import sample_file
from study import parser_for, report
from tqdm import tqdm

from lerag_torch.model.presets import PRESETS
from lerag_torch.support.images import encode_jpeg, plain_decode

# The child reads its own peak: the figure that wait4 gives starts from this process's size.
MEASURED = """
import re, sys
from lerag_torch.cli.main import main
status = main([*sys.argv[1:], "--quiet"])
print(re.findall(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[0])
sys.exit(status)
"""


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--preset", choices=PRESETS, default="balanced")
    parser.add_argument("--megapixels", type=float, nargs="+", default=[1, 4, 12, 48])
    parser.add_argument("--restore", action="store_true", help="of a cropped, saved-again file")
    options = parser.parse_args()
    rows = []
    for megapixels in tqdm(options.megapixels, leave=False, disable=None):
        with tempfile.TemporaryDirectory() as folder:
            data = sample_file(megapixels, colour=True)
            data = encode_jpeg(plain_decode(data)[:, 3:, 5:], 90) if options.restore else data
            (path := Path(folder, "a.jpg")).write_bytes(data)
            arguments = [
                "restore" if options.restore else "decode",
                str(path),
                "--preset",
                options.preset,
                "--device",
                str(options.device),
            ]
            start = time.perf_counter()
            result = subprocess.run(
                [sys.executable, "-c", MEASURED, *arguments], check=True, stdout=subprocess.PIPE
            )
            seconds = time.perf_counter() - start
        rows.append(
            {"megapixels": megapixels, "seconds": seconds, "peak_gib": int(result.stdout) / 2**20}
        )
    report(options.output, f"large_images_{options.preset}", rows)


if __name__ == "__main__":
    main()
