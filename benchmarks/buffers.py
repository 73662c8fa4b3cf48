"""What each buffer trick gains: CPU time of `decode` without it, over the time with it."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from unittest.mock import patch

import torch
from speed import sample_file
from study import parser_for, report

import lerag_torch as lerag

PLAIN: dict[str, Callable[..., Any]] = {
    "reuse": lambda _: None,
    "packed": torch.Tensor.contiguous,
    "stored": lambda tensor: tensor,
    "suits_onednn": lambda *_: False,
}


@contextmanager
def without(trick: str | None) -> Iterator[None]:
    with ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if trick and name.startswith("lerag_torch.") and trick in vars(module):
                stack.enter_context(patch.object(module, trick, PLAIN[trick]))
        yield


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--preset", default="fast")
    parser.add_argument("--megapixels", type=float, default=0.25)
    parser.add_argument("--rounds", type=int, default=15)
    parser.add_argument("--compile", action="store_true", help="measure stored, which needs it")
    options = parser.parse_args()
    data = sample_file(options.megapixels, colour=False)
    tricks = ["stored"] if options.compile else ["reuse", "packed", "suits_onednn"]
    times: dict[str | None, list[float]] = {trick: [] for trick in (None, *tricks)}
    for _ in range(options.rounds):
        for trick, taken in times.items():
            with without(trick):
                start = time.process_time()
                lerag.decode(data, options.preset, options.device, compile=options.compile)
                taken.append(time.process_time() - start)
    rows = [
        {"without": trick, "slowdown": min(times[trick]) / min(times[None])} for trick in tricks
    ]
    report(options.output, "buffers", rows)


if __name__ == "__main__":
    main()
