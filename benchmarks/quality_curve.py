"""PSNR against QF from 10 to 80, and the run-time table."""

from matplotlib.figure import Figure
from study import (
    add_method_options,
    parser_for,
    plot_lines,
    published,
    report,
    restorers,
    save_figure,
)

from lerag_torch.evaluation.scoring import evaluate, means
from lerag_torch.support.images import find_images


def main() -> None:
    parser = parser_for(__doc__, "gray images; the paper timed its eight of 256x256")
    add_method_options(parser)
    parser.add_argument("--quality", type=int, nargs="+", default=range(10, 81, 10))
    options = parser.parse_args()
    rows = evaluate(find_images(options.folder), options.quality, restorers(options), gray=True)
    summary = means(rows)
    report(options.output, "quality_curve", rows, summary)
    times = [{key: row[key] for key in ("method", "quality", "seconds")} for row in summary]
    report(options.output, "run_times", [row for row in times if row["quality"] == 40] or times)
    report(options.output, "run_times_published", published("run_times"))
    figure = Figure()
    plot_lines(figure.subplots(), summary, "quality", "psnr")
    save_figure(figure, options.output, "quality_curve")


if __name__ == "__main__":
    main()
