"""The properties that every basis must have. `check_basis` runs them on a plugin."""

import dataclasses
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.errors import InputError
from densurf._support.properties import require, require_all, require_close
from densurf.bases.protocol import Basis, Domain, Term
from densurf.engine.parameter import COMPLEX_STEP
from densurf.engine.precision import Combination

_COMPARED_ROWS = 400
_STEP = 1e-5


def example_domain() -> Domain:
    """Simulated rows on which to try a basis.

    Returns
    -------
    Domain
        240 data and 60 grid rows, with x and y in a square of side 100 at the origin. The other columns are
        depth, day (0 to 365), year (2001 to 2005, without 2003) and the factor season.

    Examples
    --------
    >>> list(densurf.extend.example_domain().data)
    ['x', 'y', 'depth', 'day', 'year', 'season']
    """
    random = np.random.default_rng(0)

    def table(rows: int, source: str) -> pd.DataFrame:
        x, y = random.uniform(2, 98, (2, rows))
        columns = {
            "x": x,
            "y": y,
            "depth": random.gamma(5, 40, rows),
            "day": random.uniform(0, 365, rows),
            "year": random.choice([2001.0, 2002.0, 2004.0, 2005.0], rows),
            "season": pd.Categorical(random.choice(["spring", "summer", "autumn"], rows)),
        }
        frame = pd.DataFrame(columns, index=np.arange(2, rows + 2))
        frame.attrs["source"] = source
        return frame

    def no_files(source: object) -> NoReturn:
        raise InputError("The example domain reads no files or tables. Pass a domain of your own.")

    return Domain(table(240, "data"), table(60, "grid"), no_files, no_files)


def check_basis(
    basis: Basis, domain: Domain | None = None, *, moved: Callable[[float, float], Basis] | None = None
) -> None:
    """Test a basis as densurf's own are tested.

    Q must be symmetric and positive definite, with the determinant that it states and analytic coefficients.
    The design must go row by row and refuse missing values. The state must restore, and the order of the rows
    must not matter.

    Parameters
    ----------
    basis : Basis
        The basis. The checks use dense algebra, so keep its term small.
    domain : Domain, optional
        Where to build it. The default is `example_domain()`.
    moved : callable, optional
        `moved(scale, offset)` gives the same basis for x and y multiplied by `scale` and shifted by `offset`.
        With it, the term must be the same in those coordinates.

    Raises
    ------
    AssertionError
        It lists each property that is lacking.

    Examples
    --------
    >>> densurf.extend.check_basis(densurf.ThinPlate(k=10), moved=lambda *_: densurf.ThinPlate(k=10))
    """
    domain = domain or example_domain()
    term = basis.build(domain)
    checks: dict[str, Callable[[], None]] = {
        "options": lambda: _options(basis),
        "parameters": lambda: _parameters(term),
        "symmetry": lambda: _symmetry(term),
        "positive definiteness": lambda: _positive_definiteness(term),
        "determinant": lambda: _determinant(term),
        "coefficients": lambda: _coefficients(term),
        "design": lambda: _design(term, domain),
        "row-wise design": lambda: _row_wise(term, domain),
        "missing values": lambda: _missing_values(term, domain),
        "state": lambda: _state(basis, term, domain),
        "row order": lambda: _row_order(basis, term, domain),
    }
    if moved is not None:
        checks["translation"] = lambda: _coordinates(moved, term, domain, 1.0, 5e6)
        checks["units"] = lambda: _coordinates(moved, term, domain, 1000.0, 5e6)
    require_all(basis, checks)


def covariance(term: Term, table: pd.DataFrame, theta: np.ndarray | None = None) -> np.ndarray:
    """The prior covariance (rows, rows) of the term's penalised part, by default at its start."""
    penalised = _dense(term.design(table))[:, : term.precision.size]
    precision = term.precision.combination.at(_start(term) if theta is None else theta).toarray()
    return penalised @ linalg.cho_solve(linalg.cho_factor(precision), penalised.T)


@contextmanager
def _refused(message: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        return
    raise AssertionError(message)


def _dense(matrix: Any) -> np.ndarray:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _start(term: Term) -> np.ndarray:
    return np.array([parameter.start for parameter in term.precision.parameters], dtype=float)


def _bounds(term: Term) -> np.ndarray:
    return (
        np.array([(parameter.lower, parameter.upper) for parameter in term.precision.parameters])
        .reshape(-1, 2)
        .T
    )


def _nearby(term: Term) -> np.ndarray:
    """The start and two points around it: (3, parameters)."""
    start = _start(term)
    shift = np.random.default_rng(0).uniform(0.3, 1, len(start))
    return np.clip([start, start + shift, start - 2 * shift], *_bounds(term))


def _combinations(term: Term) -> list[Combination]:
    return [term.precision.combination, *(factor for _, factor in term.precision.determinant)]


def _tables(domain: Domain, term: Term) -> pd.DataFrame:
    """Rows of the data, and of the grid if it has the term's columns."""
    tables = [t for t in (domain.data, domain.grid) if t is not None and set(term.on) <= set(t.columns)]
    return pd.concat([table.iloc[:: len(table) // _COMPARED_ROWS + 1] for table in tables or [domain.data]])


def _options(basis: Any) -> None:
    require(isinstance(basis, Basis), "it needs `name`, `build` and `restore`")
    frozen = getattr(getattr(basis, "__dataclass_params__", None), "frozen", False)
    require(frozen, "it must be a frozen dataclass, whose fields are its keys in a run file")


def _parameters(term: Term) -> None:
    parameters = term.precision.parameters
    require(len({each.name for each in parameters}) == len(parameters), "their names must be distinct")
    for each, values in zip(parameters, _nearby(term).T, strict=True):
        require(each.lower <= each.start <= each.upper, f"{each.name} starts outside its bounds")
        if each.prior is not None:
            slope = (each.prior(values + _STEP) - each.prior(values - _STEP)) / (2 * _STEP)
            exact = np.imag(each.prior(values + 1j * COMPLEX_STEP)) / COMPLEX_STEP
            require_close(exact, slope, 1e-6, f"the prior of {each.name} is not analytic")
    described = term.describe(_start(term))
    require(all(np.isfinite(value) for value in described.values()), f"`describe` gives {described}")


def _symmetry(term: Term) -> None:
    for combination in _combinations(term):
        for matrix in combination.matrices:
            require(sparse.issparse(matrix), "a matrix is not a SciPy sparse array")
            require(matrix.shape == (combination.size,) * 2, "the matrices differ in size")
            require(abs(matrix - matrix.T).max() <= 1e-12 * abs(matrix).max(), "a matrix is not symmetric")


def _log_determinant(combination: Combination, theta: np.ndarray) -> float:
    try:
        return float(2 * np.log(np.diag(linalg.cholesky(combination.at(theta).toarray()))).sum())
    except linalg.LinAlgError:
        raise AssertionError(f"a matrix is not positive definite at the parameters {theta}") from None


def _positive_definiteness(term: Term) -> None:
    start = _start(term)
    at_bounds = [np.where(own, bound, start) for own in np.eye(len(start)) > 0 for bound in _bounds(term)]
    for theta in (start, *at_bounds):
        if np.isfinite(theta).all():
            for combination in _combinations(term):
                _log_determinant(combination, theta)


def _determinant(term: Term) -> None:
    for theta in _nearby(term):
        whole = _log_determinant(term.precision.combination, theta)
        product = sum(power * _log_determinant(factor, theta) for power, factor in term.precision.factors)
        require(
            abs(product - whole) <= 1e-7 * term.precision.size,
            f"its factors give {product:.9g}, but log|Q| is {whole:.9g}",
        )


def _coefficients(term: Term) -> None:
    theta = _nearby(term)
    for combination in _combinations(term):
        values = combination.coefficients(np, theta)
        require(values.shape == (len(theta), len(combination.matrices)), "they must be (batch, matrices)")
        singly = np.concatenate([combination.coefficients(np, member[None]) for member in theta])
        require_close(values, singly, 1e-12, "a member of a batch differs from the same member alone")
        jacobian = combination.jacobian(theta)
        for position, step in enumerate(_STEP * np.eye(theta.shape[1])):
            change = combination.coefficients(np, theta + step) - combination.coefficients(np, theta - step)
            error = np.abs(jacobian[:, :, position] - change / (2 * _STEP))
            require(
                (
                    error <= 1e-6 * (np.abs(values) + np.abs(change / _STEP)) + 1e-12 * np.abs(values).max()
                ).all(),
                "their complex-step derivative differs from a finite difference, so they are not analytic",
            )


def _design(term: Term, domain: Domain) -> None:
    table = _tables(domain, term)
    design = term.design(table)
    require(isinstance(design, np.ndarray | sparse.csr_array), "it must be a NumPy array or a csr_array")
    shape = (len(table), term.precision.size + term.unpenalised)
    require(design.shape == shape, f"its shape is {design.shape}, not {shape}")
    require(design.dtype == np.float64 and np.isfinite(_dense(design)).all(), "it must be finite float64")
    require_close(_dense(term.design(table[list(term.on)])), _dense(design), 0, "it reads more than `on`")
    fixed = _dense(term.design(domain.data))[:, term.precision.size :]
    fixed = np.column_stack([np.ones(len(fixed)), fixed])
    require(
        np.linalg.matrix_rank(fixed) == fixed.shape[1],
        "the unpenalised columns must be independent of each other and of the intercept",
    )


def _row_wise(term: Term, domain: Domain) -> None:
    table = _tables(domain, term)
    whole = _dense(term.design(table))
    for rows in (slice(3, 4), slice(None, None, -7)):
        require_close(
            _dense(term.design(table.iloc[rows])), whole[rows], 1e-8, "a row depends on the other rows"
        )


def _missing_values(term: Term, domain: Domain) -> None:
    for name in term.on:
        table = domain.data.iloc[:5].copy()
        table[name] = table[name].where(np.arange(len(table)) != 1)
        with _refused(f"a missing value of '{name}' must raise InputError"):
            term.design(table)


def _is_plain(value: Any) -> bool:
    if isinstance(value, dict):
        return all(isinstance(key, str) and _is_plain(each) for key, each in value.items())
    if isinstance(value, list | tuple):
        return all(_is_plain(each) for each in value)
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biufU"
    return (
        value is None or isinstance(value, bool | int | float | str | pd.DataFrame) or sparse.issparse(value)
    )


def _as_stored(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_stored(each) for key, each in value.items()}
    return [_as_stored(each) for each in value] if isinstance(value, list | tuple) else value


def _state(basis: Basis, term: Term, domain: Domain) -> None:
    state = term.to_state()
    require(isinstance(state, dict) and _is_plain(state), "it holds something that a file cannot store")
    restored = type(basis).restore(_as_stored(state))
    table = _tables(domain, term)
    require(tuple(restored.on) == tuple(term.on), "the restored `on` differs")
    require(np.array_equal(_bounds(restored), _bounds(term)), "the restored bounds differ")
    require_close(
        _dense(restored.design(table)), _dense(term.design(table)), 1e-10, "the restored design differs"
    )
    theta = _nearby(term)[1]
    before, after = (each.precision.combination.at(theta).toarray() for each in (term, restored))
    require_close(after, before, 1e-12, "the restored precision differs")
    require(restored.describe(theta) == term.describe(theta), "the restored `describe` differs")


def _same_model(term: Term, table: pd.DataFrame, other: Term, other_table: pd.DataFrame) -> None:
    """The coefficients may differ, but not the distribution of the functions that they give."""
    require_close(
        covariance(other, other_table), covariance(term, table), 1e-5, "the prior covariance changes"
    )
    spans = [
        linalg.orth(_dense(each.design(rows))[:, each.precision.size :])
        for each, rows in ((other, other_table), (term, table))
    ]
    require_close(spans[0] @ spans[0].T, spans[1] @ spans[1].T, 1e-5, "the unpenalised columns change")


def _changed(domain: Domain, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Domain:
    grid = None if domain.grid is None else change(domain.grid)
    return dataclasses.replace(domain, data=change(domain.data), grid=grid)


def _row_order(basis: Basis, term: Term, domain: Domain) -> None:
    shuffled = basis.build(_changed(domain, lambda table: table.sample(frac=1, random_state=1)))
    _same_model(term, _tables(domain, term), shuffled, _tables(domain, term))


def _coordinates(
    moved: Callable[[float, float], Basis], term: Term, domain: Domain, scale: float, offset: float
) -> None:
    def change(table: pd.DataFrame) -> pd.DataFrame:
        return table.assign(x=table["x"] * scale + offset, y=table["y"] * scale + offset)

    table = _tables(domain, term)
    _same_model(term, table, moved(scale, offset).build(_changed(domain, change)), change(table))
