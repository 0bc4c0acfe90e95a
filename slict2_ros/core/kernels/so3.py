"""3-vectors, 3x3 matrices and SO(3) as tuples, for use inside kernels. Angles are in radians."""

import math

from ...common.arrays import Array, Matrix, Vector
from .jit import kernel

IDENTITY = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
ZERO = (0.0, 0.0, 0.0)
_SERIES_BELOW_RAD2 = 1e-3


@kernel
def vector_at(row: Array, first: int) -> Vector:
    return (row[first] + 0.0, row[first + 1] + 0.0, row[first + 2] + 0.0)


@kernel
def matrix_at(rows: Array, first: int) -> Matrix:
    return (vector_at(rows[0], first), vector_at(rows[1], first), vector_at(rows[2], first))


@kernel
def put_vector(row: Array, first: int, v: Vector) -> None:
    row[first], row[first + 1], row[first + 2] = v


@kernel
def put_matrix(rows: Array, first: int, m: Matrix) -> None:
    put_vector(rows[0], first, m[0])
    put_vector(rows[1], first, m[1])
    put_vector(rows[2], first, m[2])


@kernel
def add(a: Vector, b: Vector) -> Vector:
    return (a[0] + b[0], a[1] + b[1], a[2] + b[2])


@kernel
def sub(a: Vector, b: Vector) -> Vector:
    return (a[0] - b[0], a[1] - b[1], a[2] - b[2])


@kernel
def scale(k: float, a: Vector) -> Vector:
    return (k * a[0], k * a[1], k * a[2])


@kernel
def add_scaled(a: Vector, k: float, b: Vector) -> Vector:
    return (a[0] + k * b[0], a[1] + k * b[1], a[2] + k * b[2])


@kernel
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Vector, b: Vector) -> Vector:
    return (a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0])


@kernel
def apply(m: Matrix, v: Vector) -> Vector:
    return (dot(m[0], v), dot(m[1], v), dot(m[2], v))


@kernel
def apply_transposed(m: Matrix, v: Vector) -> Vector:
    return add_scaled(add_scaled(scale(v[0], m[0]), v[1], m[1]), v[2], m[2])


@kernel
def transpose(m: Matrix) -> Matrix:
    return ((m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2]))


@kernel
def matmul(a: Matrix, b: Matrix) -> Matrix:
    return (apply_transposed(b, a[0]), apply_transposed(b, a[1]), apply_transposed(b, a[2]))


@kernel
def combine(j: float, a: Matrix, k: float, b: Matrix) -> Matrix:
    """j a + k b."""
    return (
        add_scaled(scale(j, a[0]), k, b[0]),
        add_scaled(scale(j, a[1]), k, b[1]),
        add_scaled(scale(j, a[2]), k, b[2]),
    )


@kernel
def scale_matrix(k: float, m: Matrix) -> Matrix:
    return (scale(k, m[0]), scale(k, m[1]), scale(k, m[2]))


@kernel
def add_outer(m: Matrix, a: Vector, b: Vector) -> Matrix:
    return (add_scaled(m[0], a[0], b), add_scaled(m[1], a[1], b), add_scaled(m[2], a[2], b))


@kernel
def hat(v: Vector) -> Matrix:
    return ((0.0, -v[2], v[1]), (v[2], 0.0, -v[0]), (-v[1], v[0], 0.0))


@kernel
def _quadratic(v: Vector, a: float, b: float) -> Matrix:
    """I + a hat(v) + b hat(v)^2, the form of Exp and of both its Jacobians."""
    x, y, z = v
    return (
        (1 - b * (y * y + z * z), b * x * y - a * z, b * x * z + a * y),
        (b * x * y + a * z, 1 - b * (x * x + z * z), b * y * z - a * x),
        (b * x * z - a * y, b * y * z + a * x, 1 - b * (x * x + y * y)),
    )


@kernel
def _coefficients(angle2: float) -> Vector:
    """sin(a) / a, (1 - cos a) / a^2 and (a - sin a) / a^3."""
    if angle2 < _SERIES_BELOW_RAD2:
        return (
            1 - angle2 / 6 * (1 - angle2 / 20 * (1 - angle2 / 42)),
            0.5 - angle2 / 24 * (1 - angle2 / 30 * (1 - angle2 / 56)),
            1 / 6 - angle2 / 120 * (1 - angle2 / 42),
        )
    angle = math.sqrt(angle2)
    sinc = math.sin(angle) / angle
    return (sinc, (1 - math.cos(angle)) / angle2, (1 - sinc) / angle2)


@kernel
def exp(v: Vector) -> Matrix:
    a, b, _ = _coefficients(dot(v, v))
    return _quadratic(v, a, b)


@kernel
def right_jacobian(v: Vector) -> Matrix:
    _, b, c = _coefficients(dot(v, v))
    return _quadratic(v, -b, c)


@kernel
def right_jacobian_inverse(v: Vector) -> Matrix:
    angle2 = dot(v, v)
    if angle2 < _SERIES_BELOW_RAD2:
        return _quadratic(v, 0.5, 1 / 12 + angle2 / 720)
    a, b, _ = _coefficients(angle2)
    return _quadratic(v, 0.5, (1 - a / (2 * b)) / angle2)


@kernel
def log(m: Matrix) -> Vector:
    """For rotations well short of a half turn, such as that between two control points."""
    axis_sine = (0.5 * (m[2][1] - m[1][2]), 0.5 * (m[0][2] - m[2][0]), 0.5 * (m[1][0] - m[0][1]))
    sine2, cosine = dot(axis_sine, axis_sine), 0.5 * (m[0][0] + m[1][1] + m[2][2] - 1)
    if sine2 < 1e-4 and cosine > 0:
        return scale(1 + sine2 * (1 / 6 + sine2 * (3 / 40 + sine2 * 15 / 336)), axis_sine)
    sine = math.sqrt(sine2)
    return scale(math.atan2(sine, cosine) / sine, axis_sine)


@kernel
def turn_between(R_world_a: Matrix, R_world_b: Matrix) -> Vector:
    """The rotation vector that takes a to b, along the world's axes."""
    return log(matmul(R_world_b, transpose(R_world_a)))


@kernel
def orthonormalised(m: Matrix) -> Matrix:
    """One Newton step, which removes the rounding errors that build up in a long product of rotations."""
    return combine(1.5, m, -0.5, matmul(m, matmul(transpose(m), m)))
