"""The stoichiometric models by name."""

from collections.abc import Mapping

from debjax.models.entry import Entry
from debjax.models.stoichiometry.aerobes import Heterotroph, Methanotroph
from debjax.models.stoichiometry.communities import Mixotroph, ThreeSpeciesCommunity
from debjax.models.stoichiometry.producer_consumer import ProducerConsumer
from debjax.models.stoichiometry.symbiosis import Symbiosis

ENTRIES: Mapping[str, Entry] = {
    "heterotroph": Entry(
        "microbe on a carbon substrate, with its oxygen use and composition",
        Heterotroph,
        {"substrate": "C6H12O6"},
    ),
    "methanotroph": Entry("microbe on methane, oxygen and ammonia", Methanotroph, {}),
    "producer-consumer": Entry(
        "producer with a nutrient reserve, and its consumer, in a closed system",
        ProducerConsumer,
        {"variant": "reserve"},
    ),
    "symbiosis": Entry(
        "autotroph and heterotroph that feed each other", Symbiosis, {"growth": "two-reserve"}
    ),
    "mixotroph": Entry("one species and its detritus, in a closed system", Mixotroph, {}),
    "three-species-community": Entry(
        "producers, consumers and decomposers, in a closed system", ThreeSpeciesCommunity, {}
    ),
}
