"""Tables I and II: PSNR and SSIM per image at QF 5 and 40, beside the published columns."""

from matplotlib.figure import Figure
from study import add_method_options, parser_for, published, report, restorers, save_figure

from lerag_torch.evaluation.scoring import Row, evaluate, means
from lerag_torch.support.images import find_images

SEVEN = ("butterfly", "leaves", "hat", "boat", "bike", "house", "flower")
# These ten reproduce the paper's JPEG column; the other four only resemble its images.
GROUPS = {
    "the seven": SEVEN,
    "the ten": (*SEVEN, "pepper512", "fishboat512", "lena512"),
    "stand-ins": ("parrot", "airplane512", "bike512", "statue512"),
}


def grouped_means(rows: list[Row]) -> list[Row]:
    tagged = [
        row | {"group": group}
        for group, names in GROUPS.items()
        for row in rows
        if row["image"] in names
    ]
    return means(tagged, ("group", "quality", "method")) or means(rows)


def main() -> None:
    parser = parser_for(__doc__, "the paper's gray images, named as in its tables")
    add_method_options(parser)
    options = parser.parse_args()
    paths = find_images(options.folder)
    rows = evaluate(paths, (5, 40), restorers(options), gray=True)
    report(options.output, "tables", rows, grouped_means(rows))

    names = [path.stem for path in paths]
    theirs = [row for row in published("tables") if row["image"] in names]
    if theirs:
        report(options.output, "tables_published", theirs, grouped_means(theirs))
    figure = Figure(figsize=(11, 7))
    for axes, quality in zip(figure.subplots(2, sharex=True), (5, 40), strict=True):
        at_quality = [row for row in theirs if row["quality"] == quality]
        baseline = {row["image"]: row["psnr"] for row in at_quality if "LERaG" in row["method"]}
        for method in dict.fromkeys(row["method"] for row in rows):
            own = [row for row in rows if (row["quality"], row["method"]) == (quality, method)]
            margins = [row["psnr"] - baseline.get(row["image"], float("nan")) for row in own]
            axes.plot(names, margins, "o", label=method)
        axes.axhline(0, color="black", linestyle="--", label="LERaG (published)")
        axes.set(title=f"QF {quality}", ylabel="PSNR over the published figure (dB)")
        axes.tick_params("x", rotation=45)
    figure.axes[0].legend(fontsize=7, ncols=5)
    save_figure(figure, options.output, "tables")


if __name__ == "__main__":
    main()
