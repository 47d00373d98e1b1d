import numpy as np
import pytest

from densurf.engine.optimiser import Bounds, Status, minimise

FREE = Bounds(np.full(2, -np.inf), np.full(2, np.inf))


def valleys(centres):
    """Rosenbrock's function, with a minimum at (a, a^2) for each member's a."""

    def objective(members, points):
        (x, y), a = points.T, centres[members]
        value = (a - x) ** 2 + 30 * (y - x**2) ** 2
        return value, np.column_stack([-2 * (a - x) - 120 * x * (y - x**2), 60 * (y - x**2)])

    return objective


def test_each_member_reaches_its_own_minimum_by_the_path_it_would_take_alone():
    centres, start = np.array([-1.0, 0.3, 2.0]), np.tile([-1.2, 1.0], (3, 1))
    found = minimise(valleys(centres), start, FREE)
    assert found.point == pytest.approx(np.column_stack([centres, centres**2]), abs=1e-3)
    alone = minimise(valleys(centres[2:]), start[2:], FREE)
    assert alone.point[0] == pytest.approx(found.point[2], abs=1e-12)
    assert alone.evaluations[0] == found.evaluations[2]


@pytest.mark.parametrize("lower", [-5.0, 0.5])
def test_a_bound_or_a_fixed_value_holds(lower):
    bounds = Bounds(np.array([lower, -np.inf]), np.array([0.5, np.inf]))
    found = minimise(valleys(np.array([2.0])), np.zeros((1, 2)), bounds)
    assert found.converged.all()
    assert found.point[0] == pytest.approx([0.5, 0.25], abs=1e-4)


def test_the_rows_of_a_fixed_parameter_do_not_stiffen_a_given_hessian():
    def bowl(members, points):
        x, y = points.T
        return x**2 / 2 + 1000 * x * y, np.column_stack([x + 1000 * y, 1000 * x])

    bounds = Bounds(np.array([-np.inf, 0.0]), np.array([np.inf, 0.0]))
    found = minimise(bowl, np.array([[1e-3, 0.0]]), bounds, hessian=np.array([[1.0, 500.0], [500.0, 0.0]]))
    assert found.point[0] == pytest.approx([0, 0], abs=1e-12)
    assert found.evaluations[0] == 2


def test_members_that_fail_say_how():
    def objective(members, points):
        value, gradient = np.sum(points**2, axis=1), 2 * points
        value = np.select([members == 1, members == 3], [np.nan, -points.sum(axis=1)], value)
        gradient[members == 2] *= -1
        gradient[members == 3] = -1
        return value, gradient

    found = minimise(objective, np.ones((4, 2)), FREE, max_rounds=60)
    assert list(found.status) == [Status.CONVERGED, Status.NOT_FINITE, Status.STALLED, Status.OUT_OF_STEPS]


@pytest.mark.parametrize("error", [0.1, 1.0, 10.0])
def test_a_rough_objective_saves_exact_evaluations_but_never_ends_a_search(error):
    centres, rng, slacks = np.linspace(-1, 2, 20), np.random.default_rng(1), []
    exact = valleys(centres)

    def rough(members, points, slack):
        slacks.extend(slack)
        value, gradient = exact(members, points)
        return value + slack / 2, gradient + error * np.sqrt(slack)[:, None] * rng.normal(size=points.shape)

    found = minimise(exact, np.tile([-1.2, 1.0], (20, 1)), FREE, approximate=rough)
    assert found.converged.all()
    assert np.mean(np.array(slacks) > 0) > 0.3
    assert found.point == pytest.approx(np.column_stack([centres, centres**2]), abs=1e-3)
    np.testing.assert_array_equal(found.gradient, exact(np.arange(20), found.point)[1])
