"""What a check found, how much it matters, and the list of all checks."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Literal, NamedTuple, get_args

from densurf._support.errors import InputError
from densurf._support.state import State

Severity = Literal["note", "caution", "grave"]
SEVERITIES: tuple[Severity, ...] = get_args(Severity)
"""From the least to the worst."""


class CheckKind(NamedTuple):
    """What it means to pass a check, and the severity of a failure that does not state its own.

    The report lists a check that is made on `every_fit` even where it passes, and any other where it fails.
    """

    passes: str
    severity: Severity = "caution"
    every_fit: bool = False


CHECKS = {
    "few_sightings": CheckKind("Enough segments have animals for the interval to hold", "caution", True),
    "hessian": CheckKind(
        "The optimum is a true minimum, and the data determine every parameter", "caution", True
    ),
    "bound": CheckKind("No parameter is at a bound", "note", True),
    "false_peak": CheckKind("The likelihood has no false peak on whole numbers", "grave"),
    "separation": CheckKind("Every fixed effect has a finite estimate", "caution", True),
    "variance": CheckKind("No field's variance has gone to zero", "note", True),
    "short_range": CheckKind("The mesh is fine enough for the field's range", "caution", True),
    "long_range": CheckKind("The area is large enough for the field's range", "note", True),
    "basis_size": CheckKind("Each basis is large enough", "caution", True),
    "absent_term": CheckKind("No random intercept that matters is left out of the total", "caution", True),
    "family": CheckKind("The family allows for the counts that were seen", "grave", True),
    "fitted_sum": CheckKind("The fitted responses add up to about those observed"),
    "detection_shift": CheckKind("The counts leave detection near what the distances say"),
    "correction": CheckKind("The bias correction is small enough to trust", "grave", True),
    "precision": CheckKind("The total has a usable CV", "grave", True),
    "concentration": CheckKind("The total does not rest on a few cells", "caution", True),
    "extrapolation": CheckKind("The total does not rest on extrapolation", "caution", True),
    "missing_cells": CheckKind("A season has the same cells at every time"),
    "unsettled": CheckKind("The total moves no more with the mesh, basis or family than its CV allows"),
    "influence": CheckKind("The total does not rest on one transect, segment or sighting"),
    "design_gap": CheckKind("The total agrees with the design-based estimate"),
    "integration": CheckKind("The cells are small enough to integrate the intensity over"),
    "fold": CheckKind("The latent values have one clear mode"),
    "sampler": CheckKind("The sampler's chains mix"),
    "draws": CheckKind("The draws of each total agree with its estimate and standard error"),
    "withheld": CheckKind("An estimate can be recommended", "grave"),
}
"""The checks by name. A new check adds its line here. One that has none, as a plugin's, is a caution."""


@dataclass(frozen=True)
class Check:
    """A check that failed.

    Attributes
    ----------
    name : str
        A stable key, such as "short_range".
    symptom, cause, remedy : str
        What was seen, why it happens and what to do, in whole sentences.
    severity : {"note", "caution", "grave"}
        After a note the total and its interval can be used as they are. After a caution they need a second
        look, and after a grave failure they should not be reported. Left out, it is the usual one for the
        name.
    grave : bool
        Whether the severity is "grave".

    Examples
    --------
    >>> import warnings
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> with warnings.catch_warnings(action="ignore"):
    ...     fit = densurf.fit(survey, densurf.ThinPlate(k=5), detection=detection)
    >>> [(check.name, check.severity) for check in fit.checks]
    [('basis_size', 'caution')]
    """

    name: str
    symptom: str
    cause: str
    remedy: str
    severity: Severity | Literal[""] = ""

    def __post_init__(self) -> None:
        if not self.severity:
            usual = CHECKS[self.name].severity if self.name in CHECKS else "caution"
            object.__setattr__(self, "severity", usual)
        if self.severity not in SEVERITIES:
            raise InputError(f"A check's severity is {self.severity!r}. Give one of {', '.join(SEVERITIES)}.")

    @property
    def grave(self) -> bool:
        """Whether the fit's total and interval should not be reported."""
        return self.severity == "grave"

    def __str__(self) -> str:
        return f"{self.symptom} {self.cause} {self.remedy}"


def checks_state(checks: Iterable[Check]) -> list[State]:
    """Checks as they are stored, and as they stand in a summary."""
    return [asdict(check) for check in checks]


def restore_checks(state: Iterable[State]) -> tuple[Check, ...]:
    """Those that 0.1.0 stored have no severity, and take the usual one for their name."""
    return tuple(Check(**stored) for stored in state)
