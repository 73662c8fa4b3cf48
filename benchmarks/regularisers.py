"""The four graph regularisers after one iteration at QF 5, each with its own tuned lambda_2."""

from pathlib import Path

import torch
from matplotlib.figure import Figure
from study import paper_variant, parser_for, plot_lines, published, report, save_figure
from torchvision.transforms.v2.functional import center_crop
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation import evaluate, means
from lerag_torch.images import find_images, load_image, to_8_bits
from lerag_torch.metrics import psnr
from lerag_torch.priors.graph import REGULARISERS

QUALITY = 5


@torch.no_grad()
def main() -> None:
    parser = parser_for(__doc__, "the images to report on")
    parser.add_argument("validation", type=Path, help="the images that choose lambda_2")
    parser.add_argument(
        "--lambdas", type=float, nargs="+", default=[0.01, 0.05, 0.2, 0.8, 3.2, 12.8]
    )
    parser.add_argument("--crop", type=int, default=80, help="side of the validation centres")
    options = parser.parse_args()
    held_out = [load_image(path, gray=True) for path in find_images(options.validation)]
    crops = torch.stack([center_crop(image, options.crop) for image in held_out])
    jpeg = lerag.compress(crops / 255, QUALITY).to(options.device)

    sweep, chosen = [], {"no graph": paper_variant(options.device, iterations=1, graph=False)}
    for name in tqdm(REGULARISERS, leave=False, disable=None):
        scores = {}
        # A large lambda_2 needs more steps than the preset takes.
        settings = {"iterations": 1, "regulariser": name, "qp_steps": 12}
        for value in options.lambdas:
            model = lerag.LERaG.from_preset("paper", lambda_2=value, **settings).to(options.device)
            scores[value] = sum(map(psnr, to_8_bits(model(jpeg)).cpu(), crops)) / len(crops)
            sweep.append({"method": name, "lambda_2": value, "psnr": scores[value]})
        best = max(scores, key=scores.__getitem__)
        chosen[f"{name}, lambda_2 {best:g}"] = paper_variant(
            options.device, lambda_2=best, **settings
        )

    paths = find_images(options.folder)
    rows = evaluate(paths, [QUALITY], chosen, gray=True)
    report(options.output, "regularisers_tuning", sweep)
    report(options.output, "regularisers", rows, means(rows))
    names = {path.stem for path in paths}
    if theirs := [row for row in published("regularisers") if row["image"] in names]:
        report(options.output, "regularisers_published", theirs, means(theirs))
    figure = Figure()
    plot_lines(figure.add_subplot(xscale="log", title="Validation"), sweep, "lambda_2", "psnr")
    save_figure(figure, options.output, "regularisers")


if __name__ == "__main__":
    main()
