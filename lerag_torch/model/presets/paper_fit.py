"""Factors on the hand-tuned settings of `paper`, which are fitted by gradient through its loop."""

from typing import Any, NamedTuple, cast

import torch
from torch import Tensor, nn

from ...jpeg.bins import HALF_WIDTH
from .paper_atoms import FittedAtoms

_FITTED_ITERATIONS = 3
# So that one learning rate suits both these logarithms and the dictionary's small entries.
_PACE = 10.0
# The recipe's starting file lacks these, which change nothing while they are 0.
_OPTIONAL = (".spectrum_shares", ".spectrum_slopes", ".circumstances", ".landings.")


class Factors(NamedTuple):
    """For one iteration. The last four are for each frequency, (B, P, 1, 1, 64).

    Attributes:
        sigma_2: one number, since all graphs share their distances.
        sigma_1, lambda_2: (B * P, 1, 1).
        zero, inner, outer: on the width of the zero bin, and of the others towards 0 and away.
        gain: on each coefficient's distance from its bin's centre, before the last projection.
    """

    sigma_2: Tensor
    sigma_1: Tensor
    lambda_2: Tensor
    zero: Tensor
    inner: Tensor
    outer: Tensor
    gain: Tensor


class PaperFit(nn.Module):
    """All but `sigma_2` follow a power law in the table's coarseness. They begin at 1.

    Attributes:
        atoms: each iteration's `FittedAtoms`, or none, as in the files of format 2.
        landings: for each iteration that has atoms, the settings of `land`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.spread = nn.Parameter(torch.zeros(_FITTED_ITERATIONS, dtype=torch.float32))
        self.graph = nn.Parameter(torch.zeros(_FITTED_ITERATIONS, 2, 2, dtype=torch.float32))
        self.bins = nn.Parameter(torch.zeros(_FITTED_ITERATIONS, 2, 4, 64, dtype=torch.float32))
        self.atoms, self.landings = nn.ModuleList(), nn.ParameterList()

    def hold_atoms(self, count: int) -> None:
        """Make room for this many fitted atoms, or for none. Any that it has of that many stay."""
        if count != (len(self.atoms) and len(cast(FittedAtoms, self.atoms[0]).trust)):
            fresh = nn.ModuleList(FittedAtoms(count) for _ in range(_FITTED_ITERATIONS) if count)
            self.atoms = fresh.to(self.bins).requires_grad_(self.bins.requires_grad)
            landings = nn.ParameterList(self.bins.new_zeros(2, 4, 64) for _ in fresh)
            self.landings = landings.requires_grad_(self.bins.requires_grad)

    def atoms_of(self, iteration: int) -> FittedAtoms | None:
        """Those of this iteration, if there are any."""
        return cast(FittedAtoms, self.atoms[_row(iteration)]) if self.atoms else None

    def land(
        self,
        iteration: int,
        coarseness: Tensor,
        offsets: Tensor,
        indices: Tensor,
        below: Tensor,
        above: Tensor,
    ) -> Tensor:
        """`offsets.clamp(-below, above)` with a fitted gain, pull to 0 and give, in the bins."""
        law = self.landings[_row(iteration)] * _PACE
        zero_gain, pull, zero_give, give = _by_frequency(law, coarseness)
        is_zero = indices == 0
        offsets = (offsets * zero_gain.exp()).where(is_zero, offsets - pull / 4 * indices.sign())
        narrow, wide = offsets.clamp(-below, above), offsets.clamp(-1, 1)
        return narrow.lerp(wide, zero_give.where(is_zero, give)).clamp(-HALF_WIDTH, HALF_WIDTH)

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:  # type: ignore[override]
        if f"{prefix}bins" in state:
            self.hold_atoms(len(state.get(f"{prefix}atoms.0.trust", ())))
            for name, value in self.state_dict(prefix=prefix).items():
                if any(part in name for part in _OPTIONAL):
                    state.setdefault(name, torch.zeros_like(value))
        super()._load_from_state_dict(state, prefix, *others)

    def forward(self, iteration: int, coarseness: Tensor) -> Factors:
        """`coarseness` is relative, (B, P, 1, 1)."""
        row = _row(iteration)
        graph = (self.graph[row, 0] + self.graph[row, 1] * table_power(coarseness)).flatten(0, 1)
        logs = (self.spread[row], *graph.split(1, 2), *_by_frequency(self.bins[row], coarseness))
        return Factors(*((each * _PACE).exp() for each in logs))


def _row(iteration: int) -> int:
    """Later iterations repeat the last."""
    return min(iteration, _FITTED_ITERATIONS - 1)


def _by_frequency(law: Tensor, coarseness: Tensor) -> tuple[Tensor, ...]:
    """The N settings, (B, P, 1, 1, 64) each, of a law's intercepts and slopes, (2, N, 64)."""
    return (law[0] + law[1] * table_power(coarseness)[..., None, None]).unbind(-2)


def table_power(coarseness: Tensor) -> Tensor:
    """What the fitted laws are linear in. Beyond its limits, training has too few tables."""
    return coarseness.log().clamp(-2.0, 1.5)


def no_factors(like: Tensor) -> Factors:
    """Those that change nothing."""
    return Factors(*[like.new_ones(())] * len(Factors._fields))
