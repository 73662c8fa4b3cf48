"""`lerag train` and `lerag train-dictionary`."""

import argparse
from dataclasses import fields
from pathlib import Path

from ..model.presets.architecture import ARCHITECTURES
from .common import Commands, add_runtime_options, complain, positive, start_torch

_MODELS = "a trained decoder (default), paper's atoms and factors, or one of the other parts"
_PARTS = "both (default) gives each part crops of its own; joint shares them, and is faster"
_DECAY = "the last share of the steps, over which the rate falls; 0 keeps it level; default: 0.7"
_COOL = "branch from this checkpoint of a level run, and let the rate fall over --steps"
_ENCODERS = "of crops that come from mozjpeg, jpegli and ffmpeg; needs the extra `train`"
_CANDIDATES = "draw each photo crop from N, in proportion to their detail; default: %(default)s"
_WARPED = "of photo crops that are turned, shrunk and toned, so that a long run meets new ones"
_REUSE = "learn from each batch N times, mirrored; pays with --teacher; default: %(default)s"
_ALL_VIEWS = "train the mean of the views that a decoder like best averages, and not one alone"
# Options that suit only some models: the default, and those models.
_LIMITED_OPTIONS = {
    "without": (None, ["decoder"]),
    "encoders": (0.0, ["decoder"]),
    "all_views": (False, ["decoder"]),
    "teacher": (None, ["decoder", "paper", "grid-free"]),
    "reshape": (None, ["decoder", "grid-free"]),
    "reuse": (1, ["decoder", "grid-free"]),
}
# Released commands may give these to other models too, so there they only draw a warning.
_IGNORED_OPTIONS = {
    "luma": ["decoder", "grid-free"],
    "stages": ["decoder", "grid-free"],
    "estimator": ["grid-free"],
}


def add_commands(commands: Commands) -> None:
    """Register both commands."""
    parser = _training_parser(commands, "train", "weights", "train or fine-tune a model")
    add = parser.add_argument
    add(
        "--model",
        choices=("decoder", "paper", "grid-free", "estimator", "locator", "solver", "texture"),
        default="decoder",
        help=_MODELS,
    )
    add("--part", choices=("both", "joint", "luma", "chroma"), default="both", help=_PARTS)
    start = parser.add_mutually_exclusive_group()
    start.add_argument(
        "--preset", choices=ARCHITECTURES, default="balanced", help="size of a new model"
    )
    start.add_argument("--init", metavar="WEIGHTS", help="fine-tune a weights file or a preset")
    add("--reshape", choices=ARCHITECTURES, help="with --init: give it this preset's layers")
    add("--encoders", type=float, default=0.0, metavar="SHARE", help=_ENCODERS)
    add("--teacher", metavar="WEIGHTS", help="also imitate this decoder, a file or a preset")
    add("--estimator", metavar="WEIGHTS", help="a grid-free restorer learns from its map and level")
    add("--luma", metavar="WEIGHTS", help="take the luma stages from this file or preset")
    add("--without", choices=("sparse", "graph"), help="leave out a step, for an ablation")
    add("--stages", type=positive, help="of each part being trained; --init can gain some")
    add("--steps", type=positive, default=20000, help="default: %(default)s")
    add("--batch", type=positive, default=12, help="crops a step and process; default: %(default)s")
    add("--crop", type=positive, default=64, help="side of a crop; default: %(default)s")
    add("--candidates", type=positive, default=1, metavar="N", help=_CANDIDATES)
    add("--warped", type=float, default=0.0, metavar="SHARE", help=_WARPED)
    add("--reuse", type=positive, default=1, metavar="N", help=_REUSE)
    add("--all-views", action="store_true", help=_ALL_VIEWS)
    add("--learning-rate", type=float, help="default: 0.002, or 0.0003 with --init")
    add("--decay", type=float, default=0.7, metavar="SHARE", help=_DECAY)
    add("--cool", metavar="CHECKPOINT", help=_COOL)
    add("--validation", type=Path, metavar="FOLDER", help="keep the weights that do best on these")
    add("--validate-every", type=positive, default=1000, metavar="STEPS", help="default: 1000")
    add("--compile", action="store_true", help="use torch.compile")
    add("--bfloat16", action="store_true", help="faster, on a device that has it")
    add("--log", type=Path, metavar="CSV", help="add a row to this file at each validation")
    parser.set_defaults(run=_train)

    parser = _training_parser(
        commands, "train-dictionary", "dictionary", "learn a K-SVD dictionary for the paper preset"
    )
    add = parser.add_argument
    add("--atoms", type=positive, default=400, help="default: %(default)s")
    add("--patches", type=positive, default=120000, help="default: %(default)s")
    add("--sparsity", type=positive, default=2, help="atoms a patch; default: %(default)s")
    add("--iterations", type=positive, default=25, help="default: %(default)s")
    parser.set_defaults(run=_train_dictionary)


def _training_parser(
    commands: Commands, name: str, product: str, summary: str
) -> argparse.ArgumentParser:
    parser = commands.add_parser(name, help=summary, description=summary)
    parser.add_argument("folder", type=Path, help="lossless images, searched recursively")
    parser.add_argument(
        "-o", "--output", type=Path, default=f"{product}.safetensors", help="default: %(default)s"
    )
    parser.add_argument("--seed", type=int, default=0, help="default: %(default)s")
    add_runtime_options(parser)
    return parser


def _check_training_options(options: argparse.Namespace) -> None:
    if options.init and options.without:
        raise ValueError("--without builds a new model, so it cannot go with --init")
    for name, (default, models) in _LIMITED_OPTIONS.items():
        if getattr(options, name) != default and options.model not in models:
            raise ValueError(f"--{name.replace('_', '-')} needs --model {' or '.join(models)}")
    for name, models in _IGNORED_OPTIONS.items():
        if getattr(options, name) and options.model not in models:
            complain(f"warning: --{name} has no effect without --model {' or '.join(models)}")
    if options.reshape and not options.init:
        raise ValueError("--reshape needs --init; --preset sets the size of a new model")
    for name in ("encoders", "warped", "decay"):
        if not 0 <= getattr(options, name) <= 1:
            raise ValueError(f"--{name} must be from 0 to 1, not {getattr(options, name)}")
    if not 0 < options.learning_rate < 1:
        raise ValueError(f"--learning-rate must be between 0 and 1, not {options.learning_rate}")


def _train(options: argparse.Namespace) -> int:
    if options.learning_rate is None:
        options.learning_rate = 3e-4 if options.init else 2e-3
    _check_training_options(options)
    device = start_torch(options)
    import torch

    from ..training.recipe import Recipe
    from ..training.trainer import train

    # Saturated gates produce denormal gradients, which slow a CPU several times over.
    torch.set_flush_denormal(True)
    try:
        train(
            options.folder,
            options.output,
            Recipe(**{field.name: getattr(options, field.name) for field in fields(Recipe)}),
            device=device,
            validation=options.validation,
            validate_every=options.validate_every,
            compiled=options.compile,
            mixed=options.bfloat16,
            log=options.log,
            overwrite=options.force,
            quiet=options.quiet,
        )
    finally:
        torch.set_flush_denormal(False)
    return 0


def _train_dictionary(options: argparse.Namespace) -> int:
    device = start_torch(options)
    from ..training.dictionary import train_dictionary

    train_dictionary(
        options.folder,
        options.output,
        atoms=options.atoms,
        patches=options.patches,
        sparsity=options.sparsity,
        iterations=options.iterations,
        seed=options.seed,
        device=device,
        overwrite=options.force,
        quiet=options.quiet,
    )
    return 0
