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
    """A model of one structured population and its food.

    A subclass gives the equation of the food. The parameters, outputs and equations of
    `population`, which is a `Level`, become the model's own, without a level number.

    Attributes:
        population: the level that feeds on the food.
        food_name: the name of the state that holds the food.
    """

    population: eqx.AbstractVar[Any]
    food_name: ClassVar[str]

    @abc.abstractmethod
    def food_equations(self) -> tuple[str, ...]:
        """Return the food's equations as lines of text, which precede the population's own."""

    def parameters(self) -> dict[str, Parameter]:
        return super().parameters() | self._with_food_unit(self.population.parameters())

    def requirements(self) -> Mapping[str, Any]:
        return self.population.requirements()

    def outputs(self, t: Scalar, y: Values) -> Mapping[str, Output]:
        return self._with_food_unit(self.population.outputs(y[self.food_name], y))

    def individual(self, size: Array, y: Values) -> Mapping[str, Output]:
        return self._with_food_unit(self.population.individual(size, y[self.food_name]))

    def derived(self) -> Mapping[str, Output]:
        return self._with_food_unit(self.population.derived())

    def equations(self) -> str:
        lines = (*self.food_equations(), *self.population.equations)
        return "\n".join(line.replace("#", "").replace("x@", self.food_name) for line in lines)

    def _with_food_unit[T](self, described: Mapping[str, T]) -> dict[str, T]:
        """Replace `{food}` by the food's name in the unit of each parameter or output."""

        def renamed(item: Any) -> Any:
            return dataclasses.replace(
                item, unit=item.unit.replace("{food}", f"{{{self.food_name}}}")
            )

        return {name: renamed(item) for name, item in described.items()}
