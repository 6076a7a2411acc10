"""The force constants of one order, as the rates take them."""

from __future__ import annotations

from dataclasses import dataclass

from phono3py_pcp.tensors.force_constants import ForceConstants
from phono3py_pcp.tensors.model import PCPModel


@dataclass(frozen=True, eq=False)
class Coupling:
    """What the rates come from, and what checks them."""

    tensor: PCPModel | ForceConstants
    uncompressed: ForceConstants | None = None  # only beside a model

    @property
    def is_compressed(self) -> bool:
        """Whether the rates come from a model."""
        return isinstance(self.tensor, PCPModel)

    def scaled(self, factor: float) -> Coupling:
        """Return both tensors times a number."""
        if factor == 1:
            return self
        uncompressed = self.uncompressed and self.uncompressed.scaled(factor)
        return Coupling(self.tensor.scaled(factor), uncompressed)
