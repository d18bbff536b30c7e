"""Counting the real multiplications of the operations that torch runs.

A complex product is four, a complex value times a real one is two, and a division counts as a
multiplication. Additions, comparisons, roots and exponentials count nothing. Transforms and
factorisations take the textbook counts of Golub and Van Loan, *Matrix Computations*, 4th edition.
"""

import math
import re
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import flop_registry

from unfolded.errors import warn

# Operations with these words in their names multiply a lot, so leaving one out must be said.
_HEAVY = re.compile(r"linalg_(?!check)|conv|mm$|rnn|lstm|gru|attention|solve|fft_[cr]2")


class Multiplications(TorchDispatchMode):
    """While it is entered, `count` grows by the real multiplications that are done."""

    def __init__(self) -> None:
        super().__init__()
        self.count = 0.0

    def __torch_dispatch__(
        self, operation: Any, types: Any, arguments: Any = (), keys: Any = None
    ) -> Any:
        result = operation(*arguments, **keys or {})
        packet = operation.overloadpacket
        name = packet.__name__.strip("_")
        if name in _RULES:
            self.count += _RULES[name](result, *arguments, **keys or {})
        elif packet in flop_registry:  # it counts a multiplication and an addition for each term
            flops = flop_registry[packet](*arguments, **keys or {}, out_val=result)
            self.count += flops / 2 * _parts(arguments[0]) ** 2
        elif _HEAVY.search(name):
            warn(f"cost: the multiplications of torch's {name} are not counted")
        return result


def _parts(value: Any) -> int:
    """The real numbers in one entry. A product of two entries takes the product of these."""
    return 1 + (value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex))


def _product(result: Tensor, first: Any, second: Any, **_: Any) -> float:
    is_arithmetic = result.is_floating_point() or result.is_complex()
    return result.numel() * _parts(first) * _parts(second) * is_arithmetic


def _quotient(result: Tensor, first: Any, second: Any, **_: Any) -> float:
    """A complex divisor takes its conjugate's product, its squared size, and two divisions."""
    return _product(result, first, second) + result.numel() * 4 * (_parts(second) - 1)


def _power(result: Tensor, base: Any, exponent: Any) -> float:
    is_whole = isinstance(exponent, int | float) and exponent == int(exponent) and exponent != 0
    steps = math.ceil(math.log2(abs(exponent))) + (exponent < 0) if is_whole else 0
    return result.numel() * steps * _parts(base) ** 2


def _fft(share: float) -> Callable[..., float]:
    """Radix 2 takes N/2·log₂N complex products. A transform of real values takes half."""

    def count(result: Tensor, values: Tensor, axes: list[int], *_: Any) -> float:
        longer = max(result, values, key=Tensor.numel)
        return share * 2 * longer.numel() * math.log2(math.prod(longer.shape[n] for n in axes))

    return count


def _factorising(terms: Callable[[int, int], float]) -> Callable[..., float]:
    """`terms` gives the products for one matrix, from its longer and its shorter side."""

    def count(_: Any, matrix: Tensor, *__: Any, **___: Any) -> float:
        sides = sorted(matrix.shape[-2:], reverse=True)
        return math.prod(matrix.shape[:-2]) * terms(*sides) * _parts(matrix) ** 2

    return count


def _substituting(sweeps: float, place: int) -> Callable[..., float]:
    """One sweep through the triangular matrix at argument `place` takes n²/2 for each vector."""

    def count(result: Any, *arguments: Any, **_: Any) -> float:
        solution = result if isinstance(result, Tensor) else result[0]
        return sweeps * solution.numel() * arguments[place].shape[-1] / 2 * _parts(solution) ** 2

    return count


def _each(products: float) -> Callable[..., float]:
    return lambda _, values, *__, **___: products * values.numel() * _parts(values)


def _solve(result: Any, *arguments: Any, **_: Any) -> float:
    return _RULES["linalg_lu_factor_ex"](result, *arguments) + _substituting(2, 0)(
        result, *arguments
    )


_RULES: dict[str, Callable[..., float]] = {
    "mul": _product,
    "div": _quotient,
    "reciprocal": lambda result, _: result.numel() * _parts(result) ** 2,
    "pow": _power,
    "abs": lambda _, values: values.numel() * 2 * values.is_complex(),
    "addcmul": lambda result, _, first, second, **__: _product(result, first, second),
    "addcdiv": lambda result, _, first, second, **__: _quotient(result, first, second),
    "lerp": lambda result, _, __, weight: _product(result, result, weight),
    "baddbmm": lambda result, _, left, right, **__: _product(result, left, right) * left.shape[-1],
    "addmv": lambda _, __, matrix, vector, **___: _product(matrix, matrix, vector),
    **dict.fromkeys(("mv", "dot", "vdot"), lambda _, left, right: _product(left, left, right)),
    **dict.fromkeys(("softmax", "linalg_vector_norm", "var", "std"), _each(1)),
    **dict.fromkeys(("native_batch_norm", "native_layer_norm", "native_group_norm"), _each(2)),
    "fft_c2c": _fft(1),
    **dict.fromkeys(("fft_r2c", "fft_c2r"), _fft(0.5)),
    "linalg_cholesky_ex": _factorising(lambda n, _: n**3 / 6),
    **dict.fromkeys(
        ("linalg_lu_factor_ex", "cholesky_inverse"), _factorising(lambda n, _: n**3 / 3)
    ),
    "linalg_inv_ex": _factorising(lambda n, _: n**3),
    "linalg_qr": _factorising(lambda m, n: 2 * m * n**2 - 2 * n**3 / 3),
    "linalg_eigh": _factorising(lambda n, _: 4.5 * n**3),
    **dict.fromkeys(
        ("linalg_svd", "linalg_pinv"), _factorising(lambda m, n: 7 * m * n**2 + 4 * n**3)
    ),
    "linalg_solve_triangular": _substituting(1, 0),
    "cholesky_solve": _substituting(2, 1),
    "linalg_solve_ex": _solve,
}
