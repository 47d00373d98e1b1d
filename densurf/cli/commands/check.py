"""`densurf check`."""

from typing import TYPE_CHECKING

from densurf._support.terminal import say
from densurf.cli.options import File, Models, names_in

if TYPE_CHECKING:
    from densurf.workflow.plan import Plan


def command(file: File, models: Models = None) -> None:
    """List every problem in a run file and its tables.

    It reads the tables, estimates the detection function and builds each model's terms, but fits no model and
    writes nothing. It says roughly how long each fit will take. The exit status is 2 if there is any problem.
    """
    from densurf.workflow.plan import Plan
    from densurf.workflow.run import plan_of

    plan = plan_of(file, names_in(models))
    say(*(_contents(plan) if isinstance(plan, Plan) else plan.account()), f"{file.name} has no problems.")


def _contents(plan: "Plan") -> list[str]:
    """What was read, in figures that would show a wrong unit or a missing table."""
    from densurf._support.display import printable
    from densurf._support.reporting import shown
    from densurf.distance.cautions import columns_used
    from densurf.distance.platforms import Platforms
    from densurf.model.duration import fit_seconds, roughly

    survey, detection = plan.file.survey, plan.file.detection
    units = survey.units
    covariates = [name for problem in plan.problems.values() for name in problem.covariates]
    used = [*covariates, *columns_used(detection, plan.file.multipliers)]
    lines = list(map(printable, survey.account(used)))
    if isinstance(detection, Platforms):
        lines += [f"Platform {printable(str(platform))}" for platform in detection.members.values()]
    elif detection is not None:
        window = f"{detection.left:g} to {detection.right:g} {detection.unit}"
        lines.append(f"Detection: {detection.description}, on {detection.n:,} sightings from {window}")
    if survey.grid is None and survey.strata is not None and survey.strata["Area"].notna().all():
        area = survey.strata["Area"].sum()
        count = len(survey.strata)
        lines.append(f"Area: {shown(area)} {units.area}" + (f" in {count:,} strata" if count > 1 else ""))
    if survey.grid is not None:
        grids = [each.grid for each in plan.problems.values() if len(each.grid.table) == len(survey.grid)]
        times = max((len(grid.times) for grid in grids), default=0)
        lines.append(
            f"Grid: {shown(survey.grid['area'].sum())} {units.area} in {len(survey.grid):,} cells"
            + (f", summed over {times:,} times" if times > 1 else "")
        )
    for name, problem in plan.problems.items():
        size = sum(term.precision.size for term in problem.terms)
        fit = f"A fit takes {roughly(fit_seconds(problem))} on one core"
        lines.append(f"Model {name}: {problem.family.name}, with {size:,} latent values. {fit}")
    return lines
