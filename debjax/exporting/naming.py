"""Identifiers that SBML and PEtab allow, and names for the parts that several formulas share."""

import keyword
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

from debjax.exporting.algebra import in_order, operation
from debjax.exporting.system import FlatModel
from debjax.numerics.llvm.graph import Node, Number

# PEtab gives these a meaning in any case of letters, or a table would read them as blank.
_RESERVED = frozenset({"time", "true", "false", "inf", "infinity", "nan", "na", "null", "none"})
_RESERVED |= {"pi", "avogadro", "exponentiale", "notanumber"}
# A shared part gets a name from this many operations on.
_SMALLEST_NAMED = 3
# A longer formula is cut into named parts. One that the user wrote is, only beyond the second.
_LARGEST_TRACED, _LARGEST_WRITTEN = 40, 400


class Identifiers:
    """Gives each name an identifier of its own, which is the name itself if that is allowed."""

    def __init__(self, names: Iterable[str] = ()):
        self._given: dict[str, str] = {}
        self._taken: set[str] = set()
        for name in sorted(names, key=lambda name: _spelt(name) != name):
            self[name]

    def __getitem__(self, name: str) -> str:
        if name not in self._given:
            self._given[name] = self.fresh(name)
        return self._given[name]

    def fresh(self, words: str) -> str:
        """Return an identifier like these `words` that nothing has yet."""
        stem = identifier = _spelt(words)
        count = 1
        while identifier in self._taken:
            count += 1
            identifier = f"{stem}_{count}"
        self._taken.add(identifier)
        return identifier


def _spelt(name: str) -> str:
    """Write a name in ASCII letters, digits and underscores. A Greek letter is spelt out."""

    def letter(character: str) -> str:
        words = unicodedata.name(character, "").split()
        if words[:1] == ["GREEK"]:
            return words[-1].lower() if "SMALL" in words else words[-1].capitalize()
        return unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode() or "_"

    text = re.sub(r"\W+", "_", "".join(map(letter, name.removesuffix("]"))))
    text = text if text[:1].isalpha() else f"n{text}"
    return f"{text}_" if text.lower() in _RESERVED or keyword.iskeyword(text) else text


def shared_parts(system: FlatModel) -> dict[Node, str]:
    """Name the nodes that are written once and then read by name. An output keeps its own."""
    g = system.g
    roots: list[Number] = [*system.rules.values(), *system.dynamics(), *system.starts.values()]
    nodes = list(in_order(roots))
    uses = Counter(arg for node in nodes for arg in node.args if isinstance(arg, Node))
    uses.update({root for root in roots if isinstance(root, Node)})
    # A program that writes out these functions repeats their argument.
    repeated = (x.args[0] for x in nodes if operation(x) in ("expm1", "log1p"))
    uses.update(arg for arg in repeated if isinstance(arg, Node))
    names: dict[Node, str] = {}
    for name in system.outputs:
        if isinstance(node := system.rules[name], Node) and node.args:
            names.setdefault(node, name)
    sizes: dict[Number, int] = {}
    count = 0
    for node in nodes:
        size = sum(sizes.get(arg, 0) for arg in node.args) + bool(node.args)
        is_written = node in g.written
        is_shared = uses[node] > 1 and size >= _SMALLEST_NAMED and not is_written
        is_long = size > (_LARGEST_WRITTEN if is_written else _LARGEST_TRACED)
        if node not in names and node.kind != "bool" and (is_shared or is_long):
            count += 1
            names[node] = f"term {count}"
        sizes[node] = 0 if node in names else size
    return names
