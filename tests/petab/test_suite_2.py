"""The cases of PEtab's own test suite for version 2 of the format."""

import pytest

from tests.helpers.petab import needs_petab, passes_its_case


@needs_petab
@pytest.mark.parametrize("case", [*range(1, 19), *range(20, 33)])
def test_a_case_gives_its_likelihood_and_its_simulations(real_data, case):
    passes_its_case(real_data, 2, case)
