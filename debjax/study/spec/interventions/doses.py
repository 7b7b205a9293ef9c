"""Reading a table of `[[doses]]`."""

from typing import Any

from debjax.errors import InputError
from debjax.models.parameters import DOMAINS
from debjax.simulation.solve import require_dosable
from debjax.study.spec.interventions.entries import DoseEntry
from debjax.study.spec.interventions.reader import EntryReader, one_for_each_time
from debjax.study.spec.parsed import ParsedStudy
from debjax.study.spec.schema import DoseKeys


def read_dose(parsed: ParsedStudy, table: Any, index: int) -> None:
    """Add the dose in `table`, which has this `index` among the study's doses."""
    keys = DoseKeys.read(table)
    require_dosable(parsed.model, keys.state)
    reader = EntryReader(parsed, "doses", index, keys.experiment)
    times = reader.times(keys.time)
    domain = DOMAINS["non-negative" if parsed.model.states()[keys.state].positive else "real"]
    if isinstance(keys.amount, list):
        amount = one_for_each_time(keys.amount, keys.time, "amount")
        if not (allowed := domain.holds(amount)).all():
            raise InputError(
                f"amount: it must be {domain.words}, not {amount[allowed.argmin()]:g}."
            )
    else:
        amount = reader.add(("amount",), keys.amount, domain, local=reader.stem)
    experiments = tuple(parsed.starts_of(keys.experiment))
    parsed.doses.append(DoseEntry(experiments, keys.state, times, amount))
