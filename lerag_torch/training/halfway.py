"""The mean of a tuned estimator and its start: `python -m THIS START TUNED OUTPUT`.

Tuning on clean lookalikes makes it miss faint damage that resembles them. Halfway, it does both.
"""

import sys

from ..model.estimator import Estimator
from ..support.files import PathLike


def write_halfway(start: PathLike, tuned: PathLike, output: PathLike) -> None:
    """`output` must be new."""
    mean = Estimator.from_weights(start)
    others = Estimator.from_weights(tuned).state_dict()
    for name, tensor in mean.state_dict().items():
        tensor.lerp_(others[name], 0.5)
    mean.save_weights(output)


if __name__ == "__main__":
    write_halfway(*sys.argv[1:])
