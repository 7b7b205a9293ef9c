"""Evaluates an SBML file's formulas with libSBML and `math` alone, apart from debjax's importer."""

import functools
import math
import operator

import libsbml
import numpy as np

_OPERATIONS = {
    "plus": operator.add,
    "times": operator.mul,
    "minus": lambda *x: x[0] - x[1] if len(x) == 2 else -x[0],
    "divide": np.divide,
    "power": np.power,
    "root": lambda degree, x: np.power(x, 1 / degree),
    "log": lambda base, x: np.log(x) / math.log(base),
    "ln": np.log,
    "ceiling": np.ceil,
    "abs": abs,
    "max": max,
    "min": min,
    "and": lambda *x: all(x),
    "or": lambda *x: any(x),
    "not": operator.not_,
    "lt": operator.lt,
    "leq": operator.le,
    "gt": operator.gt,
    "geq": operator.ge,
    "eq": operator.eq,
    "neq": operator.ne,
}


class Evaluator:
    """The value of any identifier at one time. What is not `given` has its starting value."""

    def __init__(self, path, time=0.0, **given):
        self.document = libsbml.readSBMLFromFile(str(path))
        self.model, self.time, self.given = self.document.getModel(), time, given
        self.value = functools.cache(self._value)

    def errors(self):
        self.document.checkConsistency()
        found = map(self.document.getError, range(self.document.getNumErrors()))
        return [e.getMessage() for e in found if e.getSeverity() >= libsbml.LIBSBML_SEV_ERROR]

    def rate(self, name):
        return self.evaluate(self.model.getRateRule(name).getMath())

    def formula(self, name):
        return libsbml.formulaToL3String(self.model.getRule(name).getMath())

    def _value(self, name):
        if name in self.given:
            return self.given[name]
        if rule := self.model.getAssignmentRule(name) or self.model.getInitialAssignment(name):
            return self.evaluate(rule.getMath())
        if (species := self.model.getSpecies(name)) is None:
            return self.model.getParameter(name).getValue()
        is_amount = species.isSetInitialAmount()
        return species.getInitialAmount() if is_amount else species.getInitialConcentration()

    def evaluate(self, node, local=None):
        if node.isNumber():
            return float(node.getValue())
        if node.getType() == libsbml.AST_NAME_TIME:
            return self.time
        if node.isName():
            return local[node.getName()] if local else self.value(node.getName())
        children = [node.getChild(i) for i in range(node.getNumChildren())]
        if node.isPiecewise():
            pieces = zip(children[::2], children[1::2], strict=False)
            chosen = next((x for x, test in pieces if self.evaluate(test, local)), children[-1])
            return self.evaluate(chosen, local)
        args = [self.evaluate(child, local) for child in children]
        if node.isUserFunction():
            return self.evaluate(
                self.model.getFunctionDefinition(node.getName()).getBody(), {"x": args[0]}
            )
        name = node.getOperatorName() or node.getName()
        function = _OPERATIONS.get(name) or getattr(np, name)
        with np.errstate(all="ignore"):
            return (
                functools.reduce(function, args) if name in ("plus", "times") else function(*args)
            )
