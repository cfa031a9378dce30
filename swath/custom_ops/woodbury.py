"""The low-rank normal log density as a PyTensor Op."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from swath.custom_ops.log_density import LogDensityOp
from swath.geometry.basis_matrix import BasisMatrix
from swath.solvers.woodbury import DenseBasis, Woodbury


@dataclass(frozen=True, eq=False)
class WoodburyDensity:
    """A density of (residual, cov, var), and of a dense basis too unless one is `fixed`."""

    fixed: BasisMatrix | DenseBasis | None = None

    @cached_property
    def _gram(self) -> np.ndarray | None:
        return None if self.fixed is None else self.fixed.gram()

    def _factor(self, residual: Any, cov: Any, var: Any, basis: Any = None) -> Woodbury:
        gram = self._gram if var.size == 1 else None
        return Woodbury(residual, self.fixed if basis is None else basis, cov, var, gram)

    def value(self, *inputs: np.ndarray) -> Sequence[Any]:
        return [self._factor(*inputs).log_density]

    def value_and_gradient(self, *inputs: np.ndarray) -> Sequence[Any]:
        solved = self._factor(*inputs)
        results = [solved.log_density, -solved.whitened, solved.cov_gradient()]
        results.append(solved.var_gradient())
        return results if self.fixed is not None else [*results, solved.basis_gradient()]

    def __call__(self, *inputs: Any) -> Any:
        return LogDensityOp(self)(*inputs)
