"""The parts of a model that have no formula, such as a root that is found by iteration.

One that stays the same during a run is written as its number. That is exact for the values that
are exported, and for no others, so it is refused if it depends on an estimate or on the case.
"""

from debjax.errors import InputError
from debjax.exporting.algebra import evaluated, in_order, names_in
from debjax.exporting.system import FlatModel
from debjax.inference.experiment import INITIAL
from debjax.numerics.llvm.graph import Node, Number
from debjax.support.findings import listed

# A derived quantity of more operations, such as a quadrature, would bury the model's equations.
_LARGEST_UNUSED = 500


def leave_out_unwritable(system: FlatModel) -> list[str]:
    """Drop and return the outputs that nothing reads, and that have no short and exact formula."""
    g, definitions = system.g, system.rules | system.starts
    needed = {*names_in([*system.dynamics(), *system.observed.values()], definitions)}
    is_open = bool(system.estimates or system.columns)

    def is_writable(output: Number) -> bool:
        if output not in g.procedural:
            return output in g.moving or len([*in_order([output])]) <= _LARGEST_UNUSED
        return not is_open and output in g.moving and not _moving_procedures(system, [output])

    dropped = [k for k in system.outputs if k not in needed and not is_writable(system.rules[k])]
    system.kept = [name for name in system.kept if name not in dropped]
    system.prune()
    return dropped


def fix_solved(system: FlatModel) -> dict[str, list[str]]:
    """Replace what has no formula by its number. Return what each such name depends on."""
    g, start = system.g, system.at_start()
    first = {
        name: value
        for table in (system.starts, system.rules)
        for name, value in table.items()
        if value in g.procedural and (table is system.starts or name.startswith(INITIAL))
    }
    later = [x for name, x in system.rules.items() if name not in first]
    later += [x for x in (*system.dynamics(), *system.observed.values()) if x not in first.values()]
    if moving := _moving_procedures(system, later):
        raise InputError(
            f"SBML has no equivalent of {listed(moving)}, which the model's equations need."
        )
    # The largest constant part is fixed, so that no formula is left to mix old and new values.
    arguments = (a for x in in_order(later) if x in g.moving for a in x.args)
    parts = [x for x in dict.fromkeys([*later, *arguments]) if x in g.procedural]
    parts = [x for x in parts if x not in g.moving]
    names = {x: name for name, x in system.rules.items() if x in parts}
    names |= {x: f"solved.{i}" for i, x in enumerate((x for x in parts if x not in names), 1)}
    fixed = {INITIAL + k.removeprefix(INITIAL): x for k, x in first.items()}
    fixed |= {name: x for x, name in names.items()}

    through = system.rules | system.starts
    causes = {name: names_in([x], through) for name, x in fixed.items()}
    open_names = {*system.estimates, *system.columns}
    if bad := [name for name, read in causes.items() if open_names.intersection(read)]:
        changing = sorted(open_names.intersection(k for name in bad for k in causes[name]))
        raise InputError(
            f"{listed(bad)} can be found only by an iteration, for which SBML has no equivalent, "
            f"and cannot be written as numbers while {listed(changing)} may change. Give the "
            "starting values under [initial], or export the model alone, to a file ending in .xml."
        )
    values = dict(zip(fixed.values(), evaluated(fixed.values(), start), strict=True))
    for name, value in first.items():
        (system.starts if name in system.starts else system.rules)[name] = float(values[value])
    replacements: dict[Node, Number] = {}
    for node, name in names.items():
        assert isinstance(node, Node)
        system.rules[name] = float(values[node])
        is_test = node.kind == "bool"
        replacements[node] = g.compare("lt", 0.5, g.symbol(name)) if is_test else g.symbol(name)
    system.replace(replacements)
    system.prune()
    return {name: [k for k in read if k in system.kept] for name, read in causes.items()}


def _moving_procedures(system: FlatModel, roots: list[Number]) -> list[str]:
    nodes = in_order(root for root in roots if root in system.g.procedural)
    return sorted({x.detail.words for x in nodes if x.op == "procedure" and x in system.g.moving})
