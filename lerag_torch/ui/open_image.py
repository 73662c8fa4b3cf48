"""An image that the page has open: restored tile by tile, the part in view first."""

import io
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..history.record import Box, History
from ..history.words import upright_box
from ..jpeg.orientation import orient
from ..metadata.profiles import describes, is_xyb
from ..model.tiling import divided, restore_together
from ..output import saving
from ..output.formats import Encoding
from ..picture import Picture, to_unit_range
from ..pipeline.single import CPU, Examined, Pipeline, Settings, displayed, prepared
from ..support.cores import side_by_side
from ..support.images import to_8_bits, to_pillow
from ..support.tiles import Tile, joined, tile_side, tiles_of

# Small enough that two cores answer in about a second: by the decoder alone, and with more steps.
_CPU_TILE, _COSTLY_CPU_TILE = 384, 256


class Wish(NamedTuple):
    """The page's two sliders. A strength of None is automatic."""

    strength: float | None
    texture: float


class OpenImage:
    """It keeps the result of its latest wish alone, in 16 bits."""

    def __init__(self, picture: Picture, settings: Settings) -> None:
        self.picture, self.settings = picture, settings
        self._wish: Wish | None = None
        self.done: list[Tile] = []
        self.waiting: list[Tile] = []

    @cached_property
    def examined(self) -> Examined:
        """What was found in it."""
        return Pipeline(self.settings).examine(self.picture)

    @property
    def history(self) -> History:
        """The same."""
        assert self.examined.history is not None
        return self.examined.history

    def upright(self, box: Box) -> Box:
        """Where a stored box is shown."""
        return upright_box(box, self.picture.size, self.picture.metadata.orientation)

    def place_of(self, tile: Tile) -> Box:
        """Where a tile's own part is shown."""
        rows, columns = tile.kept_rows, tile.kept_columns
        return self.upright(Box.between(rows.start, columns.start, rows.stop, columns.stop))

    def before(self) -> bytes:
        """A PNG of the plain picture."""

        def plain(tile: Tile) -> Tensor:
            part = self.picture.part(tile.rows, tile.columns)
            return tile.kept(to_8_bits(displayed(part, part.pixels()[0], upright=False)))

        tiles = tiles_of(self.picture.size, tile_side(CPU), [(n, n) for n in self.picture.unit])
        return self._png(joined(tiles, side_by_side(plain, tiles)))

    def after(self, tile: Tile) -> bytes:
        """A PNG of a tile that is done."""
        alpha, spans = self.picture.alpha, tile[2:]
        part = Picture(
            alpha=None if alpha is None else alpha[..., *spans], metadata=self.picture.metadata
        )
        image = displayed(part, to_unit_range(self._result[:, *spans]), upright=False)
        return self._png(to_8_bits(image))

    def aim_at(self, wish: Wish) -> None:
        """Drop the work for any other wish."""
        if wish == self._wish:
            return
        pipeline = Pipeline(replace(self.settings, strength=wish.strength, texture=wish.texture))
        work, side = pipeline.work_on(self.examined), None
        if pipeline.device.type == "cpu":
            side = _COSTLY_CPU_TILE if work.plan.steps else _CPU_TILE
        self._work, self.waiting = divided(pipeline.models, work, side)
        self._wish, self._models, self.done = wish, pipeline.models, []
        shape = (self.picture.channels, *self.picture.size)
        self._result = torch.empty(shape, dtype=torch.uint16, device="cpu")

    @torch.no_grad()
    def advance(self, focus: tuple[float, float] = (0, 0)) -> None:
        """Restore the waiting tile that is nearest to `focus`, a row and column as shown."""

        def distance(tile: Tile) -> float:
            box = self.place_of(tile)
            return abs(
                complex(box.top + box.height / 2 - focus[0], box.left + box.width / 2 - focus[1])
            )

        tile = min(self.waiting, key=distance)
        image = tile.kept(restore_together(self._models, [self._work.within(tile)])[0])
        self._result[:, *tile[2:]] = (image.clamp(0, 1) * 65535).round().cpu()
        self.waiting.remove(tile)
        self.done.append(tile)

    def file(self, wish: Wish, encoding: Encoding) -> bytes:
        """The whole result, with its metadata. Only what is still waiting is computed."""
        self.aim_at(wish)
        while self.waiting:
            self.advance()
        output = prepared(self.examined, to_unit_range(self._result), encoding)
        saving.write(output, file := io.BytesIO(), overwrite=False)
        return file.getvalue()

    def _png(self, levels: Tensor) -> bytes:
        profile, file = self.picture.metadata.icc, io.BytesIO()
        colours = min(self.picture.channels, 3)
        is_true = profile and describes(profile, colours) and not is_xyb(profile)
        shown = to_pillow(orient(levels, self.picture.metadata.orientation))
        shown.save(file, "PNG", compress_level=0, icc_profile=profile if is_true else None)
        return file.getvalue()
