"""What a training run is asked to do."""

from dataclasses import dataclass

PARTS = ("luma", "chroma")
_WARMUP_STEPS = 60


@dataclass(frozen=True)
class Recipe:
    """All that decides the result, beside the images. See `lerag train --help`."""

    model: str
    part: str
    preset: str
    init: str | None
    luma: str | None
    without: str | None
    stages: int | None
    steps: int
    batch: int
    crop: int
    learning_rate: float
    seed: int
    reshape: str | None = None
    encoders: float = 0.0
    teacher: str | None = None
    candidates: int = 1
    decay: float = 0.7
    cool: str | None = None
    estimator: str | None = None
    reuse: int = 1
    warped: float = 0.0
    all_views: bool = False

    @property
    def parts(self) -> tuple[str, ...]:
        """The kinds of crop that it learns from."""
        if self.model in ("estimator", "locator", "solver"):
            return ("joint",)
        if self.model in ("paper", "texture"):
            return ("luma",)
        return PARTS if self.part == "both" else (self.part,)

    @property
    def loops(self) -> tuple[str, ...]:
        """The names of the loops to train."""
        return PARTS if self.parts == ("joint",) else self.parts

    def graphics_share(self, part: str) -> float:
        """Of synthetic crops. Drawings get passed around the most, and strain chroma the most."""
        if self.model == "paper":
            return 0.0
        return 0.08 if self.model == "decoder" and part != "chroma" else 0.12

    @property
    def texture_share(self) -> float:
        """Of photos that get a synthetic fabric or facade."""
        return 0.07 if self.model == "decoder" else 0.0

    def rate_at(self, step: int) -> float:
        """Warm-up, a plateau, then linear decay. A cooling branch has the decay alone."""
        left = (self.steps - step + 1) / self.steps
        if self.cool:
            return self.learning_rate * left
        remaining = left / self.decay if self.decay else 1
        return self.learning_rate * min(step / _WARMUP_STEPS, 1, remaining)
