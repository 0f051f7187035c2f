"""The terms of a proportional reinsurance treaty."""

import math
from dataclasses import dataclass

import numpy as np

from ultimo.engine.bases.basis import Basis
from ultimo.engine.errors import require
from ultimo.engine.numerics.arrays import Floats
from ultimo.engine.products.payments import Annuity, require_frequency, require_number
from ultimo.engine.products.policies import PerPolicy, Policies


@dataclass(frozen=True)
class Cover:
    """How much of a sum insured is ceded: a ``share`` of what exceeds the ``retention``.

    The ceded sum is at most the ``limit``. A quota share has no retention, and an individual
    surplus treaty has a share of 1.
    """

    share: float | PerPolicy = 1.0
    retention: float | PerPolicy = 0.0
    limit: float | PerPolicy | None = None

    def __post_init__(self) -> None:
        """Refuse a share outside 0 to 1, and a negative retention or limit."""
        require_number("a treaty's share", self.share, 0, 1)
        require_number("a treaty's retention", self.retention, 0)
        require_number("a treaty's limit", self.limit or 0.0, 0)

    def share_of(self, sums: Floats, policies: Policies) -> Floats:
        """The share that is ceded of each policy's sum. Of a sum of 0 only a quota is ceded."""
        share, retention = policies.number(self.share), policies.number(self.retention)
        limit = math.inf if self.limit is None else policies.number(self.limit)
        ceded = np.minimum(share * np.maximum(sums - retention, 0.0), limit)
        return np.asarray(np.divide(ceded, sums, out=share * (retention == 0), where=sums > 0))


@dataclass(frozen=True)
class RiskPremium:
    """Reinsurance premiums that pay for the sums on death and other insured events as they go.

    An instalment is due in advance, ``frequency`` times a policy year. It is the ceded sum at risk
    on its date, times the probability of the event within that policy year by the rates of the
    ``basis``, times 1 + ``loading``, divided by the frequency. With ``less_reserve`` the sum at
    risk is the sum less the technical reserve at the end of the policy year.
    """

    basis: Basis
    loading: float = 0.0
    frequency: int = 1
    less_reserve: bool = False

    def __post_init__(self) -> None:
        """Refuse a loading below -1 and a frequency that is not a whole number."""
        require("a treaty's premium_loading", self.loading, -1)
        require_frequency("a treaty's premium_frequency", self.frequency)

    def unit(self, state: str) -> Annuity:
        """A payment of 1 a year on the dates of the risk premiums.

        It is written as an expense per policy, which goes on after the policy's own premiums end.
        """
        return Annuity(states=(state,), category="expense", per=None, frequency=self.frequency)


@dataclass(frozen=True)
class Treaty:
    """A treaty's terms for one product. Its ``cover`` applies to what ``earlier`` covers leave.

    Without a ``risk_premium`` it is on original terms: the reinsurer takes its share of all
    premiums and pays its share of all benefits. It pays ``commission`` as shares of its premiums by
    policy year, the last of which goes on. It fails with the yearly ``default_probability``, and
    then pays the share ``default_recovery`` of what it owes.
    """

    cover: Cover
    earlier: tuple[Cover, ...] = ()
    risk_premium: RiskPremium | None = None
    commission: tuple[float, ...] = ()
    default_probability: float = 0.0
    default_recovery: float = 0.5

    def __post_init__(self) -> None:
        """Refuse a negative commission, and terms of default that are not shares."""
        for share in self.commission:
            require("a treaty's commission", share, 0)
        require("default_probability", self.default_probability, 0, 1)
        require("default_recovery", self.default_recovery, 0, 1)

    def shares(self, policies: Policies) -> Floats:
        """The share of each whole policy that the treaty takes, going by its ``benefit``."""
        benefit, kept = policies.amounts["benefit"], np.ones(len(policies))
        for cover in self.earlier:
            kept = kept * (1 - cover.share_of(kept * benefit, policies))
        return kept * self.cover.share_of(kept * benefit, policies)


NOTHING_CEDED = Treaty(Cover(0.0))
"""Stands for a treaty where a product is not under it."""
