"""The banded solver, its covariance and the marginalisation, against dense linear algebra."""

import numpy as np
import pytest

from slict2_ros.core.solver.blocks import Blocks
from slict2_ros.core.solver.cholesky import BandedCholesky
from slict2_ros.core.solver.normal_equations import NormalEquations, Singular, sparse_step
from slict2_ros.core.solver.prior import Prior, marginalise

POINTS, GLOBALS = 12, 9


def dense(system):
    n, width = system.band.shape
    lower = sum(np.diag(system.band[: n - k, k], -k) for k in range(min(width, n)))
    lower = np.block([[lower, np.zeros((n, GLOBALS))], [system.edge[:-1], np.tril(system.corner[:-1, :-1])]])
    return lower + np.tril(lower, -1).T, np.concatenate((system.edge[-1], system.corner[-1, :-1]))


def random_system(segments=POINTS - 3):
    """In both forms: ours, and the dense matrix and gradient."""
    rows = np.random.default_rng(0).normal(size=(segments, 40, 24 + GLOBALS + 1))
    system, jacobian = NormalEquations.zeros(POINTS, 4, GLOBALS), np.zeros((segments, 40, 6 * POINTS + GLOBALS))
    system.add(Blocks(rows.transpose(0, 2, 1) @ rows, np.arange(segments), 0))
    for k in range(segments):
        jacobian[k, :, 6 * k : 6 * k + 24], jacobian[k, :, -GLOBALS:] = rows[k, :, :24], rows[k, :, 24:-1]
    jacobian = jacobian.reshape(segments * 40, -1)
    return system, jacobian.T @ jacobian, jacobian.T @ rows[:, :, -1].ravel()


def test_banded_sparse_and_dense_solves_agree():
    system, matrix, gradient = random_system()
    for step in (BandedCholesky(system).step(), sparse_step(system)):
        np.testing.assert_allclose(np.concatenate(step), -np.linalg.solve(matrix, gradient), atol=1e-10)


def test_combined_columns_give_what_written_out_ones_do():
    rng = np.random.default_rng(3)
    rows, combinations = rng.normal(size=(9, 40, 24 + 4 + 1)), rng.normal(size=(9, 4, GLOBALS - 4))
    whole = np.concatenate((rows[..., :-1], rows[..., 24:-1] @ combinations, rows[..., -1:]), axis=2)
    short, long = (NormalEquations.zeros(POINTS, 4, GLOBALS) for _ in range(2))
    short.add(Blocks(rows.transpose(0, 2, 1) @ rows, np.arange(9), 0, combinations), 2, 8)
    long.add(Blocks(whole.transpose(0, 2, 1) @ whole, np.arange(9), 0), 2, 8)
    for own, expected in zip(dense(short), dense(long), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-9)


def test_the_covariance_is_the_inverses_tail():
    system, matrix, _ = random_system()
    rows, chosen = np.random.default_rng(1).normal(size=(12, 24 + GLOBALS)), np.zeros((12 + GLOBALS, len(matrix)))
    chosen[:12, -24 - GLOBALS :], chosen[12:, -GLOBALS:] = rows, np.eye(GLOBALS)
    np.testing.assert_allclose(
        BandedCholesky(system).covariance(rows), chosen @ np.linalg.solve(matrix, chosen.T), atol=1e-10
    )


def test_marginalising_is_the_schur_complement_and_the_walk_adds_variance():
    system, matrix, gradient = random_system(segments=4)
    control, walk = np.tile(np.eye(3, 4), (POINTS, 1, 1)), np.full(8, 0.01)
    own_matrix, own_gradient = dense(marginalise(system, control, np.zeros(GLOBALS), 4, walk).system)
    touched, left = np.r_[:42, -GLOBALS:0], np.r_[:18, -GLOBALS:0]
    covariance = np.linalg.inv(matrix[np.ix_(touched, touched)])
    own_covariance = np.linalg.inv(own_matrix[np.ix_(left, left)])
    np.testing.assert_allclose(own_covariance, covariance[24:, 24:] + np.diag([0] * 18 + [*walk, 0]), atol=1e-10)
    np.testing.assert_allclose(own_covariance @ own_gradient[left], (covariance @ gradient[touched])[24:], atol=1e-10)


def test_the_prior_is_recentred_on_the_present_states():
    system, matrix, gradient = random_system()
    control, shift = np.tile(np.eye(3, 4), (POINTS, 1, 1)), np.random.default_rng(2).normal(size=len(matrix))
    prior, target = (
        marginalise(system, control.copy(), np.zeros(GLOBALS), 0, np.zeros(8)),
        NormalEquations.zeros(POINTS, 4, GLOBALS),
    )
    shift[:-GLOBALS].reshape(-1, 6)[:, :3] = 0
    control[:, :, 3] = shift[:-GLOBALS].reshape(-1, 6)[:, 3:]
    prior.add_to(target, control, shift[-GLOBALS:])
    np.testing.assert_allclose(dense(target)[1], gradient + matrix @ shift, atol=1e-9)


def test_a_singular_system_is_an_exception():
    with pytest.raises(Singular):
        BandedCholesky(NormalEquations.zeros(POINTS, 4, GLOBALS))


def test_a_velocity_factor_adds_its_own_normal_equations():
    system, matrix, gradient = random_system()
    direction, error_m_s, sigma_m_s, knot_s = np.array([0.6, 0.0, -0.8]), 0.3, 0.02, 0.01
    Prior(system, np.empty(0), np.empty(0)).add_velocity(direction, error_m_s, sigma_m_s, knot_s)

    def residual(step):
        positions = step[: 6 * POINTS].reshape(-1, 6)[:, 3:]
        return (error_m_s + direction @ (positions[1] - positions[0]) / knot_s) / sigma_m_s

    row = np.array([(residual(step) - residual(-step)) / 2e-6 for step in 1e-6 * np.eye(len(matrix))])
    np.testing.assert_allclose(dense(system)[0], matrix + np.outer(row, row), rtol=1e-6)
    np.testing.assert_allclose(dense(system)[1], gradient + row * residual(np.zeros(len(matrix))), rtol=1e-6)
