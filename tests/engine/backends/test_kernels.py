"""Each backend's kernels against the CPU's, which tests/engine holds to NumPy's dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from densurf.engine.backend import Structure
from densurf.engine.cpu.backend import CpuBackend
from densurf.engine.structure import hessian_structure
from tests.engine.backends.devices import emulated, make
from tests.engine.test_kernels import lattice

SPARSE = {"jax": "BandSystem", "cupy": "CudaSystem", "cupy_reversed": "CudaSystem"}


def mesh(side, full, rng):
    """A lattice's penalties and design, with `full` further columns such as REML's fixed effects."""
    matrices = [
        sparse.csr_array(sparse.block_diag([m, sparse.csr_array((full, full))])) for m in lattice(side)
    ]
    near = lattice(side)[1][rng.integers(side**2, size=300)].multiply(rng.random((300, side**2)))
    design = sparse.hstack([near, sparse.csr_array(rng.normal(size=(300, full)))], format="csr")
    return hessian_structure(matrices, design, []), design


def kernels(backend, structure, design, coefficients, weights, vectors):
    system = backend.system(structure)
    rows, batch = system.rows(design), len(weights)

    def run(coefficients, weights, vectors):
        factor = system.factorise(system.add(system.assemble(coefficients), rows, weights), batch)
        inverse = system.invert(factor)
        found = factor.log_determinant, system.traces(inverse, batch), system.leverages(inverse, rows, batch)
        return *found, system.solve(factor, vectors), system.solve(factor, vectors[:5, :])

    found = backend.compile(run)(*map(backend.send, (coefficients, weights, vectors)))
    return type(system).__name__, [backend.fetch(each) for each in found]


@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize(("layout", "side", "full"), [("sparse", 19, 0), ("sparse", 21, 3), ("dense", 3, 2)])
def test_a_system_gives_the_cpus_answers_and_flags_a_member_that_is_not_positive(name, layout, side, full):
    rng, batch = np.random.default_rng(side), 7
    structure, design = mesh(side, full, rng)
    coefficients, weights = rng.random((batch, 3)) + 0.1, rng.random((batch, 300))
    weights[:, ::7], weights[:, 1] = 0, -1e-3
    coefficients[1], coefficients[2, 0], weights[3, 5] = -1e4, np.nan, -1e3
    good, vectors = ~np.isin(np.arange(batch), [1, 2, 3]), rng.normal(size=(batch, structure.size))

    chosen, found = kernels(make(name), structure, design, coefficients, weights, vectors)
    truth = kernels(CpuBackend(), structure, design, coefficients[good], weights[good], vectors[good])[1]
    assert chosen == (SPARSE[name] if layout == "sparse" else "DenseSystem")
    assert np.isnan(found[0][~good]).all()
    for values, expected in zip(found[:4], truth, strict=False):
        np.testing.assert_allclose(values[good], expected, rtol=1e-9, atol=1e-11)

    penalty = sum(c * matrix for c, matrix in zip(coefficients[0], structure.matrices, strict=True))
    first = (penalty + design.T @ sparse.diags_array(weights[0]) @ design).toarray()
    np.testing.assert_allclose(found[4] @ first, vectors[:5], atol=1e-9)


@pytest.mark.parametrize("way", ["shared", "global", "merged_blocks", "libraries"])
def test_each_way_to_a_sparse_factor_gives_the_cpus_answers_in_both_orders(way, monkeypatch):
    rng = np.random.default_rng(0)
    structure, design = mesh(16, 2, rng)
    coefficients, weights = rng.random((6, 3)) + 0.1, rng.random((6, 300))
    coefficients[4], coefficients[5, 0] = -1e4, np.nan
    given = coefficients, weights, rng.normal(size=(6, structure.size))
    truth = kernels(CpuBackend(), structure, design, *(each[:4] for each in given))[1]
    monkeypatch.setattr("densurf.engine.cuda.backend._SPARSE_PENALTY", 1)
    if way in ("merged_blocks", "libraries"):
        monkeypatch.setattr("densurf.engine.cuda.sparse.SMALL", 0)
        monkeypatch.setattr("densurf.engine.cuda.pattern._WIDEST", 20)

    answers = []
    for name in ("cupy", "cupy_reversed"):
        backend, device = make(name), emulated(reverse=name == "cupy_reversed")
        if way == "global":
            backend.xp.gpu.shared_bytes = 1024
        if way == "merged_blocks":
            backend.xp.gpu.multiprocessors = 6
        before = device.counts
        answers.append(kernels(backend, structure, design, *given)[1])
        counts = device.counts - before
        assert (counts["library_calls"] > 0) == (counts["launches of factorise"] == 0) == (way == "libraries")
    assert np.isnan(answers[0][0][4:]).all()
    for forward, backward, expected in zip(*answers, truth[:4], strict=False):
        np.testing.assert_array_equal(forward, backward)
        np.testing.assert_allclose(forward[:4], expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("name", SPARSE)
def test_a_pattern_that_fills_in_is_treated_as_dense(name):
    links = sparse.random_array((300, 300), density=0.05, rng=1) + sparse.eye_array(300)
    pattern = sparse.csr_array(links + links.T)
    assert type(make(name).system(Structure(300, (pattern,), pattern))).__name__ == "DenseSystem"


@pytest.mark.parametrize("name", SPARSE)
@pytest.mark.parametrize("density", [0.0, 0.05, 0.9])
def test_an_operator_is_its_matrix_even_beside_an_infinity(name, density):
    rng, backend = np.random.default_rng(0), make(name)
    dense = rng.normal(size=(41, 29)) * (rng.random((41, 29)) < density)
    right, left = rng.random((13, 29)), rng.random((13, 41))
    right[0], left[0] = np.inf, np.inf
    both = backend.compile(lambda operator, right, left: (operator.apply(right), operator.adjoint(left)))
    found = both(backend.operator(sparse.csr_array(dense)), backend.send(right), backend.send(left))
    assert backend.fetch(found[0])[1:] == pytest.approx(right[1:] @ dense.T, abs=1e-13)
    assert backend.fetch(found[1])[1:] == pytest.approx(left[1:] @ dense, abs=1e-13)
