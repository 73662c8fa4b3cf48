"""How much damage there is, cell by cell."""

from typing import NamedTuple

import torch
from torch import Tensor

CELL = 4
# That of a cell which knows nothing, as a flat one.
LEAST_WEIGHT = 1e-3
_SURELY_CLEAN, _DOUBTFUL = -3.0, -1.5
_LEAST_SHARE = 0.02


class DamageMap(NamedTuple):
    """For each 4x4 cell, (B, rows, columns), of the damage from before the last save.

    Attributes:
        log_odds: that there is any.
        log_level: its level if there is, on the scale of `damage_level`.
        odds_weight, level_weight: how much the cell knows of either, from 0 to 1.
    """

    log_odds: Tensor
    log_level: Tensor
    odds_weight: Tensor
    level_weight: Tensor

    def pooled(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """The log odds and log level, (B,) each, of the part that has this share of each cell."""

        def mean(votes: Tensor, weights: Tensor) -> Tensor:
            return (votes * weights).mean((1, 2)) / weights.mean((1, 2)).clamp(min=1e-7)

        return (
            mean(self.log_odds, self.odds_weight * share),
            mean(self.log_level, self.level_weight * share),
        )

    def damaged_share(self) -> Tensor:
        """For `pooled`. Where no cell is damaged, all of them count alike."""
        return self.log_odds.sigmoid() + _LEAST_SHARE

    def gate(self) -> Tensor:
        """(B, 1, rows, columns): 0 where a cell is clean and must stay as it is, else up to 1."""
        return ((self.log_odds[:, None] - _SURELY_CLEAN) / (_DOUBTFUL - _SURELY_CLEAN)).clamp(
            0.0, 1.0
        )

    def hints(self, log_level: Tensor) -> Tensor:
        """What the grid-free restorer reads, (B, 2, rows, columns). Zeros tell it nothing.

        They say how likely a cell is to be clean, and how far it strays from `log_level`, (B,).
        """
        damaged = self.log_odds.sigmoid()
        excess = (self.log_level - log_level[:, None, None]).clamp(-1.0, 1.0)
        return torch.stack([1 - damaged, damaged * excess], 1)
