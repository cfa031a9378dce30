"""Products, Cholesky factors and triangular solves of small matrices, inside compiled code.

Outputs and right-hand operands have contiguous rows and live in buffers from `BufferPool`. A left
operand may be any view. Large matrices go a block at a time, which keeps them in the cache and
skips blocks of zeros: the knots of a group effect make large matrices that are mostly diagonal.
"""

import math

import numpy as np

from swath.compiled import njit
from swath.solvers.mra.tile import (
    ADD,
    ASSIGN,
    COLUMNS,
    ROWS,
    SOLVE,
    SUBTRACT,
    line,
    update_tile,
)

# Nothing below allocates, so reference counting is switched off.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
inner = njit(no_cpython_wrapper=True, fastmath={"contract"}, **_OPTIONS)
reduction = njit(no_cpython_wrapper=True, fastmath={"contract", "reassoc"}, **_OPTIONS)
entry = njit(nogil=True, cache=True, **_OPTIONS)

# A plain integer constant would make Numba compile a copy of the callee for each value.
PLUS, MINUS, EQUALS = np.int64(ADD), np.int64(SUBTRACT), np.int64(ASSIGN)
FULL, UPPER = np.int64(0), np.int64(1)
LARGE, _BLOCK = 512, 8 * COLUMNS


@inner
def _is_zero(a: np.ndarray) -> bool:
    for i in range(a.shape[0]):
        for j in range(a.shape[1]):
            if a[i, j] != 0.0:
                return False
    return True


@inner
def multiply(out: np.ndarray, mode: int, left: np.ndarray, right: np.ndarray, part: int) -> None:
    """out += left @ right, or -= or =. With `UPPER`, entries below the diagonal are unspecified."""
    if max(out.shape[0], out.shape[1], left.shape[1]) <= LARGE:
        _multiply(out, mode, left, right, part)
    else:
        _multiply_blocks(out, mode, left, right, part)


@inner
def _multiply_blocks(
    out: np.ndarray, mode: int, left: np.ndarray, right: np.ndarray, part: int
) -> None:
    if mode == EQUALS:
        clear(out)
        mode = PLUS  # type: ignore[assignment]
    for i in range(0, out.shape[0], _BLOCK):
        for k in range(0, left.shape[1], _BLOCK):
            a = left[i : i + _BLOCK, k : k + _BLOCK]
            if _is_zero(a):
                continue
            for j in range(i if part else 0, out.shape[1], _BLOCK):
                b = right[k : k + _BLOCK, j : j + _BLOCK]
                if not _is_zero(b):
                    _multiply(out[i : i + _BLOCK, j : j + _BLOCK], mode, a, b, FULL)


@inner
def _multiply(out: np.ndarray, mode: int, left: np.ndarray, right: np.ndarray, part: int) -> None:
    rows, columns = out.shape
    for j in range(0, columns, COLUMNS):
        for i in range(0, min(rows, j + COLUMNS) if part else rows, ROWS):
            start = max(i, j) if part else j
            stop = min(columns, j + COLUMNS)
            update_tile(out, left, right, (i, rows), (start, stop), (0, left.shape[1]), mode)


@inner
def cholesky(a: np.ndarray) -> bool:
    """Replace the upper triangle of a by U, where U'U = a. False if a is not positive definite."""
    step = _BLOCK if len(a) > LARGE else LARGE
    for i in range(0, len(a), step):
        corner, panel = a[i : i + step, i : i + step], a[i : i + step, i + step :]
        if not _cholesky(corner):
            return False
        if panel.shape[1]:
            _solve_lower(corner.T, panel)
            _multiply_blocks(a[i + step :, i + step :], MINUS, panel.T, panel, UPPER)
    return True


@inner
def _cholesky(a: np.ndarray) -> bool:
    size, lower = a.shape[0], a.T
    for i in range(0, size, ROWS):
        stop = min(size, i + ROWS)
        update_tile(a, lower, a, (i, stop), (i, stop), (0, i), SUBTRACT)
        for k in range(i, stop):
            if not 0.0 < a[k, k] < math.inf:
                return False
            a[k, k] = math.sqrt(a[k, k])
            for j in range(k + 1, stop):
                a[k, j] /= a[k, k]
                a[j, k] = 0.0
                for row in range(k + 1, j + 1):
                    a[row, j] -= a[k, row] * a[k, j]
        for j in range(stop, size, COLUMNS):
            update_tile(a, lower, a, (i, stop), (j, size), (0, i), SOLVE)
    return True


@inner
def solve_lower(lower: np.ndarray, b: np.ndarray) -> None:
    """b = inverse(lower) @ b."""
    step = _BLOCK if len(b) > LARGE else LARGE
    for i in range(0, len(b), step):
        done = b[i : i + step]
        if i:
            _multiply_blocks(done, MINUS, lower[i : i + step, :i], b[:i], FULL)
        _solve_lower(lower[i : i + step, i : i + step], done)


@inner
def _solve_lower(lower: np.ndarray, b: np.ndarray) -> None:
    rows, columns = b.shape
    for i in range(0, rows, ROWS):
        for j in range(0, columns, COLUMNS):
            update_tile(b, lower, b, (i, rows), (j, columns), (0, i), SOLVE)


@inner
def solve_upper(upper: np.ndarray, b: np.ndarray) -> None:
    """b = inverse(upper) @ b."""
    solve_lower(upper[::-1, ::-1], b[::-1])


@inner
def invert_lower(out: np.ndarray, lower: np.ndarray) -> None:
    """out = inverse(lower), skipping the zeros."""
    size = out.shape[0]
    clear(out)
    for i in range(size):
        out[i, i] = 1.0
    if size > LARGE:
        solve_lower(lower, out)
        return
    for i in range(0, size, ROWS):
        stop = min(size, i + ROWS)
        for j in range(0, stop, COLUMNS):
            update_tile(out, lower, out, (i, stop), (j, stop), (j, i), SOLVE)


@inner
def triangle_gram(out: np.ndarray, mode: int, lower: np.ndarray) -> None:
    """The upper triangle of out += lower' lower, or -=, skipping the zeros."""
    size, upper = out.shape[0], lower.T
    if size > LARGE:
        _multiply_blocks(out, mode, upper, lower, UPPER)
        return
    for i in range(0, size, ROWS):
        for j in range(i, size, COLUMNS):
            update_tile(out, upper, lower, (i, size), (j, size), (j, size), mode)


@inner
def clear(out: np.ndarray) -> None:
    """out = 0."""
    for i in range(out.shape[0]):
        row = line(out, i, 0)
        for j in range(out.shape[1]):
            row[j] = 0.0


@inner
def copy(out: np.ndarray, source: np.ndarray) -> None:
    """out = source, both with contiguous rows."""
    for i in range(out.shape[0]):
        row, values = line(out, i, 0), line(source, i, 0)
        for j in range(out.shape[1]):
            row[j] = values[j]


@inner
def transpose(out: np.ndarray, source: np.ndarray) -> None:
    """out = source'."""
    for i in range(out.shape[0]):
        row = line(out, i, 0)
        for j in range(out.shape[1]):
            row[j] = line(source, j, 0)[i]


@inner
def mirror(a: np.ndarray, first: int) -> None:
    """Fill the lower triangle from the upper, in the rows from `first` on."""
    for i in range(first, a.shape[0]):
        row = line(a, i, 0)
        for j in range(i):
            row[j] = line(a, j, 0)[i]


@inner
def log_determinant(factor: np.ndarray) -> float:
    """log det(U'U)."""
    total = 0.0
    for i in range(factor.shape[0]):
        total += math.log(factor[i, i])
    return 2.0 * total
