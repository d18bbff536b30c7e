"""The test problem of compressed sensing: a sparse vector behind a fixed matrix."""

import math
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from pydantic import Field
from torch import Tensor

from unfolded.channels.fading import Hop
from unfolded.dsp.random import Random
from unfolded.dsp.tensors import constant
from unfolded.errors import InputError
from unfolded.formats.arrays import ArrayFile
from unfolded.links.base import Link
from unfolded.links.blocks import Channels
from unfolded.links.linear_model import FixedMatrix, LinearModel, MatrixModel
from unfolded.links.operator import Operator
from unfolded.priors.prior import Prior

Size = Annotated[int, Field(ge=1, le=8192)]

_SIZE_KEYS = "measurements", "unknowns"


class SparseRecoveryOperator(Operator["SparseRecovery"]):
    """It has no tones and no symbols. All that it offers is its `linear_model`."""

    @cached_property
    def received(self) -> Tensor:
        return self.observation.samples

    def linear_model(self, equilibrated: bool = False) -> LinearModel:
        return MatrixModel(self.link.fixed_matrix, self.received[:, 0], self.noise_variance[:, 0])


class SparseRecovery(Link):
    """A sparse vector x is to be recovered from y = A·x + n, with a fixed A. There are no bits.

    Each entry of x is N(0, 1) with the probability `active`, and else 0. The entries of A are
    N(0, 1/`measurements`), drawn from `matrix_seed`; a `condition_number` then spaces its singular
    values geometrically. `snr_db` is E|A·x|² over E|n|². With `field=complex`, all are complex.
    A `matrix_file` holds A as (measurements, unknowns), and decides the sizes.

    Samples: y as (blocks, 1, measurements). Channels: `end_to_end` is x, (blocks, unknowns).
    """

    name: ClassVar[str] = "sparse_recovery"
    operator: ClassVar[type[SparseRecoveryOperator]] = SparseRecoveryOperator
    snr_range_db: ClassVar[tuple[float, float]] = (30.0, 50.0)

    measurements: Size = 250
    unknowns: Size = 500
    active: Annotated[float, Field(gt=0, le=1)] = 0.1
    field: Literal["real", "complex"] = "real"
    condition_number: Annotated[float, Field(ge=1, le=1e8)] | None = None
    matrix_seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    matrix_file: str | None = None

    def check(self) -> None:
        for key, field in Link.model_fields.items():
            if getattr(self, key) != field.default:
                raise InputError(f"link.{key} has no meaning on {self.name}, which sends no bits")
        for key, size in zip(_SIZE_KEYS, self.matrix.shape, strict=True):
            if getattr(self, key) not in (size, type(self).model_fields[key].default):
                raise InputError(
                    f"link.{key}={getattr(self, key)}, but {self.matrix_file} holds a matrix of "
                    f"{len(self.matrix)} measurements by {self.matrix.shape[1]} unknowns"
                )

    def idle_keys(self) -> dict[str, str]:
        keys = ("condition_number", "matrix_seed") if self.matrix_file else ()
        return dict.fromkeys(keys, "with link.matrix_file")

    @cached_property
    def matrix(self) -> np.ndarray:
        """A, (measurements, unknowns)."""
        if self.matrix_file:
            found = _read_matrix(Path(self.matrix_file))
            return found.astype(complex) if self.field == "complex" else found
        # NumPy promises that this generator's stream never changes.
        normal = np.random.RandomState(self.matrix_seed).randn(2, self.measurements, self.unknowns)
        drawn = normal[0] if self.field == "real" else (normal[0] + 1j * normal[1]) / math.sqrt(2)
        drawn = drawn / math.sqrt(self.measurements)
        if self.condition_number is None:
            return drawn
        left, values, right = np.linalg.svd(drawn, full_matrices=False)
        spaced = np.geomspace(self.condition_number, 1, len(values))
        return left * (spaced * np.linalg.norm(values) / np.linalg.norm(spaced)) @ right

    @cached_property
    def fixed_matrix(self) -> FixedMatrix:
        return FixedMatrix.of(self.matrix)

    @property
    def grid(self) -> tuple[int, int]:
        return 1, len(self.matrix)

    @property
    def symbol_count(self) -> int:
        return 0

    @property
    def noise_at_0_db(self) -> float:
        rows, columns = self.matrix.shape
        return self.active * self.fixed_matrix.scale**2 * columns / rows

    @property
    def block_values(self) -> int:
        return max(self.matrix.shape)

    @cached_property
    def batch_size(self) -> int:
        # Small, since ISTA keeps thousands of iterations of a batch, and SBL a matrix a block.
        return max(4, min(128, 2**24 // self.matrix.size))

    def paths(self) -> tuple[list[Hop], bool]:
        return [], False

    def prior(self, tolerance: float) -> Prior[Any]:
        raise InputError(f"link={self.name} has no channel's prior: use operator.linear_model()")

    def transmit(
        self, symbols: Tensor, noise_variance: Tensor, random: Random
    ) -> tuple[Tensor, Tensor, Channels]:
        blocks, (rows, columns) = len(symbols), self.matrix.shape

        def normal(size: int) -> Tensor:
            drawn = random.normal(blocks, size)
            return drawn if np.iscomplexobj(self.matrix) else drawn.real * math.sqrt(2)

        sparse = normal(columns) * (random.integers(2**30, blocks, columns) < self.active * 2**30)
        noise = normal(rows) * noise_variance.sqrt()[:, None]
        measured = sparse @ constant(self.matrix, sparse).T + noise
        return measured[:, None], symbols, {"end_to_end": sparse}


def _read_matrix(path: Path) -> np.ndarray:
    file = ArrayFile(path)
    names = ["A"] if "A" in file.names else file.names
    if len(names) != 1:
        raise InputError(f"{path}: holds {', '.join(names) or 'nothing'}. Name the matrix 'A'.")
    matrix = file.read(names[0])
    if matrix.ndim != 2 or not 1 <= min(matrix.shape) <= max(matrix.shape) <= 8192:
        raise InputError(
            f"{path}: expected a matrix (measurements, unknowns) of at most 8192 a side, "
            f"not the shape {matrix.shape}"
        )
    matrix = matrix.astype(complex) if matrix.imag.any() else matrix.real.astype(float)
    if not (largest := np.abs(matrix).max()):
        raise InputError(f"{path}: the matrix holds only zeros")
    if not 1e-15 <= largest <= 1e15:
        raise InputError(
            f"{path}: the largest entry is {largest:.1e}, and powers of that size leave the range "
            "of single precision. Scale the matrix."
        )
    return matrix
