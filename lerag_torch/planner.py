"""The only policy: from facts to a history, and from a history and a strength to a plan.

Both functions are pure, and need no model.
"""

import math
from collections.abc import Iterator

from .history.plan import Plan, Step, ThroughBins, ThroughBoth, UnderLimits, WithGrain
from .history.record import (
    Box,
    Compression,
    Finding,
    Findings,
    History,
    Region,
    Route,
    level_factor,
    level_of,
    level_with_loss,
    strength_of,
)
from .jpeg.tables import damage_level, libjpeg_tables

# Above these log odds, a picture counts as damaged. A mistake costs a lossy file little, but a
# lossless one had no damage, and scans can ring too.
DAMAGED_ODDS, DAMAGED_ODDS_IF_LOSSY = 2.0, 0.25
# The estimator needs this many pixels a side to be believed.
_SMALLEST_JUDGED = 48
# Its odds are a mean over cells. Under this many pixels a side, their spread calls for more.
_SURE_SIDE, _DOUBT = 192, 3.0
# A smaller part without a grid was picked out for its odds, which flatters them.
_NEARLY_WHOLE, PART_ODDS = 0.85, 4.2
# Smooth stretches of clean photos pass for mild damage, above all in such a part or under a save.
_MILD_DOUBT = 5.0
# From this share on, the blocks that fit no grid are worth a pass of the grid-free restorer.
_WORTH_A_PASS = 0.02
# The map shows a faint save only under one whose level is at most this share of its own.
_MAPPED_UNDER = 0.45
# With this many times the damage that a faint save explains, earlier ones outweigh its grid.
_OUTWEIGHED = 2.5
# Of a usual WebP or AVIF save. Anything from 0.1 to 0.5 does about as well.
_WEB_LEVEL = 0.3
# Up to these doubts about luma and chroma, the solver does better than the grid-free restorer.
_MOST_DOUBTS = (0.24, 0.45)
_LAST_SAVE, _BINS, _GRID, _LIMITS, _GRAIN = range(5)


def judge(findings: Findings) -> History:
    """Choose each region's route and strength."""
    regions = [region for part in findings.parts if (region := _region(part, findings))]
    if not regions and (last := findings.last_save):
        regions = [_on_grids(Finding(Box(0, 0, *findings.size), (last,)), findings)]
    if not regions:
        return History("clean", (), 0, (), findings.size)
    regions.sort(key=lambda region: -region.box.area)
    first = regions[0]
    facts = (
        findings.size,
        findings.last_save,
        findings.loss is not None and not findings.last_save,
    )
    return History(first.route, first.compressions, first.strength, tuple(regions), *facts)


def _region(part: Finding, findings: Findings) -> Region | None:
    """None if nothing happened to it that did not happen to the whole image."""
    has_grid, needed = len(part.saves) > bool(findings.last_save), DAMAGED_ODDS
    doubt = _MILD_DOUBT * max(1 - part.level, 0)
    if not (has_grid or part.box.area > _NEARLY_WHOLE * math.prod(findings.size)):
        needed = PART_ODDS + doubt
    elif part.saves:
        needed = DAMAGED_ODDS_IF_LOSSY + doubt
    elif findings.loss is not None:
        needed = DAMAGED_ODDS_IF_LOSSY
    needed += _DOUBT * max(_SURE_SIDE / math.sqrt(part.box.area) - 1, 0)
    is_judged = part.box.area >= _SMALLEST_JUDGED**2 and min(part.box[2:]) >= 16
    # A picture has one history, so a piece of it without a grid is no likelier damaged than all.
    log_odds = part.log_odds if has_grid else min(part.log_odds, part.odds_of_whole)
    is_damaged = is_judged and log_odds > needed
    if is_damaged and has_grid and (save := part.saves[-1]).kind == "faint":
        is_damaged = part.level > _OUTWEIGHED * _level_after(save, _scale(part))
        part = part._replace(saves=part.saves[:-1]) if is_damaged else part
    if is_damaged:
        # Beneath a save whose indices are known, nothing is left of a later one.
        stated = 0 if part.saves else findings.loss or 0
        strength = strength_of(level_with_loss(part.level, stated))
        return Region(part.box, "grid-free", part.saves, _scale(part), strength, part.unfitted)
    return _on_grids(part, findings) if has_grid else None


def _on_grids(part: Finding, findings: Findings) -> Region:
    save, box = part.saves[-1], part.box
    # Saved once, and then at most set into a page.
    is_in_place = not any((at - start) % 8 for at, start in zip(save.offset, box, strict=False))
    is_as_saved = save.kind == "file" or (save._is_exact and is_in_place)
    route: Route = "once" if len(part.saves) == 1 and is_as_saved else "earlier grid"
    return Region(box, route, part.saves, _scale(part), strength_of(_level(save)), part.unfitted)


def _scale(part: Finding) -> float | None:
    resize = part.saves[-1]._resize if part.saves else None
    return resize and round(sum(resize.scales) / 2, 3)


def _level(save: Compression) -> float:
    return damage_level(save.tables[0])


def _level_after(save: Compression, scale: float | None) -> float:
    return _level(save) * level_factor(scale or 1)


def plan(
    history: History, size: tuple[int, int], channels: int, strength: float | None, texture: float
) -> Plan:
    """The steps for an image of this size, with this many colour channels."""
    smooth = _smoothing(history, strength, size, channels)
    if not (texture and smooth.steps):
        return smooth._replace(texture=texture)
    grains = ((_GRAIN, _grain(region, texture)) for region in history.regions)
    return smooth._replace(steps=(*smooth.steps, *grains))


def _grain(region: Region, texture: float) -> WithGrain:
    save = region.compressions[-1] if region.route != "grid-free" else None
    if save is not None and save._resize is None:
        return WithGrain(region.box, texture, save.tables[0], save.offset)
    steps = (
        (libjpeg_tables(50).reshape(2, 8, 8)[0] * level_of(region.strength)).round().clip(1, 255)
    )
    return WithGrain(region.box, texture, tuple(map(tuple, steps.tolist())), (0, 0))


def _smoothing(
    history: History, strength: float | None, size: tuple[int, int], channels: int
) -> Plan:
    """Below the strength of the saves that are decoded, the result fades towards the plain picture.
    Above it, the grid-free restorer removes more. Regions keep their proportions.
    """
    if history._size not in (None, size):
        raise ValueError(f"the history is of an image of size {history._size}, not {size}")
    strength = history.strength if strength is None else strength
    whole, last = Box(0, 0, *size), history._last_save
    if strength == 0:
        return Plan()
    if not history.regions:
        return Plan(steps=((_LIMITS, UnderLimits(whole, level_of(strength))),))
    steps = [
        step
        for region in history.regions
        for step in _steps(region, region.strength * strength / history.strength, history, channels)
    ]
    is_spared = history.regions[0].box == whole and _needs_no_last(
        history.regions[0], last, channels
    )
    if last is not None and last.kind != "file" and not is_spared:
        steps.insert(0, (_LAST_SAVE, ThroughBins(whole, last)))
    whole_from = history.strength
    if history.route == "grid-free":
        known = (strength_of(_level(save)) for save in history.compressions)
        whole_from = min(max(known, default=0), whole_from)
    decodes_file = last is not None and last.kind == "file" and not is_spared
    return Plan(decodes_file, tuple(steps), min(strength / max(whole_from, 1e-9), 1), last)


def _needs_no_last(region: Region, last: Compression | None, channels: int) -> bool:
    """Whether decoding the last save would add next to nothing to a region."""
    if not (saves := region.compressions[bool(last) :]):
        return False
    if _is_solved(saves[-1]) and not _leaves_rest(region, channels):
        return True
    # Above a recovered save, the last is much finer, and three passes take long.
    return region.route == "grid-free" and saves[-1].kind == "recovered"


def _is_solved(save: Compression) -> bool:
    pairs = zip(save._doubts, _MOST_DOUBTS, strict=False)
    return bool(save._doubts) and all(doubt < most for doubt, most in pairs)


def _leaves_rest(region: Region, channels: int) -> bool:
    """Whether its earliest bins miss some blocks, or chroma, which a later save may resample."""
    return len(region.compressions[-1].tables) < channels or region._unfitted >= _WORTH_A_PASS


def _steps(
    region: Region, strength: float, history: History, channels: int
) -> Iterator[tuple[int, Step]]:
    last = history._last_save
    box, own = region.box, region.compressions[bool(last) :]
    level, found_level = level_of(min(strength, 100)), level_of(region.strength)
    if region.route != "grid-free":
        level -= found_level
    if not own:
        if level > 0:
            where = "damaged" if region.route == "grid-free" else "all"
            step = UnderLimits(box, level, last, where, found_level)  # type: ignore[arg-type]
            yield _LIMITS, step._replace(is_web=history._is_web)
        return
    if history._is_web and channels == 3:
        # Its subsampling can be undone on its own grid alone, as a last JPEG's is by decoding.
        yield _LAST_SAVE, UnderLimits(box, _WEB_LEVEL, chroma_only=True, is_web=True)
    save, later = own[-1], region.compressions[-2] if len(region.compressions) > 1 else None
    if _is_solved(save):
        assert last is not None
        yield _BINS, ThroughBoth(box, save, last)
    elif save.kind == "faint":
        if len(own) > 1:
            yield _BINS, ThroughBins(box, own[0])
        yield _GRID, _on_faint_grid(region, later)._replace(is_web=history._is_web)
        if level > 0:
            yield _LIMITS, UnderLimits(box, level)
        return
    else:
        # On the same grid, the later save's bin centres lie nearest to this one's values.
        is_aligned = later is not None and save._resize is None and save.shares_grid(later)
        yield _BINS, ThroughBins(box, save, from_plain=is_aligned)
    if _leaves_rest(region, channels) and region.route != "grid-free":
        rest, has_gaps = _level_after(save, region.scale), region._unfitted >= _WORTH_A_PASS
        yield _GRID, UnderLimits(box, rest, last, "unfitted", rest, chroma_only=not has_gaps)
    if level > 0:
        undone = None if save._resize else save
        yield _LIMITS, UnderLimits(box, level, undone, "fitted" if save._is_exact else "all")


def _on_faint_grid(region: Region, later: Compression | None) -> UnderLimits:
    save = region.compressions[-1]
    step = UnderLimits(region.box, _level(save), later, faint=save)
    if later and not save._resize and _level(later) > _MAPPED_UNDER * _level(save):
        return step
    return step._replace(where="damaged", mapped_level=_level_after(save, region.scale))
