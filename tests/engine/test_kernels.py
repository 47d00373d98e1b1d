"""Each CPU layout against NumPy's dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from densurf.engine import sampling
from densurf.engine.backend import Structure
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.cpu.cores import using_cores
from densurf.engine.cpu.dense import LapackSystem
from densurf.engine.cpu.panel_system import PanelSystem
from densurf.engine.cpu.recycling import recycled
from densurf.engine.cpu.sparse import LaneSystem
from densurf.engine.cpu.tiled import TiledSystem
from densurf.engine.elimination import Elimination, cheapest_elimination, minimum_degree
from densurf.engine.structure import hessian_structure, penalty_structure
from densurf.engine.symbolic import Symbolic


def lattice(side):
    path = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    stiffness = sparse.csr_array(sparse.kronsum(path, path))
    return sparse.eye_array(side**2, format="csr"), stiffness, sparse.csr_array(stiffness @ stiffness)


def prepared(layout, side, rng):
    size, matrices = side**2, lattice(side)
    if layout in (LaneSystem, PanelSystem):
        design = sparse.csr_array(matrices[1][rng.integers(size, size=300)].multiply(rng.random((300, size))))
        structure = hessian_structure(matrices, design, [])
        symbolic = Symbolic(structure.pattern)
        return layout(structure, symbolic if layout is LaneSystem else symbolic.elimination), matrices, design
    if layout is TiledSystem:
        matrices = tuple(sparse.diags_array(rng.random(size), format="csr") for _ in range(3))
    return layout(Structure(size, matrices, None)), matrices, rng.normal(size=(601, size))


@pytest.mark.parametrize("layout", [LaneSystem, PanelSystem, LapackSystem, TiledSystem])
@pytest.mark.parametrize(("side", "batch"), [(5, 1), (7, 3), (13, 11)])
def test_a_system_is_dense_algebra_and_flags_a_member_that_is_not_positive(layout, side, batch):
    rng = np.random.default_rng(side)
    system, matrices, design = prepared(layout, side, rng)
    coefficients, weights = rng.random((batch, 3)) + 0.1, rng.random((batch, design.shape[0]))
    weights[:, ::7], weights[:, 1] = 0, -1e-3
    good = np.arange(batch) != 1
    coefficients[~good] = -1e4
    dense, penalties = sparse.csr_array(design).toarray(), np.array([m.toarray() for m in matrices])
    truth = np.tensordot(coefficients, penalties, 1) + (dense.T * weights[:, None, :]) @ dense
    covariance, vectors = np.linalg.inv(truth[good]), rng.normal(size=(batch, side**2))

    rows = system.rows(design)
    with np.errstate(all="ignore"):
        factor = system.factorise(system.add(system.assemble(coefficients), rows, weights), batch)
        solved, inverse = system.solve(factor, vectors), system.invert(factor)
        traces, leverages = system.traces(inverse, batch), system.leverages(inverse, rows, batch)
    assert np.isnan(factor.log_determinant[~good]).all()
    assert factor.log_determinant[good] == pytest.approx(np.linalg.slogdet(truth[good])[1], rel=1e-11)
    assert solved[good] == pytest.approx(np.einsum("bij,bj->bi", covariance, vectors[good]), abs=1e-10)
    assert traces[good] == pytest.approx(np.einsum("bij,kij->bk", covariance, penalties), rel=1e-10)
    assert leverages[good] == pytest.approx(np.sum(dense @ covariance * dense, axis=2), rel=1e-9)

    for count in (0, 2, 5):
        matrix = system.assemble(coefficients[good])
        for _ in range(count):
            matrix = system.add(matrix, rows, weights[good] / count)
        whole = truth[good] if count else np.tensordot(coefficients[good], penalties, 1)
        found = system.factorise(matrix, good.sum()).log_determinant
        assert found == pytest.approx(np.linalg.slogdet(whole)[1], rel=1e-11)

    shared = system.factorise(system.add(system.assemble(coefficients[:1]), rows, weights[:1]), 1)
    assert system.solve(shared, vectors) == pytest.approx(vectors @ covariance[0], abs=1e-10)


@pytest.mark.parametrize("batch", [1, 8, 13])
@pytest.mark.parametrize("density", [0.05, 0.9])
def test_an_operator_is_its_matrix(batch, density):
    rng = np.random.default_rng(batch)
    matrix = sparse.csr_array(rng.normal(size=(41, 29)) * (rng.random((41, 29)) < density))
    operator, right, left = CpuBackend().operator(matrix), rng.random((batch, 29)), rng.random((batch, 41))
    assert operator.apply(right) == pytest.approx(right @ matrix.toarray().T, abs=1e-13)
    assert operator.adjoint(left) == pytest.approx(left @ matrix.toarray(), abs=1e-13)


def test_a_large_factor_on_any_number_of_cores_is_dense_algebra(monkeypatch):
    # Three linked fields give panels that are cut, updates that scatter, and a trunk for the cores to share.
    monkeypatch.setattr("densurf.engine.cpu.panel_system._OPERATIONS_A_CORE", 1.0)
    monkeypatch.setattr("densurf.engine.cpu.panel_system._ROWS_A_CORE", 10)
    unit, _, square = lattice(22)
    times = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(3, 3))
    matrix = sparse.csr_array(sparse.block_diag([sparse.kron(times, square + unit), unit]))
    structure = penalty_structure([matrix])
    system = PanelSystem(structure, cheapest_elimination(structure.pattern))
    covariance = np.linalg.inv(matrix.toarray())
    vectors = np.random.default_rng(0).normal(size=(29, len(covariance)))
    rows = system.rows(sparse.eye_array(len(covariance), format="csr"))
    for cores in (1, 2, 3):
        with using_cores(cores):
            factor = system.factorise(system.assemble(np.ones((1, 1))), 1)
            inverse = system.invert(factor)
            assert factor.log_determinant == pytest.approx(-np.linalg.slogdet(covariance)[1], rel=1e-12)
            assert system.leverages(inverse, rows, 1)[0] == pytest.approx(np.diag(covariance), rel=1e-11)
            assert system.traces(inverse, 1)[0] == pytest.approx(len(covariance), rel=1e-12)
            for count in (1, 3, 29):
                assert system.solve(factor, vectors[:count]) == pytest.approx(
                    vectors[:count] @ covariance, abs=1e-11
                )
            assert np.isnan(system.factorise(system.assemble(-np.ones((1, 1))), 1).log_determinant).all()
    assert len(system.schedule.divided(3).trunk) > 0


def test_the_ordering_with_the_fewest_operations_is_chosen():
    times = sparse.diags_array([1.0, 1.0, 1.0], offsets=[-1, 0, 1], shape=(10, 10))
    pattern = sparse.csr_array(sparse.kron(times, abs(lattice(16)[2])))
    chosen = cheapest_elimination(pattern)
    assert sorted(chosen.order) == list(range(pattern.shape[0]))
    assert chosen.operations < 0.9 * Elimination(pattern, minimum_degree(pattern)).operations
    dominant = np.diag(pattern.sum(axis=1) + 1) - pattern.toarray()
    entries = np.count_nonzero(np.linalg.cholesky(dominant[np.ix_(chosen.order, chosen.order)]), axis=0)
    assert chosen.operations == np.sum(entries**2.0)


def test_memory_is_lent_again_only_when_no_view_of_it_is_left():
    view = recycled(3, 70_000)[1][2:]
    address = view.ctypes.data - 8 * 70_002
    assert recycled(3, 70_000).ctypes.data != address
    del view
    assert recycled(3, 70_000).ctypes.data == address


def test_a_large_fields_seeded_draws_are_those_of_superlu(monkeypatch):
    unit, _, square = lattice(15)
    times = sparse.diags_array([-0.4, 1.0, -0.4], offsets=[-1, 0, 1], shape=(4, 4))
    precision = sparse.csr_array(sparse.kron(times, square + unit))
    normals = np.random.default_rng(0).normal(size=(3, precision.shape[0]))
    expected = sampling.GaussianSampler(precision)(normals)
    monkeypatch.setattr(sampling, "_FEWEST_OPERATIONS", 0)
    monkeypatch.setattr(sampling, "_FEWEST_ENTRIES", 0)
    monkeypatch.delattr(sampling, "splu")
    assert sampling.GaussianSampler(precision)(normals) == pytest.approx(expected, abs=1e-10)
