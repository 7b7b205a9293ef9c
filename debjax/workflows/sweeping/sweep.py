"""Many runs of a model, a study or a fitted culture."""

import contextlib
import hashlib
import importlib.metadata
import math
import tempfile
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from debjax.errors import InputError, require_known
from debjax.inference.diagnostics.switches import check_located
from debjax.inference.diagnostics.watched_run import at_vector
from debjax.models.inspection import is_structured
from debjax.models.protocol import Model
from debjax.report.kinds import SweepResult
from debjax.report.locking import locks_out
from debjax.report.result import Result
from debjax.study.study import Study
from debjax.support.advice import for_caller, option
from debjax.support.cluster import on_cluster
from debjax.support.parallel import executor
from debjax.support.progress import Progress
from debjax.sweeps.cases import CASE, DRAW, Cases
from debjax.sweeps.checks import check_accuracy, spot_rows
from debjax.sweeps.devices import find_devices, run_chunks
from debjax.sweeps.runner import Batcher, Kept, Runner
from debjax.sweeps.store import CHUNKS, Chunks, in_units, require_room
from debjax.sweeps.summaries import TRAJECTORY
from debjax.workflows.common.arguments import Location, one_or_more, whole_number
from debjax.workflows.common.display import progress_display
from debjax.workflows.common.job import Job
from debjax.workflows.common.methods import solver_record
from debjax.workflows.common.parts import ResultParts
from debjax.workflows.common.targets import open_target
from debjax.workflows.prediction.predict import check_left_out, run_times
from debjax.workflows.sweeping.output import finish_sweep
from debjax.workflows.sweeping.plan import (
    plan_cases,
    plan_runner,
    recorded_dimensions,
    with_draws,
    with_names_set,
)

# A sweep of more bytes than this needs a folder.
_MOST_IN_MEMORY = 2 * 10**9
# A chunk is the runs that are saved at one time. It is small enough that little is lost when a
# sweep is interrupted, and that each worker gets several.
_BYTES_IN_A_CHUNK = 2**25
_MOST_IN_A_CHUNK = 4096
_MOST_IN_A_CHUNK_ON_A_GRID = 64
_CHUNKS_A_WORKER = 32


@locks_out
def sweep(
    target: Model | Study | Result | Location,
    times: Any = None,
    *,
    vary: Mapping[str, Any] | None = None,
    ranges: Mapping[str, Sequence[Any]] | None = None,
    samples: int = 1024,
    sensitivity: bool = False,
    cases: pd.DataFrame | Location | None = None,
    draws: int | None = None,
    keep: Sequence[str | Callable[..., Any]] | str | Callable[..., Any] = (),
    outputs: Sequence[str] = (),
    gradients: bool | Sequence[str] = False,
    parameters: Mapping[str, Any] | None = None,
    experiment: str | None = None,
    tolerance: float | None = None,
    device: str | None = None,
    batching: str | None = None,
    dask: Any = None,
    workers: int | None = None,
    chunk: int | None = None,
    seed: int = 0,
    out: Location | None = None,
    progress: bool = True,
) -> SweepResult:
    """Run a target for every combination of some values.

    Args:
        target: a `Model`, a `Study`, a `Result`, a model's name, a study file or a result folder.
        times: at which each run is read, and over which it is summarised.
        vary: a list of values for each name; each is a dimension of a grid. A name is a parameter,
            `initial.STATE`, a dose such as `dose.1`, a schedule's value such as `D.2`, or a number
            of an event or a transfer, such as `transfer.1.keep` or `event.1.time`.
        ranges: `(lower, upper)` or `(lower, upper, "log")` for each name of a Sobol sample.
        samples: how many points that sample has.
        sensitivity: whether to find Sobol indices over the `ranges`.
        cases: a table with a column for each name, and a row for each run.
        draws: how many of a result's to run; by default 100 of a posterior, and none of a fit.
        keep: `"trajectory"` (the default), `"final"`, `"mean"`, `"min"`, `"max"`, `"period"`,
            `"regime"`, or a JAX function of the times and of the outputs by name.
        outputs: of which to keep those; by default all that change and are not distributions.
        gradients: the names by which to differentiate what is kept, or `True` for those varied.
        parameters: values or schedules to use in place of the target's, in every run.
        experiment: which of a study's to run.
        tolerance: the solver's relative tolerance; by default the study's.
        device: `"cpu"` or `"gpu"`. By default, every device of the kind that JAX prefers.
        batching: `"loop"` or `"vector"`; by default the first on a CPU, and otherwise the second.
        dask: `"local"`, a scheduler's address, or a Dask client or cluster.
        workers: how many threads, or local Dask workers; by default one for each core or device.
        chunk: how many runs are saved at a time.
        seed: for the sample and the draws.
        out: a folder to save the result in. Progress is saved there too, and the same call carries
            on from it.
        progress: whether to show progress on standard error.

    Returns:
        The `runs`, as labelled arrays with a dimension for each thing that was varied.

    Examples:
        >>> runs = sweep("monod", [12], vary={"D": [0.06, 0.1]}, progress=False).runs
        >>> round(runs["x1"].sel(D=0.06, t=12).item(), 3)
        13.517
    """
    started, rng = time.monotonic(), np.random.default_rng(whole_number(seed, "seed", 0))
    workers = None if workers is None else whole_number(workers, "workers", 1)
    # On a cluster, the device is each worker's affair.
    here = find_devices(device if dask is None else None)[0]
    require_known(batching or "loop", ("loop", "vector"), "batching")
    vectorised = batching == "vector" if batching else (device or here.platform) != "cpu"
    plan = plan_cases(vary or {}, ranges or {}, samples, sensitivity, cases, rng)
    given = open_target(target, parameters, tolerance=tolerance)
    index, findings = given.experiment(experiment)
    opened = with_names_set(given, plan, index)
    plan = with_draws(plan, opened, index, 0 if sensitivity else draws, rng)
    if not plan.dimensions:
        example = for_caller(shell="--vary D=0.01:0.1:100", python='vary={"D": [0.05, 0.1]}')
        raise InputError(f"Nothing is varied. Give values, as with {example}.")
    job = Job("sweep", opened.compiled, seed, out)
    job.record_experiment(index)
    job.started, times = started, np.unique(run_times(opened.compiled, index, times))
    keep = one_or_more(keep) or ["final" if sensitivity else TRAJECTORY]
    by = gradients if isinstance(gradients, bool) else one_or_more(gradients)
    runner = plan_runner(opened, index, plan, times, keep, one_or_more(outputs), by)
    each = sum(math.prod(x.shape) * x.dtype.itemsize for x in runner.layout().values())
    batcher = Batcher.of(runner, vectorised, plan.runs, each + _working_bytes(runner))

    with contextlib.ExitStack() as stack:
        folder = job.out or Path(stack.enter_context(tempfile.TemporaryDirectory()))
        require_room(folder, each * plan.runs)
        if job.out is None and each * plan.runs > _MOST_IN_MEMORY:
            raise InputError(
                f"This sweep would take {in_units(each * plan.runs)}. Give it {option('out')}."
            )
        show = stack.enter_context(progress_display(progress))
        show("Running", 0, "compiling")
        spot = spot_rows(batcher, plan)
        probed = batcher(spot, here)
        chunks = Chunks(folder / CHUNKS, _fingerprint(job, plan, batcher, probed))
        chunks.claim()
        findings += check_accuracy(batcher, spot, probed, here)
        with on_cluster(dask, workers):
            length = _chunk_length(chunk, plan, batcher, each, workers)
            fields = _run(chunks, plan, batcher, length, device, workers, show)
        show("Reporting", 0, "")
        centre = opened.uncertainty().centre
        culture = at_vector(opened.compiled.problem, centre, index)
        findings += check_located([culture], doubt=bool(runner.by))
        findings += check_left_out(opened.compiled) + opened.inherited()
        fields |= {
            "device": device or here.platform,
            "batching": "vector" if vectorised else "loop",
        }
        methods = opened.methods(index)
        sampled = "saltelli" if sensitivity else "sobol" if ranges else "table"
        fields["methods"] = methods | {
            "solver": solver_record(opened.compiled.parsed.model, runner.integrator),
            "sweep": recorded_dimensions(
                plan, {CASE: sampled, DRAW: methods["basis"]}, ranges or {}
            ),
            "end": times[-1],
        }
        parts = ResultParts(findings=findings, fields=fields)
        result = finish_sweep(
            job, opened, plan, runner, chunks, parts, sensitivity=sensitivity, rng=rng
        )
        chunks.discard()
        show("Reporting", 1, "")
    return result


def _working_bytes(runner: Runner) -> int:
    """Estimate the memory that one run needs while it is solved."""
    states = runner.experiment.model.states().values()
    size = sum(np.size(s.initial) if s.grid is None else len(s.grid.widths) for s in states)
    return 8 * size * (len(runner.times) + 50) * (1 + len(runner.by))


def _fingerprint(job: Job, plan: Cases, batcher: Batcher, probed: Kept) -> str:
    """Identify the sweep. Some runs count too, since a model's code can change under its study."""
    runner, version = batcher.runner, importlib.metadata.version("debjax")
    facts = (
        job.study_files,
        [*plan.dimensions],
        runner.names,
        runner.by,
        batcher.vectorised,
        version,
    )
    digest = hashlib.sha256(repr((facts, sorted(probed))).encode())
    rounded = (
        np.asarray(probed[name], float).clip(-1e38, 1e38).astype(np.float32)
        for name in sorted(probed)
    )
    for values in (*plan.columns.values(), runner.times, runner.values, *rounded):
        digest.update(np.ascontiguousarray(values).tobytes())
    return digest.hexdigest()


def _chunk_length(
    chunk: int | None, plan: Cases, batcher: Batcher, each: int, workers: int | None
) -> int:
    if chunk is not None:
        return whole_number(chunk, "chunk", 1)
    slow = is_structured(batcher.runner.experiment.model)
    most = min(_MOST_IN_A_CHUNK_ON_A_GRID if slow else _MOST_IN_A_CHUNK, _BYTES_IN_A_CHUNK // each)
    length = min(plan.runs // (_CHUNKS_A_WORKER * (workers or executor().workers)), most)
    if slow and not batcher.vectorised:
        return max(length, 1)
    return max(length // batcher.width, 1) * batcher.width  # so that no batch is part empty


def _run(
    chunks: Chunks,
    plan: Cases,
    batcher: Batcher,
    length: int,
    device: str | None,
    workers: int | None,
    show: Progress,
) -> dict[str, Any]:
    """Run and save whatever is missing. Returns the summary's keys on how that went."""
    stretches, began = chunks.missing(plan.runs, length), time.monotonic()
    done = before = plan.runs - sum(map(len, stretches))
    rows = (plan.rows(np.arange(one.start, one.stop)) for one in stretches)
    with contextlib.closing(run_chunks(batcher, device, rows, workers)) as finished:  # pyright: ignore[reportArgumentType]
        for place, kept in finished:
            chunks.save(stretches[place], kept)
            done += len(stretches[place])
            left = (time.monotonic() - began) * (plan.runs - done) / (done - before)
            wait = f"{left:.0f} s" if left < 120 else f"{left / 60:.0f} min"
            show("Running", done / plan.runs, f"{done:,} of {plan.runs:,} runs, {wait} left")
    return {"resumed": before, "seconds_running": time.monotonic() - began}
