"""The paper's own steps: OMP on a K-SVD dictionary, then a dense QP around each block."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...jpeg.bins import HALF_WIDTH, Bins
from ...jpeg.dct import BLOCK, dct_matrix
from ...support.buffers import constant, is_eager_on_cpu
from ...support.cores import side_by_side
from ..loop import Estimate, Loop, Stage, recomputed
from ..priors.graph import REGULARISERS, gaussian_weights, grid_distances
from ..priors.laplacian import estimate_rates, mmse_offsets
from ..priors.omp import chunk_size, omp, reconstruct
from ..priors.patches import PATCH, PatchGrid, around_blocks
from ..qp import solve_qp
from .paper_fit import PaperFit, no_factors, table_power

# Settings hold at this coarseness (near libjpeg quality 20), and follow a power law from there.
_REFERENCE_COARSENESS = 32
# Chunks sized for a CPU's cache; other devices take more at once.
_GRAPHS_PER_CHUNK = 64
_ACCELERATOR_FACTOR = 64
# `threshold` may be 0, but the fitted atoms measure their codes in it.
_LEAST_PENALTY = 1e-6


@dataclass(frozen=True)
class PaperSettings:
    """The settings of the `paper` preset, described in docs/api.md."""

    laplacian: bool = True
    sparse: bool = True
    graph: bool = True
    regulariser: str = "lerag"
    iterations: int = 3
    tolerance: float = 0.01
    fixed_steps: bool = False
    stride: int = 3
    max_atoms: int = 32
    threshold: float = 0.8
    threshold_exponent: float = -0.03
    threshold_decay: float = 0.7
    sigma_1: float = 23.0
    sigma_1_exponent: float = 0.1
    sigma_2: float = 2.2
    lambda_2: float = 0.35
    lambda_2_exponent: float = 0.0
    adaptation: float = 1.0
    bin_width: float = 0.26
    qp_steps: int = 5
    fitted: bool = False

    def __post_init__(self) -> None:
        if self.regulariser not in REGULARISERS:
            raise ValueError(f"regulariser must be one of {', '.join(REGULARISERS)}")
        if not 1 <= self.stride <= BLOCK:
            raise ValueError(f"stride must be from 1 to {BLOCK}, not {self.stride}")
        if not 0 < self.bin_width <= 0.5:
            raise ValueError(f"bin_width must be above 0 and at most 0.5, not {self.bin_width}")
        for name in ("max_atoms", "sigma_1", "sigma_2"):
            if not getattr(self, name) > 0:
                raise ValueError(f"{name} must be positive")
        for name in ("iterations", "tolerance", "threshold", "lambda_2", "adaptation", "qp_steps"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must not be negative")


class PaperMemory(NamedTuple):
    """The sparse step's patches around each block, and each image's mean atoms and objective."""

    targets: Tensor | None = None
    atoms: Tensor | None = None
    objective: Tensor | None = None


class PaperLoop(Loop):
    """Without a dictionary it has no sparse step."""

    def __init__(self, dictionary: Tensor | None, settings: PaperSettings) -> None:
        super().__init__()
        self.settings = settings
        self.reach = 2 * BLOCK * settings.iterations
        self.tolerance = 0.0 if settings.fixed_steps else settings.tolerance
        self.period = BLOCK * settings.stride if dictionary is not None else BLOCK
        self.dictionary = None if dictionary is None else nn.Parameter(dictionary.float().clone())
        self.sigma_1 = nn.Parameter(torch.tensor(settings.sigma_1, dtype=torch.float32))
        self.sigma_2 = nn.Parameter(torch.tensor(settings.sigma_2, dtype=torch.float32))
        self.lambda_2 = nn.Parameter(torch.tensor(settings.lambda_2, dtype=torch.float32))
        self.fit = PaperFit() if settings.fitted else None

    @property
    def dtype(self) -> torch.dtype:
        return self.sigma_1.dtype

    def file_rates(self, indices: Tensor) -> Tensor:
        return estimate_rates(indices)

    def start(self, bins: Bins, guide: Tensor | None, rates: Tensor | None) -> Estimate:
        offsets: Tensor | float = 0.0
        if self.settings.laplacian:
            rates = self.file_rates(bins.indices) if rates is None else rates
            offsets = mmse_offsets(bins.indices, rates)
        return Estimate(bins.pixels(offsets), bins, bins.steps.new_ones(()), PaperMemory())

    def measures(self, estimate: Estimate[PaperMemory]) -> dict[str, Tensor]:
        found = {"atoms": estimate.memory.atoms, "objective": estimate.memory.objective}
        return {name: value for name, value in found.items() if value is not None}

    def schedule(self) -> Iterable[Stage]:
        has_work = self.settings.graph or (self.settings.sparse and self.dictionary is not None)
        return [_Iteration(self, number) for number in range(self.settings.iterations * has_work)]


def paper_loops(dictionary: Tensor, settings: PaperSettings) -> tuple[Loop, Loop]:
    """All priors for luma, and the graph prior alone for chroma."""
    if dictionary.ndim != 2 or len(dictionary) != PATCH**2:
        raise ValueError(f"a dictionary has shape (100, atoms), not {tuple(dictionary.shape)}")
    chroma = replace(
        settings, laplacian=False, fitted=False, iterations=min(settings.iterations, 2)
    )
    return PaperLoop(dictionary.detach(), settings), PaperLoop(None, chroma)


class _Iteration:
    def __init__(self, loop: PaperLoop, number: int) -> None:
        self.loop, self.settings, self.number = loop, loop.settings, number

    def sparse_step(self, estimate: Estimate[PaperMemory]) -> Estimate[PaperMemory]:
        settings, planes = self.settings, estimate.planes
        blocks = around_blocks(planes)
        if not settings.sparse or self.loop.dictionary is None:
            return estimate.advance(planes, PaperMemory(blocks.extract(planes)))
        literal = settings.stride == BLOCK
        # Shifting the grid each time hides its own pattern.
        lead = PATCH // 2 + self.number % min(settings.stride, PATCH // 2)
        grid = blocks if literal else PatchGrid(blocks.height, blocks.width, settings.stride, lead)
        patches = grid.extract(planes)
        threshold = settings.threshold * settings.threshold_decay**self.number
        threshold *= _REFERENCE_COARSENESS
        penalty = (threshold * _by_table(estimate.bins, 1 + settings.threshold_exponent)) ** 2
        fitted = self.loop.fit and self.loop.fit.atoms_of(self.number)
        dictionary = F.normalize(self.loop.dictionary + (fitted.change if fitted else 0), dim=0)
        gram = dictionary.detach().T @ dictionary.detach()

        def approximate(chunk: Tensor, penalties: Tensor, *setting: Tensor) -> tuple[Tensor, ...]:
            means = chunk.mean(1, keepdim=True)
            signals = chunk - means
            codes = omp(
                signals,
                dictionary,
                penalties[:, 0],
                settings.max_atoms,
                gram=gram,
                fixed_steps=settings.fixed_steps,
            )
            atoms = codes.used.sum(1, dtype=chunk.dtype)
            if fitted is None:
                return atoms, reconstruct(codes, signals, dictionary) + means
            thresholds = penalties.clamp(min=_LEAST_PENALTY).sqrt()
            patches, weights = fitted(codes, signals, dictionary, gram, thresholds, *setting)
            return atoms, patches + means, weights

        setting = [grid.places(planes), table_power(_by_table(estimate.bins, 1))] if fitted else []
        atoms, patches, *weights = self._in_chunks(
            approximate, chunk_size(dictionary), patches, penalty, *setting
        )
        if not literal:
            planes = grid.average(patches, *weights).view_as(planes)
            patches = blocks.extract(planes)
        return estimate.advance(planes, PaperMemory(patches, _image_means(atoms, planes)))

    def graph_step(self, estimate: Estimate[PaperMemory]) -> Estimate[PaperMemory]:
        settings, loop, bins, planes = self.settings, self.loop, estimate.bins, estimate.planes
        blocks, patches = around_blocks(planes), estimate.memory.targets
        assert patches is not None, "the sparse step comes first"
        coarseness = bins.coarseness() / _REFERENCE_COARSENESS
        factors = no_factors(planes) if loop.fit is None else loop.fit(self.number, coarseness)
        below, above = (
            settings.bin_width
            * factors.zero.where(bins.indices == 0, factors.outer.where(is_outer, factors.inner))
            for is_outer in (bins.indices < 0, bins.indices > 0)
        )
        below, above = below.clamp(max=HALF_WIDTH), above.clamp(max=HALF_WIDTH)
        objective = None
        if settings.graph:
            patches, objectives = self._in_chunks(
                partial(self._smooth, sigma_2=loop.sigma_2 * factors.sigma_2),
                _GRAPHS_PER_CHUNK,
                patches,
                blocks.extract(planes),
                loop.sigma_1 * factors.sigma_1 * _by_table(bins, settings.sigma_1_exponent),
                loop.lambda_2
                * factors.lambda_2
                * self._adaptation(bins)
                * _by_table(bins, settings.lambda_2_exponent),
                _per_block((bins.indices - below) * bins.steps),
                _per_block((bins.indices + above) * bins.steps),
            )
            objective = _image_means(objectives, planes)
        # Averaging the overlaps leaves the bins again.
        offsets = bins.offsets(blocks.average(patches).view_as(planes)) * factors.gain
        if loop.fit is not None and loop.fit.landings:
            offsets = loop.fit.land(self.number, coarseness, offsets, bins.indices, below, above)
        else:
            offsets = offsets.clamp(-below, above)
        planes = bins.pixels(offsets)
        return estimate.advance(planes, PaperMemory(None, estimate.memory.atoms, objective))

    def _adaptation(self, bins: Bins) -> Tensor:
        """1 for a block without high frequencies, rising to 1 + adaptation as they appear."""
        frequency = torch.arange(BLOCK, device=bins.indices.device)
        is_high = ((frequency[:, None] + frequency) >= 2).flatten()
        amplitudes = bins.indices.detach() * bins.steps * is_high
        energy = _per_block(amplitudes).square().sum(-1, keepdim=True)
        return 1 + self.settings.adaptation * energy / (energy + (4 * _REFERENCE_COARSENESS) ** 2)

    def _smooth(
        self,
        targets: Tensor,
        signals: Tensor,
        sigma_1: Tensor,
        lambda_2: Tensor,
        lower: Tensor,
        upper: Tensor,
        sigma_2: Tensor,
    ) -> tuple[Tensor, Tensor]:
        distances = constant(grid_distances, PATCH, signals)
        weights = gaussian_weights(signals, distances, sigma_1, sigma_2)
        regulariser = REGULARISERS[self.settings.regulariser](weights)
        # The paper's T M: the DCT of the block inside a patch. Its rows are orthonormal.
        basis = dct_matrix(BLOCK, signals).unflatten(1, (BLOCK, BLOCK))
        inner_dct = F.pad(basis, (1, 1, 1, 1)).flatten(1)

        def project(patches: Tensor) -> Tensor:
            coefficients = patches @ inner_dct.T
            return torch.addmm(patches, coefficients.clamp(lower, upper) - coefficients, inner_dct)

        weight = lambda_2.clamp(min=0)
        return solve_qp(targets, regulariser, weight, project, self.settings.qp_steps)

    def _in_chunks(
        self,
        work: Callable[..., tuple[Tensor, ...]],
        size: int,
        patches: Tensor,
        *extras: Tensor,
    ) -> list[Tensor]:
        """Map `work` over (planes, patches, ...) tensors, with bounded memory in both passes."""
        if patches.device.type != "cpu":
            size *= _ACCELERATOR_FACTOR
        leading = patches.shape[:2]
        chunks = [
            each.expand(*leading, -1).flatten(0, 1).split(size) for each in (patches, *extras)
        ]
        run = partial(recomputed, work) if self.loop.checkpointing else work
        # One chunk's operators are too small to share among cores.
        over = side_by_side if is_eager_on_cpu(patches) else map
        results = list(over(lambda chunk: run(*chunk), list(zip(*chunks, strict=True))))
        return [torch.cat(parts).unflatten(0, leading) for parts in zip(*results, strict=True)]


def _by_table(bins: Bins, exponent: float) -> Tensor:
    """Each plane's relative coarseness to some power, as (B * P, 1, 1)."""
    return (bins.coarseness().flatten(0, 1) / _REFERENCE_COARSENESS) ** exponent


def _per_block(coefficients: Tensor) -> Tensor:
    return coefficients.flatten(2, 3).flatten(0, 1)


def _image_means(values: Tensor, planes: Tensor) -> Tensor:
    return values.detach().reshape(len(planes), -1).mean(1)
