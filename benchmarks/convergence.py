"""PSNR, the size of the step and the QP objective, iteration by iteration."""

from statistics import fmean

from matplotlib.figure import Figure
from study import LITERAL, parser_for, plot_lines, report, save_figure
from tqdm import tqdm

import lerag_torch as lerag
from lerag_torch.evaluation.metrics import psnr
from lerag_torch.support.images import encode_jpeg, find_images, load_image, to_8_bits


def main() -> None:
    parser = parser_for(__doc__, "gray images")
    parser.add_argument("--quality", type=int, default=10)
    parser.add_argument("--iterations", type=int, default=8)
    options = parser.parse_args()
    longer = {"iterations": options.iterations, "tolerance": 0}
    models = {
        "literal": lerag.LERaG.from_preset("paper", **(LITERAL | longer | {"fitted": False})),
        "paper": lerag.LERaG.from_preset("paper", **longer),
        "balanced": lerag.LERaG.from_preset("balanced"),
    }
    truths = [load_image(path, gray=True) for path in find_images(options.folder)]
    jpegs = [lerag.read_jpeg(encode_jpeg(truth, options.quality)) for truth in truths]
    rows = []
    for name, model in tqdm(models.items(), leave=False, disable=None):
        histories = [model.to(options.device).diagnose(jpeg.to(options.device)) for jpeg in jpegs]
        for number, steps in enumerate(zip(*histories, strict=True)):
            images = [to_8_bits(step.image[0]).cpu() for step in steps]
            row = {"method": name, "iteration": number, "psnr": fmean(map(psnr, images, truths))}
            row["change"] = fmean(float(step.change) for step in steps)
            for key in steps[0].measures:
                row[key] = fmean(float(step.measures[key]) for step in steps)
            rows.append(row)
    report(options.output, "convergence", rows)
    figure = Figure(figsize=(12, 4))
    for axes, measure in zip(figure.subplots(1, 3), ("psnr", "change", "objective"), strict=True):
        plot_lines(axes, [row for row in rows if measure in row], "iteration", measure)
    save_figure(figure, options.output, "convergence")


if __name__ == "__main__":
    main()
