"""libjpeg's quantization tables and its quality scale."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

# The part of a table (..., 8, 8) that does most of the damage.
LOW_STEPS = np.s_[..., :4, :4]
# ITU-T T.81, tables K.1 (luma) and K.2 (chroma).
_STANDARD = np.array(
    [
        [
            [16, 11, 10, 16, 24, 40, 51, 61],
            [12, 12, 14, 19, 26, 58, 60, 55],
            [14, 13, 16, 24, 40, 57, 69, 56],
            [14, 17, 22, 29, 51, 87, 80, 62],
            [18, 22, 37, 56, 68, 109, 103, 77],
            [24, 35, 55, 64, 81, 104, 113, 92],
            [49, 64, 78, 87, 103, 121, 120, 101],
            [72, 92, 95, 98, 112, 100, 103, 99],
        ],
        [
            [17, 18, 24, 47, 99, 99, 99, 99],
            [18, 21, 26, 66, 99, 99, 99, 99],
            [24, 26, 56, 99, 99, 99, 99, 99],
            [47, 66, 99, 99, 99, 99, 99, 99],
            *[[99] * 8] * 4,
        ],
    ]
)


def libjpeg_tables(quality: ArrayLike) -> NDArray[np.int64]:
    """The baseline luma and chroma tables, (..., 2, 8, 8), for each quality in 1..100."""
    levels = np.asarray(quality)
    if levels.size == 0 or not np.isin(levels, range(1, 101)).all():
        raise ValueError(f"quality must be a whole number from 1 to 100, not {levels}")
    levels = levels.astype(np.int64)[..., None, None, None]
    percent = np.where(levels < 50, 5000 // levels, 200 - 2 * levels)
    return ((_STANDARD * percent + 50) // 100).clip(1, 255)


def damage_level(table: ArrayLike) -> float:
    """How coarse a luma table is where it matters: 1 at libjpeg quality 50, and 5 at 10."""
    return float(np.asarray(table).reshape(8, 8)[LOW_STEPS].mean() / _STANDARD[0][LOW_STEPS].mean())


def fineness(last: ArrayLike, first: ArrayLike) -> float:
    """The ratio of two saves' damage, from their luma tables."""
    return damage_level(last) / damage_level(first)


def nearest_quality(luma_table: ArrayLike) -> tuple[int, bool]:
    """The libjpeg quality closest to an 8x8 table, and whether it matches exactly."""
    candidates = libjpeg_tables(np.arange(1, 101))[:, 0]
    distance = np.abs(np.log(candidates / np.asarray(luma_table))).sum((1, 2))
    return int(distance.argmin()) + 1, bool(distance.min() == 0)
