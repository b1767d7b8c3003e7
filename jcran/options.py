"""The choices of method and scheme, and which of them go together."""

from dataclasses import dataclass

from jcran.base import checks

METHODS = ("sca", "sca_plain", "separate", "lbfgs", "baseline")
COMPRESSIONS = ("single_user", "wyner_ziv", "wyner_ziv_pooled")
RECEIVERS = ("mmse", "sic")
COORDINATIONS = ("network", "local")
MAX_ITERATIONS = 500
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Options:
    """Every change to one of these compiles a new kernel."""

    method: str = "sca"
    compression: str = "single_user"
    receiver: str = "sic"
    coordination: str = "network"

    def __post_init__(self) -> None:
        checks.one_of("method", self.method, METHODS)
        checks.one_of("compression", self.compression, COMPRESSIONS)
        checks.one_of("receiver", self.receiver, RECEIVERS)
        checks.one_of("coordination", self.coordination, COORDINATIONS)
        if self.method == "lbfgs" and self.compression == "wyner_ziv_pooled":
            raise ValueError(
                "method lbfgs fills each link on its own: use compression single_user or wyner_ziv"
            )
        if self.method == "baseline" and self.compression != "single_user":
            raise ValueError("method baseline quantizes nothing: leave compression at single_user")

    @property
    def needs_disjoint_clusters(self) -> bool:
        return (
            self.receiver == "sic"
            or self.compression != "single_user"
            or self.coordination == "local"
        )

    def check_structure(self, clustered: bool, overlapping: bool, shared_budget: bool) -> None:
        """Refuse the problems that these options have no meaning for."""
        if overlapping and self.needs_disjoint_clusters:
            raise ValueError(
                "overlapping clusters need receiver mmse, compression single_user and coordination "
                "network: SIC, Wyner-Ziv and local design all work within disjoint clusters"
            )
        if self.coordination == "local" and not clustered:
            raise ValueError("coordination local designs each cluster alone, so it needs clusters")
        if self.compression == "wyner_ziv_pooled" and (clustered or shared_budget):
            raise ValueError(
                "compression wyner_ziv_pooled takes neither clusters nor a shared budget: "
                "use wyner_ziv"
            )
        if shared_budget and (
            self.method not in ("sca", "sca_plain") or self.coordination == "local"
        ):
            raise ValueError(
                "only methods sca and sca_plain, with coordination network, split a shared budget"
            )
