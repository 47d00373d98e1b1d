"""The kriging against quadrature and against the textbook system of equations."""

import numpy as np
import pytest

from densurf.inference.recommended import kriging
from densurf.inference.recommended.group_sizes import SizeTail
from densurf.inference.recommended.patches import Patches, axis_covariances


def patches(rng, count, spread):
    return Patches(
        rng.uniform(0, 10, (count, 2)), rng.uniform(0, spread, (count, 2)), rng.uniform(1, 3, count)
    )


def test_the_covariance_of_two_patches_is_the_mean_over_their_points():
    first = Patches(np.array([[0.0, 0.0]]), np.array([[0.5, 0.0]]), np.ones(1))
    second = Patches(np.array([[1.5, 0.0]]), np.array([[2.0, 0.0]]), np.ones(1))
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    gaps = np.sqrt(0.5) * nodes[:, None] - 1.5 - np.sqrt(2.0) * nodes
    expected = weights @ np.exp(-(gaps**2) / (2 * 1.2**2)) @ weights / weights.sum() ** 2
    assert axis_covariances(first, second, 0, np.array([1.2])).item() == pytest.approx(expected, rel=1e-8)


def test_pooling_keeps_the_size_the_centre_and_the_spread():
    fine = patches(np.random.default_rng(1), 500, 0.1)
    coarse, _ = fine.pooled(30)

    def moments(each):
        return [
            each.sizes.sum(),
            *each.sizes @ each.centres,
            *each.sizes @ (each.variances + each.centres**2),
        ]

    assert 15 < len(coarse) <= 30
    assert moments(coarse) == pytest.approx(moments(fine))


@pytest.mark.parametrize(("along", "across", "share"), [(0, 0, 7), (1, 3, 2), (4, 2, 5)])
def test_weights_and_errors_solve_the_ordinary_kriging_equations(along, across, share):
    rng = np.random.default_rng(2)
    effort, cells = patches(rng, 25, 0.3), patches(rng, 40, 0.2)

    def covariance(first, second):
        total = 0
        for octave in range(5):
            scales = [np.array([14 / 2 ** (1 + start + octave)]) for start in (along, across)]
            product = np.prod(
                [axis_covariances(first, second, axis, scales[axis]) for axis in (0, 1)], axis=0
            )
            total = total + product[:, 0] / 2**octave
        return total

    field = kriging._FIELD_SHARES[share]
    scale = field / np.diag(covariance(effort, effort)).mean()
    among = scale * covariance(effort, effort) + np.diag((1 - field) * effort.sizes.mean() / effort.sizes)
    cross = scale * covariance(effort, cells) @ cells.sizes
    system = np.block([[among, np.ones((25, 1))], [np.ones((1, 25)), 0]])
    weights = np.linalg.solve(system, np.append(cross, cells.sizes.sum()))[:25]
    own = scale * cells.sizes @ covariance(cells, cells) @ cells.sizes

    method, candidate = kriging.Kriging(effort, 14.0, directed=True), (6 * along + across) * 8 + share
    target = method.target(cells)
    assert target.weights[candidate] == pytest.approx(weights, abs=1e-8)
    assert target.variances[candidate] == pytest.approx(own - 2 * weights @ cross + weights @ among @ weights)
    values, inverse = rng.normal(size=25), np.linalg.inv(system)[:25, :25]
    left_out = (inverse @ values) ** 2 / np.diag(inverse)
    assert method.evidence(values, values).squared_errors[candidate] == pytest.approx(left_out)


def test_the_tail_of_group_sizes_gives_the_excess_of_a_pareto():
    sizes = 1 + np.random.default_rng(3).pareto(1.5, 200_000)
    tail = SizeTail.of(sizes)
    assert tail.heaviness == pytest.approx(1 / 1.5, rel=0.1)
    # The typical largest of 100 is 100^(2/3), and of 2,000 it is 2000^(2/3).
    excess = np.mean(np.clip(sizes, 100 ** (2 / 3), 2000 ** (2 / 3)) - 100 ** (2 / 3))
    assert tail.unseen_share(100, 20) == pytest.approx(excess / sizes.mean(), rel=0.2)
    assert SizeTail.of(np.ones(50)).unseen_share(50, 20) == 0
