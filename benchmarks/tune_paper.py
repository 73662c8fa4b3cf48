"""Score variants of the paper preset's settings on the centres of validation images."""

import ast

from study import centres, parser_for, report, tuning_score
from tqdm import tqdm


def main() -> None:
    parser = parser_for(__doc__, "the validation images")
    parser.add_argument("variants", nargs="*", help="each like sigma_1=20,lambda_2=0.5")
    parser.add_argument("--quality", type=int, nargs="+", default=[5, 40])
    parser.add_argument("--crop", type=int, default=96)
    options = parser.parse_args()
    crops, rows = centres(options.folder, options.crop, options.device), []
    for variant in tqdm(["", *options.variants], leave=False, disable=None):
        pairs = (pair.split("=") for pair in variant.split(",") if pair)
        settings = {name: ast.literal_eval(value) for name, value in pairs}
        scores = {f"QF {each}": tuning_score(crops, each, **settings) for each in options.quality}
        rows.append({"variant": variant or "defaults", **scores})
    report(options.output, "tune_paper", rows)


if __name__ == "__main__":
    main()
