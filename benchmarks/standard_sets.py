"""Classic5 and LIVE1 at QF 10 to 40, beside the published rows; and quality against time."""

from pathlib import Path

from matplotlib.figure import Figure
from study import add_method_options, parser_for, published, report, restorers, save_figure

from lerag_torch.evaluation.scoring import evaluate, means
from lerag_torch.support.images import find_images


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument(
        "folders", type=Path, nargs="+", help="classic5, live1_gray and live1_color, by those names"
    )
    add_method_options(parser, ("JPEG", "paper", "fast", "balanced", "best", "DnCNN-3"))
    parser.add_argument("--quality", type=int, nargs="+", default=[10, 20, 30, 40])
    options = parser.parse_args()
    chosen = restorers(options)
    rows = [
        {"set": folder.name} | row
        for folder in options.folders
        for row in evaluate(find_images(folder), options.quality, chosen)
    ]
    summary = means(rows, ("set", "quality", "method"))
    report(options.output, "standard_sets", rows, summary)
    cases = {(row["set"], row["quality"]) for row in summary}
    if theirs := [
        row for row in published("standard_sets") if (row["set"], row["quality"]) in cases
    ]:
        report(options.output, "standard_sets_published", theirs)

    first = (options.folders[0].name, options.quality[0])
    figure = Figure()
    axes = figure.add_subplot(xscale="log", xlabel="seconds an image", ylabel="PSNR (dB)")
    axes.set_title(f"{first[0]}, QF {first[1]}")
    for row in summary:
        if (row["set"], row["quality"]) == first:
            axes.plot(row["seconds"], row["psnr"], "o")
            axes.annotate(
                row["method"], (row["seconds"], row["psnr"]), (4, -10), textcoords="offset points"
            )
    # Their times were not measured here, so they are levels and not points.
    for row in theirs:
        if (row["set"], row["quality"]) == first and not row["method"].startswith("JPEG"):
            axes.axhline(row["psnr"], color="gray", linestyle="--", linewidth=0.6)
            axes.text(
                0.01, row["psnr"], row["method"], size=7, transform=axes.get_yaxis_transform()
            )
    save_figure(figure, options.output, "quality_against_time")


if __name__ == "__main__":
    main()
