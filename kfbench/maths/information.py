"""What some values say of a state, as equations on it. They need not determine all of it."""

import math
from collections.abc import Callable

from kfbench.maths.factors import Factors
from kfbench.maths.least_squares import ROUNDING, LeastSquares
from kfbench.maths.unknown_start import clean_dot
from kfbench.symbolic.elementwise import equal
from kfbench.symbolic.expression import Index, real, where
from kfbench.symbolic.record import span
from kfbench.symbolic.tensors import Matrix, Vector, dot, vector, zeros


class Information(LeastSquares):
    """A square-root information filter on x. Unlike its base class, it may lie in registers."""

    def __init__(self, n: int) -> None:
        self.n, self.U, self.deviance = n, zeros(n, n + 1), zeros(1)
        self.V = vector(n, lambda j: math.inf)

    @classmethod
    def of(cls, P: Factors) -> "Information":
        """x is N(0, P), so inverse(U) x is independent noise of the variances D."""
        new = cls(P.n)
        new.V[:] = P.D
        for k in span(P.n):
            column = P.decorrelated(vector(P.n, lambda i: real(equal(i, k))))
            new.U[:k, k] = column[:k]
        return new

    def assign(self, U: Matrix, V: Vector) -> None:
        self.V[:] = V
        for j in span(self.n):
            for k in span(j + 1, self.n + 1):
                self.U[j, k] = U[j, k]

    def copy(self) -> "Information":
        new = Information(self.n)
        new.assign(self.U, self.V)
        return new

    def equation(self, j: Index) -> Vector:
        """Its coefficients, and last its value. The variance is V[j]."""
        row = self.U[j].copy()
        row[j] = 1.0
        return row

    def mean(self) -> Vector:
        x = vector(self.n, lambda j: where(self.V[j] < math.inf, self.U[j, self.n], 0.0))
        self.solve(x)
        return x

    def shift(self, d: Vector) -> None:
        """Become the equations on x - d."""
        for j in span(self.n):
            self.U[j, self.n] -= dot(self.equation(j)[: self.n], d)

    def substitute(self, F: Matrix, column: Callable[[Index], Vector], weights: Vector) -> None:
        """Become the equations on u, where x = F u + noise of weights[k] along each column(k).

        The noise stands first among the unknowns, so the equations after its own are free of it.
        A weight may be 0 or infinite, and F singular.
        """
        n, lead = self.n, len(weights)
        joint = Information(lead + n)
        joint.V[:lead] = weights
        for j in span(n):
            equation, row = self.equation(j), zeros(lead + n + 1)
            for k in span(lead):
                row[k] = clean_dot(equation[:n], column(k), ROUNDING)
            for k in span(n):
                row[lead + k] = dot(equation[:n], F[:, k])
            row[lead + n] = equation[n]
            joint.add(row, self.V[j])
        self.assign(joint.U[lead:, lead:], joint.V[lead:])
