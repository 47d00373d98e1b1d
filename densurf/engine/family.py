"""What the engine needs of a response distribution."""

from typing import NamedTuple, Protocol

from densurf.engine.backend import Array, Mathematics


class Derivatives(NamedTuple):
    """A function of the predictor eta, and its first three derivatives in eta.

    Parameters
    ----------
    value, first, second, third : array of shape (batch, rows)
        The function, and each derivative in turn.

    Examples
    --------
    >>> y, eta = np.array([[3.0]]), np.zeros((1, 1))
    >>> mean = np.exp(eta)
    >>> poisson = densurf.extend.Derivatives(mean - y * eta, mean - y, mean, mean)
    >>> poisson.first.tolist()
    [[-2.0]]
    """

    value: Array
    first: Array
    second: Array
    third: Array


class Sensitivity(NamedTuple):
    """How a loss and its first two derivatives in eta change with one of the family's parameters.

    Parameters
    ----------
    value, first, second : array of shape (batch, rows)
        The derivative in that parameter of each field of `Derivatives` that has the same name.

    Examples
    --------
    >>> residual, precision = np.array([[2.0]]), 1.0  # A Gaussian loss, in the log of its precision.
    >>> parts = residual**2 / 2, -residual, np.ones_like(residual)
    >>> densurf.extend.Sensitivity(*(precision * part for part in parts)).value.tolist()
    [[2.0]]
    """

    value: Array
    first: Array
    second: Array


class Density(Protocol):
    """The negative log density of one observation, as loss(y, eta, theta) + normaliser(y, theta).

    `y` is (batch, rows) or (1, rows), `eta` is (batch, rows), and `theta` is (batch, parameters). The loss
    must be convex in eta. Compute with `ops` alone, and do not branch on values, so that every backend can.
    To size a device's batches, it may state the `series_terms` that its normaliser sums for each response,
    and any unusual number of `working_arrays`.
    """

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        """The part of the negative log density that involves eta. It must be convex in eta.

        Parameters
        ----------
        ops : Mathematics
            What to compute with. Do not branch on values, so that every backend can run the method.
        y : array of shape (batch, rows) or (1, rows)
            The responses.
        eta : array of shape (batch, rows)
            The predictor, with the offset.
        theta : array of shape (batch, parameters)
            The parameters on their working scales.

        Returns
        -------
        Derivatives
            The loss, and its first three derivatives in eta.
        """

    def sensitivities(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> list[Sensitivity]:
        """How the loss changes with the parameters.

        Parameters
        ----------
        ops : Mathematics
            What to compute with. Do not branch on values, so that every backend can run the method.
        y : array of shape (batch, rows) or (1, rows)
            The responses.
        eta : array of shape (batch, rows)
            The predictor, with the offset.
        theta : array of shape (batch, parameters)
            The parameters on their working scales.

        Returns
        -------
        list of Sensitivity
            One for each parameter.
        """

    def normaliser(self, ops: Mathematics, y: Array, theta: Array) -> tuple[Array, list[Array]]:
        """The part of the negative log density that is free of eta. It is run once for each distinct y.

        Parameters
        ----------
        ops : Mathematics
            What to compute with. Do not branch on values, so that every backend can run the method.
        y : array of shape (batch, rows) or (1, rows)
            The responses.
        theta : array of shape (batch, parameters)
            The parameters on their working scales.

        Returns
        -------
        value : array
            That part.
        derivatives : list of array
            Its derivative in each parameter.
        """
