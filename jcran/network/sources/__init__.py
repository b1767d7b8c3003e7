"""One interface to generated and stored drops."""

from jcran.network.parameters import CellFree, FileScenario, Network, Scenario
from jcran.network.sources.generated import CellFreeSource, NetworkSource
from jcran.network.sources.source import Source
from jcran.network.sources.stored import FileSource

_SOURCES: dict[type, type[Source]] = {
    Network: NetworkSource,
    CellFree: CellFreeSource,
    FileScenario: FileSource,
}


def open_source(scenario: Scenario, seed: int, double: bool) -> Source:
    return _SOURCES[type(scenario)](scenario, seed, double)
