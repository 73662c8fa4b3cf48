"""From facts to a history, and from that to steps, with no model."""

import numpy as np

from lerag_torch.history.plan import Plan, ThroughBins, UnderLimits, WithGrain
from lerag_torch.history.record import Box, Compression, Finding, Findings, level_of
from lerag_torch.jpeg.tables import libjpeg_tables
from lerag_torch.planner import judge, plan

SIZE = (400, 600)
WHOLE, PART = Box(0, 0, *SIZE), Box(40, 56, 200, 300)


def save(quality, kind, offset=(0, 0), **facts):
    luma, chroma = (
        tuple(map(tuple, each)) for each in np.reshape(libjpeg_tables(quality), (2, 8, 8)).tolist()
    )
    return Compression(offset, (luma, chroma, chroma), quality, "4:2:0", kind, **facts)


def history_of(*parts, last=None, loss=None):
    return judge(Findings(SIZE, 3, loss, last, parts))


def steps(history, strength=None, texture=0):
    return [(type(step), step.box) for _, step in plan(history, SIZE, 3, strength, texture).steps]


def test_a_lossless_image_needs_more_proof_of_damage():
    doubtful = Finding(WHOLE, (), log_odds=1.0, level=1.0)
    assert history_of(doubtful).regions == () and steps(history_of(doubtful), texture=50) == []
    assert steps(history_of(doubtful, loss=0.0)) == [(UnderLimits, WHOLE)]
    assert history_of(doubtful._replace(box=Box(0, 0, 50, 50)), loss=0.0).route == "clean"


def test_a_piece_of_a_clean_picture_is_clean_unless_it_has_a_grid():
    piece = Finding(PART, (), log_odds=9.0, level=1.0, odds_of_whole=-3.0)
    changes = {}, {"odds_of_whole": 9.0}, {"saves": (save(60, "recovered", (3, 5)),)}
    routes = [history_of(piece._replace(**each)).route for each in changes]
    assert routes == ["clean", "grid-free", "grid-free"]


def test_the_chroma_of_a_web_file_is_restored_on_its_own_grid_before_an_earlier_one():
    part = Finding(PART, (save(30, "faint", (3, 5)),), log_odds=5.0, level=1.0)
    first, second = plan(history_of(part, loss=0.0), SIZE, 3, None, 0).steps
    assert first[0] < second[0] and second[1].faint == part.saves[0]
    assert (first[1].box, first[1].chroma_only, first[1].faint) == (PART, True, None)
    assert len(steps(history_of(part))) == 1
    assert len(steps(history_of(part._replace(saves=()), loss=0.0))) == 1


def test_mild_damage_under_a_save_needs_more_proof_than_strong():
    last = save(85, "file")
    parts = [Finding(WHOLE, (last,), *facts) for facts in ((1.0, 0.6), (3.0, 0.6), (1.0, 1.2))]
    routes = [history_of(part, last=last, loss=0.0).route for part in parts]
    assert routes == ["once", "grid-free", "grid-free"]


def test_strength_fades_a_file_in_and_then_goes_beyond_it():
    history = history_of(last=save(20, "file"))
    assert plan(history, SIZE, 3, 0, 0) == Plan()
    weak, strong = (plan(history, SIZE, 3, strength, 0) for strength in (10, 60))
    assert (weak.decodes_file, weak.steps, weak.share) == (True, (), 10 / history.strength)
    ((_, beyond),) = strong.steps
    assert strong.share == 1 and beyond.level == level_of(60) - level_of(history.strength)


def test_each_region_gets_its_own_steps_and_the_largest_speaks_for_all():
    small = Finding(Box(250, 0, 150, 200), (), log_odds=5.0, level=2.0)
    history = history_of(small, Finding(PART, (save(30, "recovered", (8, 8), _is_exact=True),)))
    assert [each.route for each in history.regions] == [
        "once",
        "grid-free",
    ] and history.route == "once"
    assert steps(history) == [(ThroughBins, PART), (UnderLimits, small.box)]
    assert steps(history, texture=30)[2:] == [(WithGrain, PART), (WithGrain, small.box)]
    (_, seen), *others = plan(history, SIZE, 3, None, 0).within(Box(96, 320, 128, 128)).steps
    assert (seen.box, seen.save.offset, others) == (Box(0, 0, 128, 36), (-88, -312), [])
