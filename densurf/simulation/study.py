"""A simulation study as its author states it."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

from densurf._support.arguments import require_count, require_kind, require_number, takes_r_values
from densurf._support.errors import InputError, suggest
from densurf._support.streams import require_seed
from densurf.likelihoods.parts import get_family
from densurf.model.fit import Fit
from densurf.model.model import Model
from densurf.simulation.contest import Contest
from densurf.simulation.designs import Design
from densurf.simulation.effort import Effort
from densurf.simulation.region import Region
from densurf.simulation.scenario import Scenario, SimulatedSurvey
from densurf.simulation.truth import Habitat, Truth, times_of

DESIGN_BASED, ENSEMBLE, RECOMMENDED, PLUG_IN = "design_based", "ensemble", "recommended", " plug-in"


@takes_r_values
@dataclass(frozen=True, eq=False)
class Study:
    """Each of the `truths`, surveyed by each of the `designs`, and estimated by each of the `models`.

    Parameters
    ----------
    truths : dict of Truth
        The populations, by name.
    designs : dict
        By name, `Lines`, `Zigzag`, `Points`, `Photographs` or `Effort`.
    models : dict of Model
        By name. Each gives the estimators NAME, which is corrected, and "NAME plug-in".
    region : Region, optional
        That of every truth that has none. The default is the grid of a real survey or of a fitted truth.
    contest : Contest, optional
        Further models, one for each installed basis at each size.
    design_based : bool
        Whether to make the design-based estimate too.
    recommended : bool
        Whether to make the recommended estimate too, with the covariates of the first model.
    ensemble : bool or dict
        Whether to average two or more models equally, or their weights by name.
    changes : sequence of float
        Shares by which the density may change, such as `[0, -0.25]`. For each, every replicate is surveyed
        again on the same layout, for the power to detect it.
    replicates : int
        The number of surveys of each truth by each design.
    replicates_per_layout : int
        How many replicates share each placing of a random design, and so a batch. Give 1 where the truth is
        fixed and much of the error comes from where the lines fall.
    seed : int
        It fixes the surveys. Adding a truth, a design, a model or more replicates changes no other survey.
    title : str
        The report's heading.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> round(study.survey(0).abundance)
    1600
    """

    truths: Mapping[str, Truth]
    designs: Mapping[str, Design]
    models: Mapping[str, Model] = field(default_factory=dict)
    _: KW_ONLY
    region: Region | None = None
    contest: Contest | None = None
    design_based: bool = True
    recommended: bool = False
    ensemble: bool | Mapping[str, float] = True
    changes: Sequence[float] = ()
    replicates: int = 200
    replicates_per_layout: int = 10
    seed: int = 1
    title: str = "Simulation study"

    def __post_init__(self) -> None:
        for role, kind in (("truths", Truth), ("designs", Design), ("models", Model)):
            given = getattr(self, role)
            named = isinstance(given, Mapping) and all(isinstance(name, str) for name in given)
            if not named or not all(isinstance(each, kind) for each in given.values()):
                raise InputError(f'`{role}` go by name, as in {{"first": {kind.__name__}(...)}}.')
            if not given and role != "models":
                raise InputError(f"The study has no {role}. Give at least one.")
        require_seed(self.seed)
        require_kind("recommended", self.recommended, bool)
        require_count(self.replicates, "replicates", 2)
        require_count(self.replicates_per_layout, "replicates_per_layout")
        for change in self.changes:
            require_number(change, "changes", above=-1)
        if len(set(self.changes)) < len(self.changes):
            raise InputError("`changes` has a value twice. Give each once.")
        for name, model in self.models.items():
            if name in (DESIGN_BASED, ENSEMBLE, *[RECOMMENDED] * self.recommended) or name.endswith(PLUG_IN):
                raise InputError(
                    f"A model cannot be called '{name}', which names another estimator. Rename it."
                )
            if model.response.endswith("groups"):
                raise InputError(f"The model '{name}' estimates groups, and a study counts individuals.")

    @takes_r_values
    def survey(
        self,
        replicate: int = 0,
        *,
        truth: str | None = None,
        design: str | None = None,
        change: float | None = None,
    ) -> SimulatedSurvey:
        """One replicate's survey, exactly as the study's estimators see it.

        Parameters
        ----------
        replicate : int
            Its number, counted from 0.
        truth, design : str, optional
            Their names, where the study has several.
        change : float, optional
            One of the study's `changes`, for the survey that follows it.

        Returns
        -------
        SimulatedSurvey
            The survey, and the truth behind it.
        """
        require_count(replicate, "replicate", 0)
        if change is not None:
            require_number(change, "change", above=-1)
        scenario = self.scenario(truth, design)
        fieldwork = scenario.fieldwork(scenario.layout_of(replicate))
        return fieldwork.surveys(range(replicate, replicate + 1), change)[0]

    def only(self, truth: str | None = None, design: str | None = None) -> "Study":
        """The study with just one of its truths or designs, whose surveys are as they were."""
        truths = self.truths if truth is None else {truth: self.truths[_chosen("truth", truth, self.truths)]}
        # The region may come from a design that is about to go.
        truths = {name: replace(each, region=self._region_of(name)) for name, each in truths.items()}
        if design is None:
            return replace(self, truths=truths)
        return replace(
            self, truths=truths, designs={design: self.designs[_chosen("design", design, self.designs)]}
        )

    def scenario(self, truth: str | None, design: str | None) -> Scenario:
        truth, design = _chosen("truth", truth, self.truths), _chosen("design", design, self.designs)
        if truth not in self._habitats:
            self._habitats[truth] = Habitat(self.truths[truth], self._region_of(truth))
        habitat = self._habitats[truth]
        return Scenario((truth, design), habitat, self.designs[design], self.seed, self.replicates_per_layout)

    def models_on(self, region: Region, time: str | None = None) -> tuple[dict[str, Model], list[str]]:
        """The models with the contest's, and why any basis is left out of that.

        Under a truth with a `time` column, a model that names none gives a total for each of its times.
        """
        entrants, notes = ({}, []) if self.contest is None else self.contest.entrants(region)
        if clashes := entrants.keys() & self.models.keys():
            raise InputError(f"The contest has a model called '{min(clashes)}' too. Rename yours.")
        models = {**self.models, **entrants}
        for name, model in models.items():
            if (family := get_family(model.family)).support not in ("counts", "non-negative"):
                raise InputError(
                    f"The {family.name} family of '{name}' cannot hold counts. Use one such as tweedie."
                )
        return {name: replace(model, time=model.time or time) for name, model in models.items()}, notes

    def weights_of(self, names: Sequence[str]) -> dict[str, float]:
        """The ensemble's weights, not yet scaled. With fewer than two there is no ensemble."""
        if not isinstance(self.ensemble, Mapping):
            return dict.fromkeys(names, 1.0) if self.ensemble and len(names) > 1 else {}
        for name, weight in self.ensemble.items():
            if name not in names:
                raise InputError(f"The ensemble names '{name}', which is not a model. {suggest(name, names)}")
            require_number(weight, f"ensemble.{name}", least=0)
        weights = {name: float(weight) for name, weight in self.ensemble.items() if weight > 0}
        if len(weights) < 2:
            raise InputError("The ensemble needs two models with weight. Give them, or set it to false.")
        return weights

    @cached_property
    def _habitats(self) -> dict[str, Habitat]:
        return {}

    def _region_of(self, name: str) -> Region:
        truth = self.truths[name]
        if (region := truth.region or self.region) is not None:
            return region
        if isinstance(truth.density, Fit):
            return Region(like=truth.density.survey, time=times_of(truth)[0])
        for design in self.designs.values():
            if isinstance(design, Effort):
                return Region(like=design.survey)
        raise InputError(f"The truth '{name}' has no region. Give it or the study one.")


def _chosen(role: str, name: str | None, known: Mapping[str, Any]) -> str:
    if name is None and len(known) == 1:
        return next(iter(known))
    if name is None:
        raise InputError(f"The study has several {role}s. Name the {role}. {suggest('', known)}")
    if name not in known:
        raise InputError(f"The study has no {role} '{name}'. {suggest(name, known)}")
    return name
