"""The routes of `restore`: which bins or limits the loop is given. All are differentiable."""

from typing import NamedTuple

from torch import Tensor

from ..history.record import Compression, History, level_of, strength_of
from ..jpeg.dct import BLOCK
from ..jpeg.sampling import repeat_edges
from ..jpeg.tables import damage_level
from ..reading.picture import Stored, plain
from .components import Rates, restore_components, to_image
from .decoder import LERaG
from .earlier_bins import Corner, Undone, lead_of, through_bins
from .grid_free import Damage, GridFree


class Restorers(NamedTuple):
    """The two models that the routes are made of."""

    decoder: LERaG
    grid_free: GridFree


def restore_part(
    models: Restorers,
    stored: Stored,
    history: History,
    strength: float | None = None,
    corner: Corner = (0, 0),
    rates: Rates | None = None,
) -> Tensor:
    """Restore a picture, or its part that begins at `corner`: (1, C, H, W) in [0, 1].

    Below the strength of the saves that are decoded, the result fades towards the plain picture.
    Above it, the grid-free restorer removes more.
    """
    original = plain(stored)
    strength = history.strength if strength is None else strength
    if strength == 0:
        return original
    original = original.to(models.decoder.luma.dtype)
    done = _undo_saves(models, stored, original, history, corner, rates)
    level, whole_from = level_of(strength), history.strength
    if history.route == "grid-free":
        known = (strength_of(damage_level(save.tables[0])) for save in history.compressions)
        whole_from = min(max(known, default=0), whole_from)
    else:
        level -= level_of(history.strength)
    image = _under_limits(models.grid_free, done, level, corner) if level > 0 else done.image
    return original.lerp(image, strength / whole_from) if strength < whole_from else image


def _undo_saves(
    models: Restorers,
    stored: Stored,
    original: Tensor,
    history: History,
    corner: Corner,
    rates: Rates | None,
) -> Undone:
    """Decode each save whose grid is known."""
    done, saves = Undone(original, original, None), history.compressions
    is_recovered = bool(saves) and saves[-1].kind == "recovered"
    # Above a recovered save, the last is much finer. It adds little, and three passes take long.
    if not isinstance(stored, Tensor) and not (is_recovered and history.route == "grid-free"):
        decoded = to_image(stored, restore_components(models.decoder, stored, rates))
        done = Undone(decoded, original, saves[0])
    for save in saves[-1:] if is_recovered else saves:
        level, later = damage_level(save.tables[0]), done
        if save.kind == "faint":
            image = _under_limits(models.grid_free, done, level, corner, faint=save)
            done = Undone(image, image, None)
        elif save.kind == "recovered":
            done = through_bins(models.decoder, stored, done, save, corner)
            if len(save.tables) < original.shape[1] and history.route != "grid-free":
                # Its chroma shows no grid, since the later save resampled it.
                luma_done = later._replace(image=done.image)
                image = _under_limits(models.grid_free, luma_done, level, corner, chroma_only=True)
                done = Undone(image, image, None)
    return done


def _under_limits(
    model: GridFree,
    done: Undone,
    level: float,
    corner: Corner,
    *,
    faint: Compression | None = None,
    chroma_only: bool = False,
) -> Tensor:
    """The grid-free restorer, on the grid of a faint save, or else of the one just undone."""
    images, before = done.image, done.before
    if is_cmyk := images.shape[1] == 4:
        images, before = images.transpose(0, 1), before.transpose(0, 1)
    steps, last_steps, aligned = Damage.of_level(images.new_full((len(images),), level))
    if done.save is not None:
        tables = done.save.tables
        last_steps += images.new_tensor((tables[0], tables[-1])).flatten(1)
    if faint is not None:
        steps[:, 0], aligned = images.new_tensor(faint.tables[0]).flatten(), aligned + 1
    grid = faint or done.save
    top, left = lead_of(grid.offset, corner, (2 * BLOCK, 2 * BLOCK)) if grid else (0, 0)
    images, before = (repeat_edges(each, (left, 0, top, 0)) for each in (images, before))
    restored = model(images, before, Damage(steps, last_steps, aligned), chroma_only)[
        ..., top:, left:
    ]
    return restored.transpose(0, 1) if is_cmyk else restored
