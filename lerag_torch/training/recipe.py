"""What a training run is asked to do."""

from dataclasses import dataclass

PARTS = ("luma", "chroma")
_WARMUP_STEPS = 60
_DECAY_SHARE = 0.7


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

    @property
    def parts(self) -> tuple[str, ...]:
        """The planes that it learns from, which are also the names of the loops to train."""
        if self.model in ("estimator", "paper"):
            return ("luma",)
        return PARTS if self.part == "both" else (self.part,)

    def graphics_share(self, part: str) -> float:
        """Of synthetic crops. Drawings get passed around the most, and strain chroma the most."""
        if self.model == "paper":
            return 0.0
        return 0.08 if (self.model, part) == ("decoder", "luma") else 0.12

    @property
    def texture_share(self) -> float:
        """Of photos that get a synthetic fabric or facade."""
        return 0.07 if self.model == "decoder" else 0.0

    def rate_at(self, step: int) -> float:
        """Warm-up, a plateau, then linear decay."""
        remaining = (self.steps - step + 1) / (self.steps * _DECAY_SHARE)
        return self.learning_rate * min(step / _WARMUP_STEPS, 1, remaining)
