"""A long run of NumPyro's NUTS on a fitted joint model's exact posterior, to set the Laplace estimates
against.

    table = against_nuts(fit, draws=4000)

An outer parameter without a prior is uniform, on its working scale, between its bounds.
"""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from densurf.engine.joint.gaussian import ModeWhitening
from densurf.engine.joint.pieces import Rows, process_piece, weighted_sums
from densurf.engine.parameter import prior_loss
from densurf.joint import JointPredictive
from densurf.joint.bound import BoundExpression
from densurf.joint.estimates import Coefficients
from tests.requirements import needs

WALL = 0.02
"""The width of the soft wall at a bound. A hard one would count as divergences."""


def joint_loss(problem):
    """The negative log density of the data and the latent values, as a JAX function of theta and those
    values.
    """
    model, identity = (
        replace(problem, tethers=()).general_model,
        sparse.eye_array(problem.layout.size, format="csr"),
    )
    terms = zip(model.precisions, model.precision_latent, model.precision_parameters, strict=True)
    priors = [
        process_piece(Rows(identity[own], each.size, lambda u, *_: u[0]), each, at) for each, own, at in terms
    ]
    pieces = [*zip(model.pieces, model.data, strict=True), *((piece, {}) for piece in priors)]
    return lambda theta, latent: sum(
        piece.loss(weighted_sums(sparse.coo_array(piece.design), latent), theta, data)
        + piece.constant(theta, data)
        for piece, data in pieces
    )


def sample(fit, draws, warmup, seed):
    """Theta (draws, parameters), the latent values (draws, latent), and the number of divergences.

    The fit's Gaussian only sets the coordinates that NUTS moves in, which changes its speed but not its
    target.
    """
    jax, infer = needs("jax"), needs("numpyro.infer")
    jnp, (problem, _, approximation) = jax.numpy, fit.live()
    bounds, loss = approximation.solver.model.bounds, joint_loss(problem)
    free = bounds.lower < bounds.upper
    values, vectors = np.linalg.eigh(approximation.optimum.covariance[np.ix_(free, free)])
    outer = (vectors * np.sqrt(np.clip(values, 1e-6, 4.0))).T @ np.eye(len(free))[free]
    inner = ModeWhitening(approximation.solver.laplace, approximation.mode).apply(
        np.eye(len(approximation.optimum.latent))
    )

    def unknowns(z):
        step = z[..., : len(outer)] @ outer
        return (
            approximation.optimum.theta + step,
            approximation.mean_latent
            + step @ approximation.optimum.latent_slopes
            + z[..., len(outer) :] @ inner,
        )

    prior = _outer_prior(jax, problem.layout.parameters)

    def potential(z):
        theta, latent = unknowns(z)
        inside = jnp.clip(theta, bounds.lower, bounds.upper)
        return loss(inside, latent) + prior(inside) + jnp.sum((theta - inside) ** 2) / (2 * WALL**2)

    with jax.enable_x64(True):
        kernel = infer.NUTS(potential_fn=potential, target_accept_prob=0.9)
        chain = infer.MCMC(kernel, num_warmup=warmup, num_samples=draws, progress_bar=False)
        chain.run(jax.random.key(seed), init_params=jnp.zeros(len(outer) + len(inner)))
        theta, latent = unknowns(np.asarray(chain.get_samples()))
        return bounds.clip(theta), latent, int(chain.get_extra_fields()["diverging"].sum())


def against_nuts(fit, draws=4000, warmup=500, seed=1, sampled=None):
    """A row for each estimated coefficient and each total: the fit's `estimate` and `se`, and NUTS's `mean`
    and `sd`.

    `shift` is their difference in sds, `ratio` is se / sd, and `ess` the effective sample size. NUTS's
    95% interval is `lower` to `upper`, and the columns that begin `draws_` are those of the fit's own draws.
    `sampled` is the result of an earlier call of `sample`.
    """
    problem, quantities, approximation = fit.live()
    theta, latent, divergences = sampled or sample(fit, draws, warmup, seed)
    coefficients = Coefficients(problem.layout)
    free = ~fit.coefficients["fixed"].to_numpy()
    tables = [fit.coefficients[free]]
    chains = [(np.hstack([theta, latent[:, coefficients.positions]]) @ coefficients.transform.T)[:, free]]
    regions = quantities.regions(approximation.solver)
    for name, quantity in quantities.given.items():
        if len(totals := fit.quantities[name].totals):
            program = BoundExpression(quantity.expression, quantity.table, problem.layout)
            shares = regions[quantities.totals[name]][:, quantities.cells[name]]
            chains.append(
                np.array([shares @ program.values(*each) for each in zip(theta, latent, strict=True)])
            )
            tables.append(totals.set_axis([f"{name} {label}" for label in totals.index]))
    chain, table = np.hstack(chains), pd.concat([each[["estimate", "se"]] for each in tables])
    table = table.assign(mean=chain.mean(axis=0), sd=chain.std(axis=0, ddof=1))
    table["shift"], table["ratio"] = (
        (table["estimate"] - table["mean"]) / table["sd"],
        table["se"] / table["sd"],
    )
    table["ess"] = needs("numpyro.diagnostics").effective_sample_size(chain[None])
    drawn = JointPredictive(fit, fit.posterior(min(draws, 4000), seed), seed)
    totals = [drawn.totals(name).draws for name in drawn.diagnostics]
    own = np.hstack([drawn.coefficients.draws[:, free], *totals])
    table["draws_mean"] = own.mean(axis=0)
    for prefix, values in (("", chain), ("draws_", own)):
        table[f"{prefix}lower"], table[f"{prefix}upper"] = np.quantile(values, [0.025, 0.975], axis=0)
    print(f"\n{table.round(3).to_string()}\n{divergences} divergences; {drawn.sampler}; {drawn.warnings}")
    return table


def draws_gap(table):
    """For each row, the furthest that the draws' mean and 95% limits lie from NUTS's, in its sds."""
    gaps = [(table[f"draws_{key}"] - table[key]).abs() for key in ("mean", "lower", "upper")]
    return pd.concat(gaps, axis=1).max(axis=1) / table["sd"]


def manual_table(table, rows):
    """The header and the rows of a table of the manual. `rows` gives the labels of those in `table`."""

    def cells(row):
        places = max(1 - math.floor(math.log10(row["sd"])), 0)
        text = {key: f"{value:z,.{places}f}" for key, value in row.items()}
        return (
            "{estimate} ({se})".format(**text),
            "{draws_mean} ({draws_lower}, {draws_upper})".format(**text),
            "{mean} ({lower}, {upper})".format(**text),
        )

    header = ["", "Fit (SE)", "Draws: mean (2.5%, 97.5%)", "NUTS"]
    return header, [[label, *cells(table.loc[name])] for label, name in rows.items()]


def _outer_prior(jax, parameters):
    """The priors as a JAX function.

    A user's may be in NumPy, so each is tabulated finely and interpolated.
    """
    tables = []
    for at, each in enumerate(parameters):
        if each.prior is not None:
            grid = np.linspace(max(each.lower, -100), min(each.upper, 100), 40_001)
            with np.errstate(over="ignore"):
                values = prior_loss([each], grid[:, None])[0]
            tables.append((at, grid, np.nan_to_num(values, nan=math.inf).clip(max=1e12)))
    return lambda theta: sum(jax.numpy.interp(theta[at], grid, values) for at, grid, values in tables)
