"""The cumulative B-spline on SO(3) x R^3 (the paper's equations 7 and 8; Sommer et al., CVPR 2020).

    R(t) = R_i prod_j Exp(lambda~_j d_j),   d_j = Log(R_{i+j-1}^T R_{i+j}),   j = 1 .. N-1
    p(t) = sum_j lambda_j p_{i+j},                                            j = 0 .. N-1

A control point is a 3x4 matrix [R | p]. It is perturbed as R Exp(dtheta), p + dp. docs/mathematics.md lists where the
paper's formulas are corrected.
"""

import math

import numpy as np

from ...common.arrays import Array, Matrix, Vector
from ..kernels import so3
from ..kernels.jit import kernel

# R_world_imu, position, angular velocity (IMU frame), velocity and acceleration (world frame)
State = tuple[Matrix, Vector, Vector, Vector, Vector]


def cumulative_blending_matrix(order: int) -> Array:
    """B~ of equations 2 and 3, with a last row of zeros so that lambda_j = lambda~_j - lambda~_{j+1} for every j."""
    degree = order - 1
    blending = np.zeros((order + 1, order))
    for m in range(order):
        for n in range(order):
            terms = ((-1) ** (k - m) * math.comb(order, k - m) * (degree - k) ** (degree - n) for k in range(m, order))
            blending[m, n] = sum(terms) / (math.factorial(n) * math.factorial(degree - n))
    return np.ascontiguousarray(np.cumsum(blending[::-1], axis=0)[::-1])


class Spline:
    """The part of the trajectory that is in the window. The kernels below count time from its `start_s`."""

    def __init__(self, order: int, knot_s: float, start_s: float) -> None:
        self.order, self.knot_s = order, knot_s
        self.blending = cumulative_blending_matrix(order)
        self.first_knot = math.floor(start_s / knot_s)
        self.start_s = self.first_knot * knot_s
        self.control = np.empty((0, 3, 4))

    def frozen(self) -> "Spline":
        """As it is now. Its control points are shared, since they are only ever replaced."""
        same = object.__new__(Spline)
        vars(same).update(vars(self))
        return same

    @property
    def segments(self) -> int:
        return len(self.control) - self.order + 1

    def extend_to(self, end_s: float) -> None:
        """Add control points, for the caller to fill, until the spline is defined at `end_s`.

        The array is always a new one, because earlier steps keep the old one.
        """
        count = math.floor((end_s - self.start_s) / self.knot_s) + self.order
        longer = np.empty((max(count, len(self.control)), 3, 4))
        longer[: len(self.control)] = self.control
        self.control = longer

    def drop(self, segments: int) -> None:
        self.control = self.control[segments:]
        self.first_knot += segments
        self.start_s = self.first_knot * self.knot_s

    def at(self, time_s: float) -> State:
        state: State = evaluate(self.control, self.blending, self.knot_s, time_s - self.start_s)
        return state

    def pose(self, time_s: float) -> Array:
        return pose_of(self.at(time_s))


def pose_of(state: State) -> Array:
    (x, y, z), p = state[0], state[1]
    return np.array((*x, p[0], *y, p[1], *z, p[2], 0.0, 0.0, 0.0, 1.0)).reshape(4, 4)


@kernel
def locate(control: Array, blending: Array, knot_s: float, time_s: float) -> tuple[int, float]:
    """The segment i and the normalised time s (equation 4). The segment exists whatever the time, even for NaN."""
    last = len(control) - blending.shape[1]
    knots = time_s / knot_s
    segment = last if knots >= last else int(knots) if knots > 0 else 0
    return segment, knots - segment


@kernel
def basis(blending: Array, j: int, s: float, knot_s: float) -> Vector:
    """lambda~_j (equation 6) and its first two derivatives in time."""
    value = rate = half_curve = 0.0
    for n in range(blending.shape[1] - 1, -1, -1):
        half_curve = half_curve * s + rate
        rate = rate * s + value
        value = value * s + blending[j, n]
    return (value, rate / knot_s, 2 * half_curve / knot_s**2)


@kernel
def knot_rotation(control: Array, m: int) -> Vector:
    """d of equation 11: the rotation vector from control point m - 1 to m."""
    before, after = so3.matrix_at(control[m - 1], 0), so3.matrix_at(control[m], 0)
    return so3.log(so3.matmul(so3.transpose(before), after))


@kernel
def position_of(point: Array) -> Vector:
    return (point[0, 3], point[1, 3], point[2, 3])


@kernel
def put_pose(point: Array, rotation: Matrix, position: Vector) -> None:
    so3.put_matrix(point, 0, rotation)
    point[0, 3], point[1, 3], point[2, 3] = position


@kernel
def evaluate(control: Array, blending: Array, knot_s: float, time_s: float) -> State:
    i, s = locate(control, blending, knot_s, time_s)
    rotation, position = so3.matrix_at(control[i], 0), position_of(control[i])
    omega = velocity = acceleration = so3.ZERO
    for j in range(1, blending.shape[1]):
        value, rate, curve = basis(blending, j, s, knot_s)
        d = knot_rotation(control, i + j)
        turn = so3.exp(so3.scale(value, d))
        rotation = so3.matmul(rotation, turn)
        omega = so3.add_scaled(so3.apply_transposed(turn, omega), rate, d)
        stride = so3.sub(position_of(control[i + j]), position_of(control[i + j - 1]))
        position = so3.add_scaled(position, value, stride)
        velocity = so3.add_scaled(velocity, rate, stride)
        acceleration = so3.add_scaled(acceleration, curve, stride)
    return rotation, position, omega, velocity, acceleration


@kernel
def jacobians(
    control: Array, blending: Array, knot_s: float, time_s: float, of_rotation: Array, of_omega: Array
) -> None:
    """Write dR/dR_{i+j} and d omega/dR_{i+j} to columns 6j .. 6j+2 of two three-row arrays.

    Both are those of the paper's section III-B, multiplied on the left by R(t), so that they are along the world's
    axes. That turns P_j into the running product R_i A_1 .. A_j, and one forward pass is enough.
    """
    i, s = locate(control, blending, knot_s, time_s)
    rotation, omega = so3.matrix_at(control[i], 0), so3.ZERO
    rotation_term, omega_term = rotation, (so3.ZERO, so3.ZERO, so3.ZERO)
    order = blending.shape[1]
    for j in range(1, order):
        value, rate, _ = basis(blending, j, s, knot_s)
        d = knot_rotation(control, i + j)
        turn, jr = so3.exp(so3.scale(value, d)), so3.right_jacobian(so3.scale(value, d))
        swept = so3.matmul(rotation, so3.matmul(so3.hat(omega), so3.transpose(jr)))
        rotation = so3.matmul(rotation, turn)
        omega = so3.add_scaled(so3.apply_transposed(turn, omega), rate, d)
        rotation_by_d = so3.scale_matrix(value, so3.matmul(rotation, jr))
        omega_by_d = so3.combine(value, swept, rate, rotation)
        d_by_after = so3.right_jacobian_inverse(d)
        d_by_before = so3.transpose(d_by_after)
        earlier = so3.combine(1.0, rotation_term, -1.0, so3.matmul(rotation_by_d, d_by_before))
        so3.put_matrix(of_rotation, 6 * (j - 1), earlier)
        earlier = so3.combine(1.0, omega_term, -1.0, so3.matmul(omega_by_d, d_by_before))
        so3.put_matrix(of_omega, 6 * (j - 1), earlier)
        rotation_term = so3.matmul(rotation_by_d, d_by_after)
        omega_term = so3.matmul(omega_by_d, d_by_after)
    so3.put_matrix(of_rotation, 6 * (order - 1), rotation_term)
    so3.put_matrix(of_omega, 6 * (order - 1), omega_term)


@kernel
def position_jacobian(blending: Array, knot_s: float, s: float, derivative: int, rows: Array) -> None:
    """Write the derivative of p, v or a by p_{i+j} to the diagonal of columns 6j+3 .. 6j+5."""
    for j in range(blending.shape[1]):
        weight = so3.sub(basis(blending, j, s, knot_s), basis(blending, j + 1, s, knot_s))
        for axis in range(3):
            rows[axis, 6 * j + 3 + axis] = weight[derivative]


@kernel
def retract(control: Array, step: Array) -> None:
    """control <- control boxplus step, six numbers a control point."""
    for m in range(len(control)):
        rotation = so3.matmul(so3.matrix_at(control[m], 0), so3.exp(so3.vector_at(step, 6 * m)))
        position = so3.add(position_of(control[m]), so3.vector_at(step, 6 * m + 3))
        put_pose(control[m], rotation, position)


@kernel
def difference(control: Array, origin: Array, step: Array) -> None:
    """step <- control boxminus origin, for as many control points as `origin` has."""
    for m in range(len(origin)):
        turn = so3.matmul(so3.transpose(so3.matrix_at(origin[m], 0)), so3.matrix_at(control[m], 0))
        so3.put_vector(step, 6 * m, so3.log(turn))
        so3.put_vector(step, 6 * m + 3, so3.sub(position_of(control[m]), position_of(origin[m])))


@kernel
def state_jacobian(control: Array, blending: Array, knot_s: float, time_s: float, rows: Array) -> None:
    """Into (12, 6N) zeros, for position, attitude, velocity and angular velocity along the world's axes."""
    s = locate(control, blending, knot_s, time_s)[1]
    position_jacobian(blending, knot_s, s, 0, rows[:3])
    position_jacobian(blending, knot_s, s, 1, rows[6:9])
    jacobians(control, blending, knot_s, time_s, rows[3:6], rows[9:])
