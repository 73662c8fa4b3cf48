import random
from collections import defaultdict

import pytest
import torch
from samples import photo, scene, tensor

import lerag_torch as lerag
from lerag_torch.jpeg.dct import block_dct
from lerag_torch.model.views import FLIPS
from lerag_torch.support.images import from_pillow
from lerag_torch.training.crops import Crops
from lerag_torch.training.decoder_task import DecoderTask
from lerag_torch.training.grid_free_task import GridFreeTask, _flipped
from lerag_torch.training.lessons import Lessons
from lerag_torch.training.recipe import Recipe
from lerag_torch.training.retouching import retouched, thumbnail
from lerag_torch.training.saves import _bayer_thresholds


class Recorder:
    def __init__(self):
        self.made, self.uses = 0, []

    def lesson(self, crops, count, side, rng):
        self.made, batch = self.made + 1, rng.random()
        return lambda axes: self.uses.append((batch, axes)) or torch.zeros(())


def recorded(reuse, steps):
    recipe = Recipe("decoder", "luma", "fast", *[None] * 4, 1000, 2, 16, 0.001, 0, reuse=reuse)
    lessons = Lessons(task := Recorder(), [None], recipe, 0)
    for step in steps:
        lessons.loss(step)
    return task, lessons


@pytest.mark.parametrize("reuse", [1, 2, 4])
def test_each_batch_is_made_once_and_seen_in_different_mirrors(reuse):
    task, lessons = recorded(reuse, range(1, 321))
    mirrors = defaultdict(list)
    for batch, axes in task.uses:
        mirrors[batch].append(axes)
    assert task.made == len(mirrors) == 320 // reuse
    assert all(each == [view.axes for view in FLIPS[:reuse]] for each in mirrors.values())
    assert not lessons.kept


def test_a_run_that_resumes_among_reused_batches_meets_the_same_ones():
    whole, resumed = (recorded(4, range(first, 201))[0].uses for first in (1, 96))
    assert resumed == whole[95:]


def crops():
    return Crops([(tensor(photo(200, 200)) * 255).byte()], 0, 0)


def test_a_mirrored_lesson_is_new_to_a_decoder_but_no_harder():
    lesson = DecoderTask(lerag.LERaG.from_preset("fast"), joint=True).lesson(
        crops(), 4, 32, random.Random(0)
    )
    losses = [lesson(view.axes).item() for view in FLIPS]
    assert len(set(losses)) == 4 and max(losses) < 1.05 * min(losses)


@pytest.mark.parametrize(("side", "is_flipped"), [(32, True), (24, False)])
def test_mirrors_keep_the_grid_and_spare_webp(side, is_flipped):
    restorer = lerag.Restorer.from_preset("fast")
    task = GridFreeTask(restorer.grid_free, restorer.decoder, joint=True)
    rows = task._rows(crops(), 16, side, True, random.Random(0), None)
    assert {bool(damage.is_web) for *_, damage in rows} == {False, True}
    for row in rows:
        old, new = row[0], _flipped(row, (2, 3))[0]
        assert torch.equal(new, old.flip(2, 3) if is_flipped and not row[2].is_web else old)
        sizes = (block_dct(each).abs().sum((2, 3)) for each in (old, new))
        torch.testing.assert_close(*sizes, atol=1e-4, rtol=1e-4)


def test_ordered_dither_has_bayers_matrix():
    pattern = _bayer_thresholds((8, 8)) * 64
    assert sorted(pattern.flat) == list(range(64))
    assert (pattern[:4, :4] // 4).tolist() == [
        [0, 8, 2, 10],
        [12, 4, 14, 6],
        [3, 11, 1, 9],
        [15, 7, 13, 5],
    ]


@pytest.mark.parametrize("seed", range(12))
def test_a_retouched_picture_keeps_its_size_and_follows_its_seed(seed):
    image = scene().crop((0, 0, 64, 64))
    crops = Crops([from_pillow(scene())], 0)
    for make in (lambda rng: retouched(image, rng), lambda rng: thumbnail(crops, 64, rng)):
        one, again = (make(random.Random(seed)) for _ in range(2))
        assert (one.mode, one.size) == ("RGB", (64, 64))
        assert one == again != image
