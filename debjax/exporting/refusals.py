"""What a study may hold that SBML or PEtab cannot."""

from collections import defaultdict
from collections.abc import Iterator

from debjax.errors import InputError
from debjax.exporting.estimates import NOISE_DISTRIBUTIONS, versions_with
from debjax.models.inspection import grid_cells
from debjax.study.compiled import CompiledStudy
from debjax.study.data.series import Series
from debjax.support.findings import listed

_MOST_LISTED = 4

type Obstacle = tuple[str, str]
"""What has no equivalent, and where the study has it."""


def require_sbml(compiled: CompiledStudy) -> None:
    """Raise an `InputError` that names all that keeps the model from being written as SBML."""
    _refuse("SBML", [*_of_the_model(compiled)], "")


def require_petab(compiled: CompiledStudy, version: int | None) -> None:
    """Raise an `InputError` that names all that keeps the study from being written as PEtab."""
    of_the_model = [*_of_the_model(compiled)]
    mend = "" if of_the_model else "\nTo export the model alone, give a file that ends in .xml."
    _refuse("PEtab", [*of_the_model, *_of_the_fit(compiled, version)], mend)
    if not compiled.parsed.series:
        raise InputError(f"there are no measurements, and a PEtab problem needs some.{mend}")


def _refuse(form: str, obstacles: list[Obstacle], mend: str) -> None:
    places = defaultdict(list)
    for what, place in dict.fromkeys(obstacles):
        places[what].append(place)
    lines = []
    for what, found in places.items():
        more = [f"{len(found) - _MOST_LISTED} more"] if len(found) > _MOST_LISTED else []
        lines.append(f"\n  - {what}, in {listed([*found[:_MOST_LISTED], *more])}")
    if lines:
        raise InputError(
            f"nothing was written, since {form} has no equivalent of:{''.join(lines)}{mend}"
        )


def _of_the_model(compiled: CompiledStudy) -> Iterator[Obstacle]:
    parsed, model = compiled.parsed, f"the model {compiled.model_name}"
    if parsed.has_grid:
        yield "a population on a grid of sizes or ages", model
    elif grid_cells(parsed.model):
        yield "cohorts that stand for a continuous flow of births", model
    if parsed.fast is not None:
        yield "fast states that are solved for at each moment", "the reduced model"
    if parsed.keys.process_noise:
        yield "process noise", "[process_noise]"


def _of_the_fit(compiled: CompiledStudy, version: int | None) -> Iterator[Obstacle]:
    parsed = compiled.parsed
    if parsed.keys.loss:
        yield "a loss in place of a likelihood", "[loss]"
    if parsed.prior is not None and parsed.prior.names:
        yield "an earlier posterior as a joint prior", "[prior]"
    for setting, _ in parsed.pools:
        yield "partial pooling", setting.place
    for setting, _ in parsed.smooths:
        yield "an unknown function", setting.place
    if any(one.steady_start and one.steady_start.events for one in compiled.problem.experiments):
        yield "events on the way to a steady start", '[solver] steady = "run"'
    for series in parsed.series:
        yield from ((what, f'the series "{series.name}"') for what in _of_a_series(series))
    for parameter in compiled.problem.free_parameters:
        if parameter.latent or (prior := parameter.prior) is None:
            continue
        family = getattr(prior, "family", "numpyro")
        if not (versions := versions_with(prior)):
            yield f"a {family} prior", parameter.name
        elif version is not None and version not in versions:
            yield f"a {family} prior before its version {min(versions)}", parameter.name


def _of_a_series(series: Series) -> Iterator[str]:
    if series.bins:
        yield "histograms"
    elif series.keys.noise not in NOISE_DISTRIBUTIONS:
        yield f"{series.keys.noise} noise"
    if series.trait and series.trait.conditions.along is not None:
        yield "a life-history curve"
    if series.sides.any():
        yield "values beyond a detection limit"
    if series.keys.correlation_time is not None:
        yield "correlated noise"
