"""How a fit is asked for, and how well it went."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Literal

from phono3py_pcp.errors import PCPError
from phono3py_pcp.limits import MOST_RANK

METRICS = ("thermal", "frobenius")


def is_count(value: object, least: int, most: int) -> bool:
    """Tell whether a value is a whole number in a range."""
    return (
        isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most
    )


def is_positive(value: object) -> bool:
    """Tell whether a value is a finite number above zero."""
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def check_seed(seed: object) -> None:
    """Refuse a seed that the random generator or the files cannot take."""
    if not is_count(seed, 0, 2**63 - 1):
        raise PCPError(f"The seed must be a whole number from 0 to 2^63 - 1, not {seed!r}.")


@dataclass(frozen=True)
class FitSettings:
    """All choices that decide the factors of a tensor."""

    rank: int | Literal["auto"] = "auto"
    metric: str = "thermal"
    cutoff: float | None = None  # support radius, Å; None takes it from the tensor
    sum_rule: bool = True
    penalty: float = 0.0  # on the error of the deformation potential
    seed: int = 0

    def __post_init__(self) -> None:
        if self.rank != "auto" and not is_count(self.rank, 1, MOST_RANK):
            raise PCPError(
                f"The rank must be from 1 to {MOST_RANK}, auto or full, not {self.rank!r}."
            )
        if self.metric not in METRICS:
            raise PCPError(f"The metric must be {' or '.join(METRICS)}, not {self.metric!r}.")
        if self.cutoff is not None and not is_positive(self.cutoff):
            raise PCPError(f"The support radius must be a positive length, not {self.cutoff!r}.")
        if self.penalty != 0 and not is_positive(self.penalty):
            raise PCPError(f"The penalty must be zero or positive, not {self.penalty!r}.")
        if self.penalty and not self.sum_rule:
            raise PCPError(
                "The penalty needs the sum rule, which defines the deformation potential."
            )
        check_seed(self.seed)

    def changes_from(self, earlier: FitSettings) -> list[str]:
        """Describe each setting that differs."""
        values = ((f.name, getattr(earlier, f.name), getattr(self, f.name)) for f in fields(self))
        return [f"{name} was {old}, is now {new}" for name, old, new in values if old != new]


@dataclass(frozen=True)
class Losses:
    """|model - Φ| / |Φ| in both metrics: 0 is exact, 1 is no better than zero."""

    frobenius: float
    thermal: float


@dataclass(frozen=True)
class FitStep:
    """The outcome of fitting at one rank."""

    rank: int
    losses: Losses
    iterations: int
    converged: bool
    seconds: float
