"""The policyholder's options that a product offers, and their terms."""

from dataclasses import dataclass

from ultimo.engine.errors import ModelError, require, require_one_of
from ultimo.vocabulary import Default, SurrenderOf


@dataclass(frozen=True)
class Options:
    """Surrender and conversion to a free policy, from the product's first state.

    Ahmad, Buchardt and Furrer, section 2.3. They happen at the basis's rates ``surrender`` and
    ``free_policy``, and are left out of the technical reserve. Surrender pays
    ``surrender_share`` of what ``surrender_of`` names, less ``surrender_charge``; both are by
    policy year, with the last entry going on. A free policy has no asset share, and gets the share
    of its reserve instead. Conversion stops the premiums and reduces the benefits, and the charge
    with them, so that the reserve is unchanged. With ``floor``, neither the surrender value nor
    the free-policy factor nor a payment of the reserve is below 0. Neither option is open once the
    product's lapses have ended.
    """

    surrender: bool = False
    free_policy: bool = False
    surrender_share: tuple[float, ...] = Default.SURRENDER_SHARE
    floor: bool = Default.FLOOR
    surrender_charge: tuple[float, ...] = (0.0,)
    surrender_of: SurrenderOf = Default.SURRENDER_OF

    def __post_init__(self) -> None:
        """Refuse an unknown rule, and shares or charges that are out of range."""
        for name in ("surrender_share", "surrender_charge"):
            if not isinstance(getattr(self, name), tuple) or not getattr(self, name):
                raise ModelError(f"{name} is a tuple with a number for each policy year")
        rules = ("reserve", "asset_share", "premiums_paid", "benefit")
        require_one_of("surrender_of", self.surrender_of, *rules)
        for charge in self.surrender_charge:
            require("surrender_charge", charge, 0)
        for share in self.surrender_share:
            require("surrender_share", share, 0, 2)

    def __bool__(self) -> bool:
        """Whether the product has either option."""
        return self.surrender or self.free_policy

    @property
    def is_linear(self) -> bool:
        """Whether values stay linear in the policy's amounts."""
        return not (self.free_policy or (self.surrender and self.floor) or self.uses_asset_share)

    @property
    def uses_asset_share(self) -> bool:
        """Whether the surrender value depends on the asset share."""
        return self.surrender and self.surrender_of == "asset_share"
