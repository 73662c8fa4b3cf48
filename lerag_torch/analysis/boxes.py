"""From a map of evidence to the rectangles of pictures. It runs on the host, on small arrays."""

from collections.abc import Callable, Iterable, Iterator
from functools import reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..history.damage_map import CELL
from ..history.record import Box
from .survey import FULL_EDGE

Array = NDArray[Any]

SMALLEST_SIDE = 24
_SURE, _SEED, _FEWEST_SEEDS, _MOST_PARTS = 4.0, 1.0, 24, 96
# A side lies within this many pixels outside or inside of where the evidence ends.
_DOUBT, _BLEED = 10, 128
# A later save spreads a border over this many pixels.
_RINGING = 8
_LOSS, _DISTANCE = 0.02, 0.01
# By this share of its length, a picture's border has more edge than the lines outside it.
_NEAR_BORDER, _FAR_BORDER = 0.2, 0.35
_UNSURE, _CLEAN, _SURELY_CLEAN, _FLAT, _INKED = 1.5, -0.5, -2.5, 0.09, 0.12
_REPEATED = 0.15
_WIDEST_GUTTER, _GUTTER_EDGE = 48, 0.6


class Sheet(NamedTuple):
    """One image's evidence and edges.

    Attributes:
        odds: (H / 4, W / 4), the log odds that a cell belongs to a picture.
        rows, columns, clipped: from `Survey.edges`.
    """

    odds: Array
    rows: Array
    columns: Array
    clipped: Array

    def transposed(self) -> "Sheet":
        """With rows and columns swapped."""
        return Sheet(self.odds.T, self.columns, self.rows, self.clipped.T)

    def lines(self, box: Box) -> Array:
        """For every row of the image, how much of it is an edge across the box's columns."""
        return self.rows[:, cells_of(box)[1]].mean(1) / (CELL * FULL_EDGE)

    def is_blank(self, box: Box) -> bool:
        """Whether its luma is the same everywhere but in its outermost cells."""
        for sheet, seen in ((self, box), (self.transposed(), _turned(box))):
            steps = sheet.rows[seen.top + CELL : seen.bottom - CELL, cells_of(seen)[1]]
            if steps[:, 1:-1].any():
                return False
        return True

    def cuts(self, box: Box) -> list[bool]:
        """For each inner side, whether it cuts through unbroken detail: the picture goes on."""
        cuts = []
        for sheet, seen in ((self, box), (self.transposed(), _turned(box))):
            lines = sheet.lines(seen)
            for side in (seen.top, seen.bottom):
                if _RINGING <= side <= len(lines) - _RINGING:
                    near = lines[side - CELL : side + CELL]
                    has_border = near.max() > np.median(near) + _NEAR_BORDER
                    cuts.append(near.min() > 2 * _FLAT and not has_border)
        return cuts

    def repeats_lines(self, box: Box) -> bool:
        """Whether many rows and columns are copies of the one before, between ones that are not."""
        for sheet, seen in ((self, box), (self.transposed(), _turned(box))):
            lines = sheet.lines(seen)[seen.top : seen.bottom]
            if ((lines[1:] == 0) & (lines[:-1] > 0)).sum() < _REPEATED * len(lines):
                return False
        return True


def cells_of(box: Box) -> tuple[slice, slice]:
    """The rows and columns of the cells that mostly lie in a box; at least one."""
    rows, columns = (
        slice(
            first := min((s.start + 2) // CELL, (s.stop - 1) // CELL),
            max((s.stop + 1) // CELL, first + 1),
        )
        for s in box.spans
    )
    return rows, columns


def find_boxes(
    sheet: Sheet, limit: Box, stops_at_ink: bool, is_one: Callable[[Box], bool] | None = None
) -> list[Box]:
    """The pictures inside `limit`, which do not overlap.

    A side that shows no border moves outwards, since skies and backdrops hold no evidence. With
    `stops_at_ink`, it stays where it is if it would pass over clean text. A box is split at
    its gutters, unless it `is_one` picture.
    """
    boxes = _merged(_rough_boxes(sheet, limit))
    for _ in range(2):  # A border shows better once the sides next to it are right.
        boxes = _merged(_settled(sheet, box, limit, stops_at_ink) for box in boxes)
    parts = []
    for box in boxes:
        own = [box] if is_one and is_one(box) else _split_at_gutters(sheet, box)
        # Neighbours of different sizes have sides of their own.
        settled = [_settled(sheet, part, limit, stops_at_ink) for part in own if own[1:]]
        others = [other for other in boxes if other != box]
        are_apart = len(_merged([*settled, *others])) == len(own) + len(others)
        parts += settled if settled and are_apart else own
    return [part for part in parts if min(part[2:]) >= min(SMALLEST_SIDE, *limit[2:])]


def to_borders(sheet: Sheet, box: Box, limit: Box) -> Box:
    """One picture's box, with each side that lies on no border moved out to the next."""
    wider = _settled(sheet, _settled(sheet, box, limit, False), limit, False)
    return wider if wider.overlap(box) == box else box


def without(box: Box, holes: Iterable[Box]) -> list[Box]:
    """Rectangles that cover what is left, less any slivers."""
    parts = [box]
    for hole in holes:
        parts = [piece for part in parts for piece in _around(part, hole)]
    return parts


def _around(box: Box, hole: Box) -> list[Box]:
    if (shared := box.overlap(hole)) is None:
        return [box]

    def pieces(outer: Box, inner: Box) -> list[Box]:
        return [
            Box.between(outer.top, outer.left, inner.top, outer.right),
            Box.between(inner.bottom, outer.left, outer.bottom, outer.right),
            Box.between(inner.top, outer.left, inner.bottom, inner.left),
            Box.between(inner.top, inner.right, inner.bottom, outer.right),
        ]

    ways = [pieces(box, shared), [_turned(each) for each in pieces(_turned(box), _turned(shared))]]
    best = max(ways, key=lambda way: max(piece.area for piece in way))
    return [piece for piece in best if min(piece[2:]) >= SMALLEST_SIDE]


def _turned(box: Box) -> Box:
    return Box(box.left, box.top, box.width, box.height)


def _rough_boxes(sheet: Sheet, limit: Box) -> Iterator[Box]:
    from scipy import ndimage

    rows, columns = cells_of(limit)
    odds = sheet.odds[rows, columns].clip(-_SURE, _SURE)
    smooth = ndimage.uniform_filter(odds, 5)
    labels, count = ndimage.label(smooth > 0)
    seeds = np.bincount(labels[smooth > _SEED], minlength=count + 1)
    places = ndimage.find_objects(labels * (odds > 0), count)
    for label in np.argsort(-seeds)[:_MOST_PARTS]:
        if seeds[label] >= min(_FEWEST_SEEDS, odds.size / 4) and places[label - 1]:
            down, across = places[label - 1]
            sides = (down.start, across.start, down.stop, across.stop)
            box = Box.between(*(CELL * side for side in sides))
            if shared := box.moved(CELL * rows.start, CELL * columns.start).overlap(limit):
                yield shared


def _merged(boxes: Iterable[Box]) -> list[Box]:
    apart: list[Box] = []
    for box in boxes:
        while touching := [other for other in apart if other.overlap(box)]:
            apart = [other for other in apart if other not in touching]
            sides = np.array([(b.top, b.left, b.bottom, b.right) for b in (box, *touching)])
            box = Box.between(*sides[:, :2].min(0), *sides[:, 2:].max(0))
        apart.append(box)
    return apart


class _Lines(NamedTuple):
    """For each row across a box: the edge before it, its mean odds, and what it holds."""

    edges: Array
    odds: Array
    damage: Array
    ink: Array


def _settled(sheet: Sheet, box: Box, limit: Box, stops_at_ink: bool) -> Box:
    for _ in "yx":
        columns = cells_of(box)[1]
        odds = sheet.odds[:, columns].clip(-_SURE, _SURE)
        # The least of a cell's inner lines, which a lone border does not raise.
        down = reduce(np.minimum, (sheet.rows[n::CELL, columns] for n in range(1, CELL)))
        across = reduce(np.maximum, (sheet.columns[n::CELL][columns] for n in range(1, CELL))).T
        is_busy = np.maximum(down, across) > CELL  # Browsers dither gradients by a level.
        ink = ((odds < _SURELY_CLEAN) & is_busy).mean(1) > _INKED
        by_cell = (odds.mean(1), (odds * is_busy).mean(1).clip(min=0), ink & stops_at_ink)
        lines = _Lines(np.append(sheet.lines(box), 0), *(each.repeat(CELL) for each in by_cell))
        inward, last = min(_BLEED, box.height // 3), len(lines.odds)
        top = _side(lines, box.top, inward, limit.top)
        flipped = _Lines(*(each[::-1] for each in lines))
        bottom = last - _side(flipped, last - box.bottom, inward, last - limit.bottom)
        box = _turned(Box.between(top, box.left, bottom, box.right))
        sheet, limit = sheet.transposed(), _turned(limit)
    return box


def _side(lines: _Lines, rough: int, inward: int, limit: int) -> int:
    """Where a picture begins whose evidence begins at `rough`."""
    edges = np.where(np.arange(len(lines.edges)) > limit, lines.edges, 0)
    places = np.arange(limit + 4, rough + inward + 1)
    outside = np.maximum(edges[places - 2], edges[places - 3])
    # Of a border that lies between two pixels, the outer line.
    is_outer = edges[places - 1] < np.minimum(edges[places], outside + _NEAR_BORDER) + _FLAT
    contrast = (edges[places] - outside) * is_outer
    # The map bleeds over what is flat, so only the damaged detail that is left out counts.
    lost = np.append(0, (lines.damage * (np.arange(len(lines.damage)) >= rough)).cumsum())
    promise = contrast - _LOSS * lost[(places - _RINGING).clip(min=0)]
    promise -= _DISTANCE * (rough - places).clip(0, _DOUBT)
    is_near = places >= rough - _DOUBT
    is_clear = promise > np.where(is_near & (places > limit + _RINGING), _NEAR_BORDER, _FAR_BORDER)
    # The near ones by their promise, then the far ones by their distance.
    order = np.argsort(np.where(is_near, -promise, rough - places)[is_clear])
    borders = (at for at in places[is_clear][order] if _ends_picture(lines, at, limit))
    place = int(next(borders, limit))
    is_inked = lines.ink[place : max(rough - _DOUBT, 0)].any()
    return max(rough - CELL, limit) if is_inked else place


def _ends_picture(lines: _Lines, place: int, limit: int) -> bool:
    """Whether what comes first beyond an edge is nothing, another border, or something clean.

    Beyond a horizon, it is a faint step between the blocks of the sky.
    """
    end, needed = max(place - _RINGING, limit + 1), _CLEAN
    has_gap = lines.edges[max(end - CELL, limit + 1) : place - 1].min() < _FLAT
    if has_gap and lines.edges[place : place + 2].max() > _GUTTER_EDGE:
        marks = limit + 1 + np.flatnonzero(lines.edges[limit + 1 : end] > _FLAT)
        if not len(marks) or lines.edges[max(marks[-1] - _RINGING, 0) : end].max() > _GUTTER_EDGE:
            return True
        end, needed = marks[-1], _UNSURE
    return bool(lines.odds[max(end - 6 * CELL, limit) : end].mean() < needed)


def _split_at_gutters(sheet: Sheet, box: Box) -> list[Box]:
    """A gutter is a flat band right across a box, between two borders."""
    for is_turned, (view, seen) in enumerate([(sheet, box), (sheet.transposed(), _turned(box))]):
        lines = view.lines(seen)
        places = np.arange(seen.top + SMALLEST_SIDE, seen.bottom - SMALLEST_SIDE)
        borders = places[lines[places] > _GUTTER_EDGE]
        for end, start in pairwise(borders):
            if 3 <= start - end <= _WIDEST_GUTTER and lines[end + 1 : start].mean() < 2 * _FLAT:
                halves = (
                    Box.between(seen.top, seen.left, end, seen.right),
                    Box.between(start, seen.left, seen.bottom, seen.right),
                )
                turned = (_turned(half) if is_turned else half for half in halves)
                return [part for half in turned for part in _split_at_gutters(sheet, half)]
    return [box]
