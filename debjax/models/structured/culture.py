"""A model of one population and its food, in which the population's names carry no number."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
from jaxtyping import Array

from debjax.models.parameters import Parameter, Scalar
from debjax.models.protocol import Model, Output, Values


class Culture(Model):
    """A subclass gives the food's equation, and calls on `population`, a `Level`, for the rest."""

    population: eqx.AbstractVar[Any]
    food_name: ClassVar[str]

    @abc.abstractmethod
    def food_equations(self) -> tuple[str, ...]:
        """The lines that come before the population's own."""

    def parameters(self) -> dict[str, Parameter]:
        return super().parameters() | self._named(self.population.parameters())

    def requirements(self) -> Mapping[str, Any]:
        return self.population.requirements()

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        return self._named(self.population.outputs(y[self.food_name], y))

    def individual(self, size: Array, y: Values) -> Mapping[str, Output]:
        return self._named(self.population.individual(size, y[self.food_name]))

    def derived(self) -> Mapping[str, Output]:
        return self._named(self.population.derived())

    def equations(self) -> str:
        lines = (*self.food_equations(), *self.population.equations)
        return "\n".join(line.replace("#", "").replace("x@", self.food_name) for line in lines)

    def _named[T](self, described: Mapping[str, T]) -> dict[str, T]:
        def renamed(item: Any) -> Any:
            return dataclasses.replace(
                item, unit=item.unit.replace("{food}", f"{{{self.food_name}}}")
            )

        return {name: renamed(item) for name, item in described.items()}
