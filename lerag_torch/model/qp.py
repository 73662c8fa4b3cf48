"""Accelerated projected gradient for batches of small quadratic programs."""

from collections.abc import Callable

import torch
from torch import Tensor


def solve_qp(
    target: Tensor,
    regulariser: Tensor,
    weight: Tensor,
    project: Callable[[Tensor], Tensor],
    steps: int,
) -> tuple[Tensor, Tensor]:
    """Minimise `|x - target|^2 + weight * x' R x` over a convex set.

    A step that would raise the objective is dropped and the momentum restarts, so the objective
    never rises.

    Args:
        target: (N, n).
        regulariser: R, (N, n, n), symmetric and positive semi-definite.
        weight: (N, 1), not negative.
        project: the Euclidean projection onto the set.
        steps: how many steps to take.

    Returns:
        The solutions, (N, n), and their objectives, (N,).
    """

    def evaluate(point: Tensor) -> tuple[Tensor, Tensor]:
        """Half of the gradient, and the objective."""
        error, pull = point - target, weight * (point[:, None] @ regulariser)[:, 0]
        return error + pull, (error * error + point * pull).sum(1, keepdim=True)

    # Half of the Hessian has its spectrum between 1 and Gershgorin's bound.
    largest = 1 + weight * regulariser.abs().sum(2).amax(1, keepdim=True)
    momentum = (largest.sqrt() - 1) / (largest.sqrt() + 1)
    solution = project(target)
    gradient, objective = evaluate(solution)
    descended = ahead = solution - gradient / largest
    for _ in range(steps):
        candidate = project(ahead)
        gradient, candidate_objective = evaluate(candidate)
        better = candidate_objective <= objective
        solution = torch.where(better, candidate, solution)
        objective = torch.where(better, candidate_objective, objective)
        # The gradient is affine, so momentum can follow the descent and save a product with R.
        previous = descended
        descended = torch.where(better, candidate - gradient / largest, previous)
        ahead = descended + momentum * (descended - previous)
    return solution, objective[:, 0]
