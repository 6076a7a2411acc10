"""L-BFGS with a preconditioner that follows the iterate, which torch's does not allow."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import torch

from phono3py_pcp.compression.objective import Evaluation, Objective

_MEMORY = 12
_REFRESH = 5  # iterations between updates of the preconditioner
_MOST_BACKTRACKS = 20
# Rounding noise of the value, relative to its size. Close to the minimum the slope is
# still accurate, so a step that the value cannot judge is judged by the slope.
_NOISE = 1e-6

_History = deque[tuple[torch.Tensor, torch.Tensor, float]]


def descend(objective: Objective, vectors: torch.Tensor) -> Iterator[tuple[torch.Tensor, float]]:
    """Yield ever better vectors with their values, until no step helps."""
    current = objective(vectors)
    history: _History = deque(maxlen=_MEMORY)
    iteration = 0
    while True:
        if iteration % _REFRESH == 0:
            preconditioner = objective.preconditioner(current)
        iteration += 1
        direction = _direction(current.gradient, history, preconditioner)
        found = _line_search(objective, vectors, current, direction)
        if found is None:
            if not history:
                return
            history.clear()
            continue
        step, following = found
        change = (following.gradient - current.gradient).view(-1)
        product = float(step.view(-1) @ change)
        if product > 0:
            history.append((step.view(-1), change, product))
        vectors, current = vectors + step, following
        yield vectors, current.value


def _direction(
    gradient: torch.Tensor, history: _History, preconditioner: torch.Tensor
) -> torch.Tensor:
    """Apply the two-loop recursion."""

    def precondition(vector: torch.Tensor) -> torch.Tensor:
        return (vector.view(len(gradient), -1) @ preconditioner).view(-1)

    vector = -gradient.reshape(-1)
    shares = []
    for step, change, product in reversed(history):
        shares.append(float(step @ vector) / product)
        vector.sub_(change, alpha=shares[-1])
    vector = precondition(vector)
    if history:
        _, change, product = history[-1]
        vector *= product / float(change @ precondition(change))
    else:
        vector /= 2 * gradient.shape[1]  # all n vectors of a term move at once
    for step, change, product in history:
        vector.add_(step, alpha=shares.pop() - float(change @ vector) / product)
    return vector.view_as(gradient)


def _line_search(
    objective: Objective, vectors: torch.Tensor, current: Evaluation, direction: torch.Tensor
) -> tuple[torch.Tensor, Evaluation] | None:
    """Shorten the step until it lowers the value."""
    slope = float((current.gradient * direction).sum())
    if not slope < 0:
        return None
    length = min(1.0, float(vectors.norm() / direction.norm()))
    for _ in range(_MOST_BACKTRACKS):
        step = length * direction
        trial = objective(vectors + step)
        rise = trial.value - current.value
        if abs(rise) < _NOISE * abs(current.value):
            rise = (slope * length + float((trial.gradient * step).sum())) / 2
        if rise <= 1e-4 * length * slope:
            return step, trial
        parabola = -slope * length / (2 * (rise - slope * length))
        length *= min(0.5, parabola) if parabola > 0.1 else 0.1
    return None
