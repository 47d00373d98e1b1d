"""A term that belongs to one predictor of a family that has several."""

from dataclasses import dataclass

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.bases.protocol import Basis, Domain, Term


@dataclass(frozen=True, kw_only=True)
class InPart:
    """Keep a term to one part of a delta or zero-inflated model. Any other term has a copy in each part.

    Parameters
    ----------
    term : Basis
        The term.
    part : str
        "encounter" or "amount" in a delta family, and "occupancy" or "count" in a zero-inflated one.

    Examples
    --------
    >>> field = densurf.InPart(term=densurf.SPDE(max_edge=20), part="amount")
    >>> densurf.Model([field], family="delta_gamma").terms[0].part
    'amount'
    """

    term: Basis
    part: str

    def __post_init__(self) -> None:
        if isinstance(self.term, type | InPart) or not isinstance(self.term, Basis):
            raise InputError(f"InPart: `term` must be a basis, such as SPDE(), but it is {self.term!r}.")
        if not isinstance(self.part, str):
            raise InputError(f'InPart: `part` must name one, such as "amount", but it is {self.part!r}.')

    @property
    def name(self) -> str:
        """That of the term's basis."""
        return self.term.name

    def build(self, domain: Domain) -> Term:
        return self.term.build(domain)

    def restore(self, state: State) -> Term:
        return self.term.restore(state)
