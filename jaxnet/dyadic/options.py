"""The options that say which dyadic model is meant, and which errors."""

from dataclasses import dataclass
from typing import Literal

from jaxnet.errors import FormulaError, check_choice
from jaxnet.numerics.distributions import BINARY, DISTRIBUTIONS, Link

PairEffects = bool | Literal["symmetric"]
Invalid = Literal["error", "drop"]
Variance = Literal["independent", "pair", "dyadic", "group", "bootstrap"]
VARIANCES: dict[Variance, str] = {
    "dyadic": "dyadic-robust",
    "group": "clustered by group",
    "pair": "clustered by pair",
    "independent": "independent links",
    "bootstrap": "Gibbs bootstrap",
}


@dataclass(frozen=True)
class DyadicOptions:
    """See `dyadic.fit`."""

    link: Link = "probit"
    fixed_effects: bool = False
    group_effects: bool = False
    pair_effects: PairEffects = False
    bias_correction: bool = True
    vcov: Variance | None = None
    cluster: bool | str = False
    invalid: Invalid = "error"

    def __post_init__(self) -> None:
        check_choice("link", self.link, DISTRIBUTIONS)
        for name in ("fixed_effects", "group_effects", "bias_correction"):
            check_choice(name, getattr(self, name), (False, True))
        check_choice("pair_effects", self.pair_effects, (False, True, "symmetric"))
        check_choice("invalid", self.invalid, ("error", "drop"))
        if self.vcov is not None:
            check_choice("vcov", self.vcov, VARIANCES)
        if self.cluster is not False and self.vcov not in (None, "group"):
            raise FormulaError(
                f"cluster={self.cluster!r} and vcov={self.vcov!r} both choose the standard errors. Give one."
            )
        if self.pair_effects and self.link in BINARY:
            raise FormulaError(
                f"A {self.link} with pair effects is inconsistent over few periods, however many the pairs. Give "
                'link="linear".'
            )

    @property
    def absorbed(self) -> str:
        """The effects, for a summary. Those of nodes hold their groups'."""
        kinds = ["node"] if self.fixed_effects else ["group"] * bool(self.group_effects)
        kinds += {False: [], True: ["pair"], "symmetric": ["symmetric pair"]}[self.pair_effects]
        return " and ".join(kinds)

    @property
    def absorbs(self) -> bool:
        """Whether there are effects, which take the intercept's place."""
        return bool(self.absorbed)
