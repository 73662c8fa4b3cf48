"""The four graph regularisers after one iteration at QF 5, each with its own tuned lambda_2."""

from pathlib import Path

from matplotlib.figure import Figure
from study import (
    centres,
    paper_variant,
    parser_for,
    plot_lines,
    published,
    report,
    save_figure,
    tuning_score,
)
from tqdm import tqdm

from lerag_torch.evaluation.scoring import evaluate, means
from lerag_torch.model.priors.graph import REGULARISERS
from lerag_torch.support.images import find_images

QUALITY = 5


def main() -> None:
    parser = parser_for(__doc__, "the images to report on")
    parser.add_argument("validation", type=Path, help="the images that choose lambda_2")
    parser.add_argument(
        "--lambdas", type=float, nargs="+", default=[0.01, 0.05, 0.2, 0.8, 3.2, 12.8]
    )
    parser.add_argument("--crop", type=int, default=80, help="side of the validation centres")
    options = parser.parse_args()
    crops = centres(options.validation, options.crop, options.device)

    sweep, chosen = [], {"no graph": paper_variant(options.device, iterations=1, graph=False)}
    for name in tqdm(REGULARISERS, leave=False, disable=None):
        scores = {}
        # A large lambda_2 needs more steps than the preset takes.
        settings = {"iterations": 1, "regulariser": name, "qp_steps": 12}
        for value in options.lambdas:
            scores[value] = tuning_score(crops, QUALITY, lambda_2=value, **settings)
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
