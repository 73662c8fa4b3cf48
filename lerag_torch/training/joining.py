"""One decoder from two runs that went side by side: `python -m THIS LUMA CHROMA OUTPUT`."""

import sys

from ..model.decoder import LERaG
from ..support.files import PathLike


def write_joined(luma: PathLike, chroma: PathLike, output: PathLike) -> None:
    """`output` must be new."""
    LERaG(LERaG.from_weights(luma).luma, LERaG.from_weights(chroma).chroma).save_weights(output)


if __name__ == "__main__":
    write_joined(*sys.argv[1:])
