"""The training loop behind `lerag train`."""

import time
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from pytorch_optimizer import SOAP
from torch import nn
from tqdm import tqdm

from ..model.presets.trained import TrainedLoop
from ..support.files import check_destination
from .averaging import RunningMean
from .checkpoint import load_checkpoint, optimizer_state, save_checkpoint
from .crops import Crops, load_parts
from .distributed import average_, process_count, process_group
from .lessons import Lessons
from .real_encoders import check_installed
from .recipe import Recipe
from .tasks import prepare

_GRADIENT_CLIP = 0.3
# Some layers join a trained loop from nothing, while the rate is meant to spare the rest.
_CONTEXT_RATE = 3
_BRANCH_OPTIONS = {"steps", "decay", "cool", "seed", "estimator", "batch", "crop"}
_CHECKPOINT_SECONDS = 120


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
    mixed: bool = False,
    log: Path | None = None,
) -> None:
    """Train a model or one part of it, resuming from any checkpoint beside `output`.

    `output` holds the weights with the best validation score, or else the latest. At a level
    rate, those are a running mean.
    """
    checkpoint_path = output.with_name(output.name + ".checkpoint")
    saved = load_checkpoint(checkpoint_path) if checkpoint_path.exists() and not overwrite else None
    check_destination(output, overwrite or saved is not None)
    if recipe.encoders:
        check_installed()
    images = load_parts(folder, recipe.parts)
    crops = {
        part: Crops(
            each,
            recipe.seed,
            recipe.graphics_share(part),
            recipe.texture_share,
            recipe.candidates,
            recipe.warped,
        )
        for part, each in images.items()
    }
    held_out = list(load_parts(validation, list(crops)).values()) if validation else []
    run = asdict(recipe) | {"set of images": [sum(each.areas) for each in crops.values()]}
    if saved is not None:
        _check_same_run(checkpoint_path, saved["run"], run, {"steps"})
    elif recipe.cool:
        saved = load_checkpoint(Path(recipe.cool)) | {"step": 0, "best": -float("inf")}
        _check_same_run(Path(recipe.cool), saved["run"], run, _BRANCH_OPTIONS)

    with process_group(device) as (rank, device):
        task, trained = prepare(recipe, crops, device, compiled, mixed)
        model = task.model
        if saved is not None:  # Before the optimizer sees it, since it may change its size.
            model.load_state_dict(dict(saved["model"]))
        optimizer = SOAP(
            _parameter_groups(trained, recipe),
            betas=(0.95, 0.99),
            weight_decay=0.0,
            precondition_frequency=40,
            max_precondition_dim=256,
        )
        if saved is not None:
            optimizer.load_state_dict(optimizer_state(saved, model, optimizer))
        progress: dict[str, Any] = {"step": 0, "best": -float("inf"), "seconds": 0.0, "mean": None}
        progress |= saved or {}
        first, best, started = progress["step"], progress["best"], time.process_time()
        mean = RunningMean(trained, not (recipe.decay or recipe.cool), progress["mean"])

        def seconds() -> float:
            return progress["seconds"] + (time.process_time() - started) * process_count()

        def store(step: int) -> None:
            state = {"model": model.state_dict(), "optimizer": optimizer.state_dict()}
            now = {
                "run": run,
                "step": step,
                "best": best,
                "seconds": seconds(),
                "mean": mean.values,
            }
            save_checkpoint(checkpoint_path, state | now)

        lessons = Lessons(task, crops.values(), recipe, rank)
        output.parent.mkdir(parents=True, exist_ok=True)
        last_stored, smoothed = -float("inf"), None
        steps = range(first + 1, recipe.steps + 1)
        bar = tqdm(steps, initial=first, total=recipe.steps, disable=quiet or rank > 0 or None)
        for step in bar:
            loss = lessons.loss(step)
            _descend(trained, optimizer, loss, recipe.rate_at(step))
            if rank > 0:
                continue
            mean.update(step)
            smoothed = loss.item() if smoothed is None else 0.99 * smoothed + 0.01 * loss.item()
            bar.set_postfix_str(f"loss {smoothed:.4f}", refresh=False)
            is_milestone = step % validate_every == 0 or step == recipe.steps
            if is_milestone:
                with torch.compiler.set_stance("force_eager"), mean.in_place():
                    score = fmean(map(task.score, held_out)) if held_out else best
                    if score >= best:
                        best = score
                        model.save_weights(output, overwrite=True)
                if log is not None:
                    _append(log, f"{step},{seconds() / 3600:.3f},{smoothed:.4f},{score:.4f}")
                if not quiet:
                    gain = f", validation {task.score_format.format(score)}" if held_out else ""
                    bar.write(f"step {step} of {recipe.steps}: loss {smoothed:.4f}{gain}")
            if is_milestone or time.monotonic() - last_stored > _CHECKPOINT_SECONDS:
                store(step)
                last_stored = time.monotonic()
        if rank == 0 and not output.exists():  # The checkpoint was of a finished run.
            with mean.in_place():
                model.save_weights(output)


def _append(log: Path, row: str) -> None:
    with log.open("a") as file:
        print("step,core_hours,loss,validation\n" * (file.tell() == 0) + row, file=file)


def _check_same_run(path: Path, saved: dict[str, Any], run: dict[str, Any], free: set[str]) -> None:
    # Older checkpoints lack the options that have defaults, and format 1 lacks the model.
    defaults = {each.name: each.default for each in fields(Recipe) if each.default is not MISSING}
    if saved.get("model") == "estimator" and "decay" not in saved:
        free = free | {"set of images"}  # Format 2 counted its gray images too.
    saved = {"model": "decoder"} | defaults | saved
    if changed := [name for name in run if name not in free and saved.get(name) != run[name]]:
        raise ValueError(
            f"{path}: comes from a run with a different {' and '.join(changed)}; "
            "choose another output, or start again with --force"
        )


def _parameter_groups(trained: nn.Module, recipe: Recipe) -> list[dict[str, list[nn.Parameter]]]:
    """Most parameters; then those of the layers that joined a trained loop."""
    late_stages = tuple(
        f"{name}.stages.{number}."
        for name, loop in trained.named_children()
        if isinstance(loop, TrainedLoop) and loop.architecture.context_stages is not None
        for number in range(loop.architecture.context_stages, len(loop.stages))
    )
    groups: dict[bool, list[nn.Parameter]] = {}
    for name, parameter in trained.named_parameters():
        is_new = ".context." in name or ".polish." in name or name.startswith(late_stages)
        groups.setdefault(bool(recipe.init) and is_new, []).append(parameter)
    return [{"params": groups[key]} for key in sorted(groups)]


def _descend(trained: nn.Module, optimizer: SOAP, loss: torch.Tensor, learning_rate: float) -> None:
    loss.backward()
    parameters = list(trained.parameters())
    # A 4:4:4 batch leaves the upsampler without a gradient, but all ranks must send the same list.
    gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in parameters]
    flat = torch.cat([gradient.flatten() for gradient in gradients])
    average_(flat)
    norm = float(flat.norm())
    if not norm < float("inf"):
        raise ValueError("training diverged; start again with a lower --learning-rate")
    flat *= _GRADIENT_CLIP / max(norm, _GRADIENT_CLIP)
    for parameter, part in zip(parameters, flat.split([g.numel() for g in gradients]), strict=True):
        parameter.grad = part.view_as(parameter)
    for group, factor in zip(optimizer.param_groups, (1, _CONTEXT_RATE), strict=False):
        group["lr"] = learning_rate * factor
    optimizer.step()
    optimizer.zero_grad()
