"""Truncated power series over arrays, so that one formula gives a value and its derivatives."""

from __future__ import annotations

import numpy as np

from kcn_pyomo.arrays import Floats


def multiply(left: Floats, right: Floats) -> Floats:
    """The product of two series whose coefficients run along the first axis."""
    product = left[0] * right
    for power in range(1, len(left)):
        product[power:] += left[power] * right[:-power]
    return product


class Series:
    """`coefficients[k]` multiplies `h ** k`; each is an array with one entry per link."""

    __array_ufunc__ = None  # makes `array * series` come to us

    def __init__(self, coefficients: Floats) -> None:
        self.coefficients = coefficients

    @classmethod
    def around(cls, point: Floats, order: int) -> Series:
        """The series of `point + h`."""
        coefficients = np.zeros((order + 1, *point.shape))
        coefficients[0] = point
        coefficients[1] = 1
        return cls(coefficients)

    def __add__(self, other: Series | Floats | float) -> Series:
        if isinstance(other, Series):
            return Series(self.coefficients + other.coefficients)
        shifted = self.coefficients.copy()
        shifted[0] += other
        return Series(shifted)

    def __mul__(self, other: Series | Floats | float) -> Series:
        if isinstance(other, Series):
            return Series(multiply(self.coefficients, other.coefficients))
        return Series(self.coefficients * other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __rsub__(self, other: float) -> Series:
        return self * -1.0 + other

    def __truediv__(self, other: Series) -> Series:
        divisor = other.coefficients
        quotient = self.coefficients.copy()
        for power in range(len(quotient)):
            quotient[power] /= divisor[0]
            if higher := len(quotient) - power - 1:
                quotient[-higher:] -= quotient[power] * divisor[1 : higher + 1]
        return Series(quotient)
