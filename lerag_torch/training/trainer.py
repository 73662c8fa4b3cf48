"""The training loop behind `lerag train`."""

import os
import random
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from itertools import chain
from pathlib import Path

import torch
import torch.distributed as dist
from pytorch_optimizer import SOAP
from torch import nn
from tqdm import tqdm

from ..compilation import compile_loop
from ..files import check_destination
from ..model import LERaG
from ..presets import PRESETS
from ..presets.storage import trained_loops
from ..presets.trained import ARCHITECTURES, TrainedLoop
from .checkpoint import load_checkpoint, save_checkpoint
from .crops import Crops, load_folder
from .objective import batch_loss, validation_gain

_WARMUP_STEPS = 60
_DECAY_SHARE = 0.7
_GRADIENT_CLIP = 0.3
_CHECKPOINT_SECONDS = 60


@dataclass(frozen=True)
class Recipe:
    """All that decides the result, beside the images. See `lerag train --help`."""

    part: str
    preset: str
    init: str | None
    luma: str | None
    without: str | None
    steps: int
    batch: int
    crop: int
    learning_rate: float
    seed: int


def train(
    folder: Path,
    output: Path,
    recipe: Recipe,
    *,
    device: torch.device,
    validation: Path | None,
    validate_every: int,
    compiled: bool,
    overwrite: bool,
    quiet: bool,
) -> None:
    """Train a model or one part of it, resuming from any checkpoint beside `output`.

    `output` holds the weights with the best validation score, or else the latest.
    """
    checkpoint_path = output.with_name(output.name + ".checkpoint")
    saved = load_checkpoint(checkpoint_path) if checkpoint_path.exists() and not overwrite else None
    check_destination(output, overwrite or saved is not None)
    crops = {
        part: Crops(images, recipe.seed) for part, images in _images(folder, recipe.part).items()
    }
    held_out = []
    if validation is not None:
        wanted = recipe.part if len(crops) > 1 else next(iter(crops))
        held_out = list(chain(*_images(validation, wanted).values()))
    run = asdict(recipe) | {"set of images": [sum(each.areas) for each in crops.values()]}
    if saved is not None:
        _check_same_run(checkpoint_path, saved["run"], run)

    with _process_group(device) as (rank, device):
        model = _initial_model(recipe).requires_grad_(False).to(device)
        trained = nn.ModuleList(getattr(model, part) for part in crops).requires_grad_(True)
        model.luma.checkpointing = model.chroma.checkpointing = False
        optimizer = SOAP(
            trained.parameters(),
            betas=(0.95, 0.99),
            weight_decay=0.0,
            precondition_frequency=40,
            max_precondition_dim=256,
        )
        first, best = 0, -float("inf")
        if saved is not None:
            model.load_state_dict(saved["model"])
            optimizer.load_state_dict(saved["optimizer"])
            first, best = saved["step"], saved["best"]
        if compiled:
            compile_loop(model.luma, any_size=False)
            compile_loop(model.chroma, any_size=False)

        def store(step: int) -> None:
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            progress = {"run": run, "step": step, "best": best}
            save_checkpoint(checkpoint_path, state | progress)

        output.parent.mkdir(parents=True, exist_ok=True)
        last_stored, smoothed = -float("inf"), None
        steps = range(first + 1, recipe.steps + 1)
        bar = tqdm(steps, initial=first, total=recipe.steps, disable=quiet or rank > 0 or None)
        for step in bar:
            # Seeding by step gives a resumed run the batches of an unbroken one.
            rng = random.Random(f"{recipe.seed} {rank} {step}")
            losses = [
                batch_loss(model, each, recipe.batch, recipe.crop, rng) for each in crops.values()
            ]
            loss = torch.stack(losses).mean()
            _descend(trained, optimizer, loss, _learning_rate(recipe, step))
            if rank > 0:
                continue
            smoothed = loss.item() if smoothed is None else 0.99 * smoothed + 0.01 * loss.item()
            bar.set_postfix_str(f"loss {smoothed:.4f}", refresh=False)
            is_milestone = step % validate_every == 0 or step == recipe.steps
            if is_milestone:
                with torch.compiler.set_stance("force_eager"):
                    score = validation_gain(model, held_out) if held_out else best
                if score >= best:
                    best = score
                    model.save_weights(output, overwrite=True)
                if not quiet:
                    gain = f", validation gain {score:.3f} dB" if held_out else ""
                    bar.write(f"step {step} of {recipe.steps}: loss {smoothed:.4f}{gain}")
            if is_milestone or time.monotonic() - last_stored > _CHECKPOINT_SECONDS:
                store(step)
                last_stored = time.monotonic()
        if rank == 0 and not output.exists():  # The checkpoint was of a finished run.
            model.save_weights(output)


def _initial_model(recipe: Recipe) -> LERaG:
    torch.manual_seed(recipe.seed)
    if recipe.init is not None:
        model = _load(recipe.init)
    else:
        changes = {"sparse": {"sparse": False}, "graph": {"graph_stages": 0}}
        change = changes.get(recipe.without or "", {})
        shapes = (replace(shape, **change) for shape in ARCHITECTURES[recipe.preset])  # type: ignore[arg-type]
        model = LERaG(*trained_loops(*shapes))
    if recipe.luma is not None:
        model.luma = _load(recipe.luma).luma
    return model


def _load(name: str) -> LERaG:
    model = LERaG.from_preset(name) if name in PRESETS else LERaG.from_weights(name)
    if not isinstance(model.luma, TrainedLoop):
        raise ValueError(f"{name}: only weights like those of balanced and fast can be trained")
    return model


def _images(folder: Path, part: str) -> dict[str, list[torch.Tensor]]:
    """The images for each part. Without colour images, "both" comes down to luma."""
    parts = ("luma", "chroma") if part == "both" else (part,)
    found = {each: images for each in parts if (images := load_folder(folder, each == "chroma"))}
    if not found:
        raise ValueError(f"{folder}: holds no colour images, which chroma training needs")
    return found


def _check_same_run(path: Path, saved: dict[str, object], run: dict[str, object]) -> None:
    # A run may be made longer or shorter; anything else would be another run.
    if changed := [name for name in run if name != "steps" and saved.get(name) != run[name]]:
        raise ValueError(
            f"{path}: comes from a run with a different {' and '.join(changed)}; "
            "choose another output, or start again with --force"
        )


def _learning_rate(recipe: Recipe, step: int) -> float:
    remaining = (recipe.steps - step + 1) / (recipe.steps * _DECAY_SHARE)
    return recipe.learning_rate * min(step / _WARMUP_STEPS, 1, remaining)


def _descend(trained: nn.Module, optimizer: SOAP, loss: torch.Tensor, learning_rate: float) -> None:
    loss.backward()
    parameters = list(trained.parameters())
    # A 4:4:4 batch leaves the upsampler without a gradient, but all ranks must send the same list.
    gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in parameters]
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    if dist.is_initialized():
        dist.all_reduce(flat)
        flat /= dist.get_world_size()
    norm = float(flat.norm())
    if not norm < float("inf"):
        raise ValueError("training diverged; start again with a lower --learning-rate")
    flat *= _GRADIENT_CLIP / max(norm, _GRADIENT_CLIP)
    for parameter, part in zip(parameters, flat.split([g.numel() for g in gradients]), strict=True):
        parameter.grad = part.view_as(parameter)
    optimizer.param_groups[0]["lr"] = learning_rate
    optimizer.step()
    optimizer.zero_grad()


@contextmanager
def _process_group(device: torch.device) -> Iterator[tuple[int, torch.device]]:
    """This process's rank and device, joining the others if torchrun started it."""
    if "LOCAL_RANK" not in os.environ:
        yield 0, device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        # Rank 0 must not write before the others have looked for a checkpoint.
        dist.barrier()
        yield dist.get_rank(), device
    finally:
        dist.destroy_process_group()
