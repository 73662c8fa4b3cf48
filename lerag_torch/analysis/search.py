"""From a batch of pictures to the facts about each, one round of searches for all at a time."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ..history.damage_map import CELL, LEAST_WEIGHT, DamageMap
from ..history.record import Box, Compression, Finding, Findings
from ..jpeg.dct import BLOCK
from ..jpeg.tables import nearest_quality
from ..picture import Picture
from ..reading.jpeg.header import subsampling_name
from ..support.buffers import without_autocast
from ..support.windows import Window, cut, inside, largest
from . import chroma
from .boxes import Sheet, cells_of, find_boxes, to_borders, without
from .extents import Part, find_extents
from .grids import as_table, find_grids
from .offsets import requantized
from .resizes import find_resizes
from .solving import Solve, try_solving
from .survey import Estimate, Survey, has_own_luma, map_damage
from .warps import Locate, find_warps
from .windows import Probe, last_tables, luma_windows

# Each round finds one more grid in a box, or one more picture beside the others.
_ROUNDS = 4
# Under these log odds, a box is not worth the search for a resize; under the second, not even
# the locator's look.
_SUSPECT, _MAYBE, _LARGE = -0.5, -1.5, 2_000_000
# Under a lossy save, a part is a picture of its own only with these odds for it, and as many
# against what is around it.
_SURE = 2.0


class Networks(NamedTuple):
    """The trained parts that the search asks."""

    estimate: Estimate
    locate: Locate
    solve: Solve


@torch.no_grad()
def find_facts(
    picture: Picture, networks: Networks, like: Tensor
) -> tuple[list[Findings], DamageMap]:
    """The facts about each image, and the map of the damage from before its last save.

    The work is done on the device of `like`, and the networks are given its dtype.
    """
    with without_autocast(like.device):
        search = _Search(picture, networks, like)
        return search.run(), search.map


class _Search:
    def __init__(self, picture: Picture, networks: Networks, like: Tensor) -> None:
        self.picture, self.like = picture, like
        self.estimate, self.locate, self.solve = networks
        self.survey, self.whole = Survey(picture, like.device), Box(0, 0, *picture.size)
        self.edges = [each.cpu().numpy() for each in self.survey.edges()]
        self.last_saves = _stated(picture)
        self._map_damage()
        # Boxes whose earliest grid is found, with the share of each that does not fit it.
        self.on_grids: dict[Probe, float] = {}
        self.off_grids: list[Probe] = []

    def run(self) -> list[Findings]:
        probes = [
            probe for number in range(len(self.picture)) for probe in self._candidates(number)
        ]
        is_plain = self.picture.jpeg is None and self.picture.channels != 4
        can_search = is_plain or has_own_luma(self.picture)
        for _ in range(_ROUNDS * can_search):
            probes = self._search_grids(probes) if probes else []
        self.off_grids += [probe for probe in probes if probe not in self.on_grids]
        parts = {
            probe: Finding(probe.box, probe.saves, *self._pooled(probe)) for probe in self.off_grids
        }
        suspects = [
            p for p, part in parts.items() if can_search and self._may_be_resized(part, p.number)
        ]
        warped = self._warped(parts if can_search else {})
        suspects = [p for p in suspects if p not in warped or self._may_be_clear(warped[p])]
        parts |= warped
        for probe, (save, unfitted) in self._resized(suspects).items():
            if probe in parts:
                parts = self._widened(
                    probe, Finding(probe.box, (*probe.saves, save), unfitted=unfitted), parts
                )
        parts |= self._beneath_grids()
        twice = {
            probe: part
            for probe, part in parts.items()
            if len(part.saves) == 2 and part.saves[0] == self.last_saves[probe.number]
        }
        parts |= try_solving(self.survey, self.sheets, self.solve, twice, self.like)
        return [self._findings(number, parts) for number in range(len(self.picture))]

    def _findings(self, number: int, parts: dict[Probe, Finding]) -> Findings:
        picture, last = self.picture, self.last_saves[number]
        loss = picture.losses[number] if picture.losses else None
        own = (self._in_context(number, part) for p, part in parts.items() if p.number == number)
        return Findings(picture.size, picture.channels, loss, last, tuple(own))

    def _in_context(self, number: int, part: Finding) -> Finding:
        if (cuts := self.sheets[number].cuts(part.box)) and all(cuts):
            return part._replace(odds_of_whole=self._pooled(Probe(number, self.whole))[0])
        return part

    def _resized(self, probes: Sequence[Probe]) -> dict[Probe, tuple[Compression, float]]:
        """Where the map shows just a corner of a picture, that may be too little to go by."""
        found = find_resizes(self.survey, self.sheets, probes)
        wholes = {
            probe._replace(box=box): probe
            for probe in probes
            if probe not in found and any((sheet := self.sheets[probe.number]).cuts(probe.box))
            if (box := to_borders(sheet, probe.box, self.whole)) != probe.box
        }
        again = find_resizes(self.survey, self.sheets, list(wholes))
        return found | {wholes[probe]: each for probe, each in again.items()}

    def _widened(
        self, probe: Probe, part: Finding, parts: dict[Probe, Finding]
    ) -> dict[Probe, Finding]:
        """A resized picture reaches to its borders, even where the map missed its damage."""
        box = to_borders(self.sheets[probe.number], probe.box, self.whole)
        others = [
            p for p in (*parts, *self.on_grids) if p.number == probe.number and p.box.overlap(box)
        ]
        if any(p in self.on_grids or p.box.overlap(box) != p.box for p in others):
            return parts | {probe: part}
        return {p: each for p, each in parts.items() if p not in others} | {
            probe: part._replace(box=box)
        }

    def _warped(self, parts: dict[Probe, Finding]) -> dict[Probe, Finding]:
        """Those that have a grid which was resized or turned, as a faint one."""
        probes = [probe for probe, part in parts.items() if part.log_odds > _MAYBE]
        found = find_warps(self.survey, lambda planes: self.locate(planes.to(self.like)), probes)
        return {p: parts[p]._replace(saves=(*p.saves, save)) for p, save in found.items()}

    def _may_be_clear(self, part: Finding) -> bool:
        """Whether the indices on a faint grid may yet be recovered."""
        resize, is_lossy = part.saves[-1]._resize, self.picture.losses or len(part.saves) > 1
        assert resize is not None
        return not resize.angle and not (is_lossy and max(resize.scales) < 1)

    def _may_be_resized(self, part: Finding, number: int) -> bool:
        """The search has a fixed cost, which a small, clean image should not pay."""
        if part.log_odds > _SUSPECT or part.box != self.whole or part.box.area > _LARGE:
            return True
        # The estimator takes repeated pixels for pixel art.
        return self.sheets[number].repeats_lines(part.box)

    def _map_damage(self) -> None:
        self.map = map_damage(self.estimate, self.picture, self.last_saves, self.like)
        self.fields = torch.stack(self.map, 1).float().cpu().numpy()
        self.sheets = list(map(Sheet, self.fields[:, 0], *self.edges))
        self.verdicts: dict[Probe, tuple[float, float]] = {}

    def _candidates(self, number: int, limit: Box | None = None) -> list[Probe]:
        """Where the map shows damage. If it shows none, a fine grid may still cover the image."""
        last = self.last_saves[number]
        # Under a lossy save, the map misses damage that a grid can still reveal.
        is_sure = last is None and not self.picture.losses
        sheet = self.sheets[number]
        boxes = (
            []
            if sheet.repeats_lines(self.whole)
            else find_boxes(sheet, limit or self.whole, is_sure)
        )
        if not (is_sure or limit or self._stand_out(number, boxes)):
            boxes = []
        boxes = boxes or ([] if limit else [self.whole])
        return [Probe(number, box, (last,) if last else ()) for box in boxes]

    def _stand_out(self, number: int, boxes: Sequence[Box]) -> bool:
        if all(self._pooled(Probe(number, box))[0] < _SURE for box in boxes):
            return False
        odds, _, weights, _ = self.fields[number]
        weights = weights.copy()
        for box in boxes:
            weights[cells_of(box)] = 0
        return bool((odds * weights).sum() <= -_SURE * weights.sum())

    def _pooled(self, probe: Probe) -> tuple[float, float]:
        """The log odds of damage in its box, and the level."""
        if (place := Probe(probe.number, probe.box)) not in self.verdicts:
            self.verdicts[place] = self._verdict(place)
        return self.verdicts[place]

    def _verdict(self, probe: Probe) -> tuple[float, float]:
        odds, level, *weights = self.fields[probe.number][:, *cells_of(probe.box)]
        shown = 1 / (1 + np.exp(-odds.clip(-30, 30)))
        log_level = np.average(level, weights=weights[1] * (shown + 0.02))
        # Flat cells have even odds, but a box of little else must count as clean.
        log_odds = np.average(odds, weights=weights[0]) - LEAST_WEIGHT / weights[0].mean()
        # The rim's votes are about its border, which can look like the edge of a block.
        is_blank = self.sheets[probe.number].is_blank(probe.box)
        return -math.inf if is_blank else float(log_odds), math.exp(log_level)

    def _search_grids(self, probes: Sequence[Probe]) -> list[Probe]:
        """One round. Returns what the next is to search."""
        look_clean = {p for p in probes if p.saves and self._pooled(p)[0] < -_SURE}
        pairs = zip(probes, find_grids(self.survey, probes, look_clean), strict=True)
        found = {probe: save for probe, save in pairs if save}
        self.off_grids += [p for p in probes if p not in found and p not in self.on_grids]
        parts = self._extents(self._with_chroma(found))
        taken: list[tuple[int, Box]] = []
        following, is_remapped = [], False
        for probe, (box, save, unfitted) in ((p, each) for p in found for each in parts[p]):
            number = probe.number
            if any(n == number and box.overlap(other) for n, other in taken):
                continue
            taken.append((number, box))
            self._make_room(number, box)
            if save._is_exact and save.tolerance == math.inf and box == self.whole:
                self.last_saves[number], is_remapped = save, True
                continue
            self.on_grids[deeper := Probe(number, box, (*probe.saves, save))] = unfitted
            # Only pixels that are exactly a decoded JPEG are as good as its file.
            following += [deeper] * save._is_exact
        if is_remapped:
            self._map_damage()
        for probe in found:
            if self.last_saves[probe.number] and not probe.saves:
                following += [p for p in self._candidates(probe.number) if p not in following]
            elif len(probe.saves) == bool(self.last_saves[probe.number]):
                rests = without(probe.box, (box for n, box in taken if n == probe.number))
                following += [p for rest in rests for p in self._candidates(probe.number, rest)]
        return following

    def _make_room(self, number: int, box: Box) -> None:
        """Take a box out of what else has been found in its image."""

        def rests(probe: Probe) -> list[Probe]:
            holes = [box] * (probe.number == number)
            return [probe._replace(box=rest) for rest in without(probe.box, holes)]

        self.off_grids = [rest for probe in self.off_grids for rest in rests(probe)]
        self.on_grids = {r: share for p, share in self.on_grids.items() for r in rests(p)}

    def _extents(self, found: dict[Probe, Compression]) -> dict[Probe, list[Part]]:
        parts = {probe: [Part(probe.box, save, 0.0)] for probe, save in found.items()}
        if clear := {probe: save for probe, save in found.items() if save.kind == "recovered"}:
            extents = find_extents(self.survey, self.sheets, list(clear), list(clear.values()))
            parts |= zip(clear, extents, strict=True)
        return parts

    def _with_chroma(self, found: dict[Probe, Compression]) -> dict[Probe, Compression]:
        if not found or self.picture.channels != 3:
            return found
        probes, saves = list(found), list(found.values())
        windows = list(map(_colour_window, probes, saves))
        size = [-(-side // 32) * 32 for side in largest([window.box[2:] for window in windows])]
        planes = cut(self.survey.chroma, windows, size).float()
        valid = inside(windows, size, planes.device).float()
        grids = chroma.find_chroma(planes, valid, saves, last_tables(probes, planes, -1))
        return found | {
            probe: grid.added_to(save, (at[0] + grid.lead[0], at[1] + grid.lead[1]))
            for probe, save, (_, at, _), grid in zip(probes, saves, windows, grids, strict=True)
            # The restorer can use no other layout, and a faint one is easily mistaken.
            if grid is not None and (save.kind == "recovered" or grid.subsampling == "4:2:0")
        }

    def _beneath_grids(self) -> Iterator[tuple[Probe, Finding]]:
        """Ask the estimator what came before each save whose indices are known."""
        probes = [
            p for p in self.on_grids if p.saves[-1].kind == "recovered" and min(p.box[2:]) >= 32
        ]
        verdicts = {}
        if probes:
            windows = luma_windows(self.survey, probes, [probe.origin for probe in probes], most=2)
            tables, count = last_tables(probes, windows.luma), windows.luma.shape[1]
            luma = requantized(windows.luma, tables).flatten(0, 1)[:, None]
            found = self.estimate(
                luma.to(self.like), tables.repeat_interleave(count, 0).to(self.like)
            )
            by_probe = DamageMap(*(each.unflatten(0, (-1, count)).flatten(1, 2) for each in found))
            share = F.avg_pool2d(windows.valid.to(self.like), CELL).flatten(1, 2)
            verdicts = dict(
                zip(probes, torch.stack(by_probe.pooled(share), 1).tolist(), strict=True)
            )
        for probe, unfitted in self.on_grids.items():
            odds, log_level = verdicts.get(probe, (-math.inf, 0.0))
            is_faint = probe.saves[-1].kind == "faint"
            odds, level = self._pooled(probe) if is_faint else (odds, math.exp(log_level))
            yield probe, Finding(probe.box, probe.saves, odds, level, unfitted)


def _colour_window(probe: Probe, save: Compression) -> Window:
    """The middle of a box, from a corner of the save's grid of luma."""
    top, left = (
        (middle := start + max(extent - chroma.SIDE, 0) // 2)
        + min((at - middle) % BLOCK, extent - 1)
        for start, extent, at in zip(probe.box[:2], probe.box[2:], save.offset, strict=True)
    )
    box = Box(top, left, chroma.SIDE, chroma.SIDE).overlap(probe.box)
    return Window(probe.number, (top, left), box or probe.box)


def _stated(picture: Picture) -> list[Compression | None]:
    if (jpeg := picture.jpeg) is None:
        return [None] * len(picture)
    saves: list[Compression | None] = []
    for steps in torch.stack(jpeg.tables, 1).flatten(2).tolist():
        tables, layout = tuple(map(as_table, steps)), subsampling_name(jpeg.sampling)
        saves.append(Compression((0, 0), tables, nearest_quality(tables[0])[0], layout, "file"))
    return saves
