"""How a circuit's parameters give the angle of each of its gates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression


@dataclass(frozen=True, eq=False)
class AngleMap:
    """``angle[g] = offset[g] + scale[g] * point[index[g]]``, or a general expression.

    Attributes:
        formulas: The gates whose angle is not linear in one parameter: gate, expression, and for
            each of its parameters the position in a point and the derivative.
    """

    num_parameters: int
    index: np.ndarray
    scale: np.ndarray
    offset: np.ndarray
    formulas: tuple[tuple[int, ParameterExpression, dict[Parameter, tuple[int, object]]], ...] = ()

    @classmethod
    def one_each(cls, count: int) -> AngleMap:
        """A parameter of its own for each gate."""
        return cls(count, np.arange(count), np.ones(count), np.zeros(count))

    @classmethod
    def of(
        cls,
        angles: Sequence[tuple[ParameterExpression | float, float]],
        parameters: Sequence[Parameter],
    ) -> AngleMap:
        """From each gate's ``(expression, factor)``, whose product is its angle."""
        position = {parameter: i for i, parameter in enumerate(parameters)}
        index = np.zeros(len(angles), dtype=np.intp)
        scale, offset = np.zeros(len(angles)), np.zeros(len(angles))
        formulas = []
        for gate, (angle, factor) in enumerate(angles):
            if isinstance(angle, Parameter):
                index[gate], scale[gate] = position[angle], factor
            elif not isinstance(angle, ParameterExpression) or not angle.parameters:
                offset[gate] = factor * _evaluate(angle, {})
            else:
                angle = angle * factor
                derivatives = {p: (position[p], angle.gradient(p)) for p in angle.parameters}
                (parameter, (column, derivative)), *more = derivatives.items()
                if more or getattr(derivative, "parameters", None):
                    formulas.append((gate, angle, derivatives))
                else:
                    index[gate], scale[gate] = column, _evaluate(derivative, {})
                    offset[gate] = _evaluate(angle, {parameter: 0.0})
        return cls(len(parameters), index, scale, offset, tuple(formulas))

    @property
    def varying(self) -> np.ndarray:
        """The gates whose angle depends on the point."""
        varying = self.scale != 0
        varying[[gate for gate, _, _ in self.formulas]] = True
        return np.flatnonzero(varying)

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """The angles at one point."""
        if not self.num_parameters:
            return self.offset
        angles = self.offset + self.scale * point[self.index]
        for gate, formula, derivatives in self.formulas:
            angles[gate] = _evaluate(formula, {p: point[i] for p, (i, _) in derivatives.items()})
        return angles

    def pull_back(self, point: np.ndarray, by_angle: np.ndarray) -> np.ndarray:
        """The gradient by parameter, from the gradient by angle."""
        if not self.num_parameters:
            return np.zeros(0)
        gradient = np.bincount(self.index, self.scale * by_angle, self.num_parameters)
        for gate, _, derivatives in self.formulas:
            values = {parameter: point[i] for parameter, (i, _) in derivatives.items()}
            for column, derivative in derivatives.values():
                gradient[column] += by_angle[gate] * _evaluate(derivative, values)
        return gradient


def _evaluate(expression: object, values: dict[Parameter, float]) -> float:
    if isinstance(expression, ParameterExpression):
        expression = expression.bind({p: float(values[p]) for p in expression.parameters}).numeric()
    return complex(expression).real  # type: ignore[call-overload]
