"""A fund's controls: how it declares dividends and how it invests."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.errors import ModelError, require
from ultimo.engine.numerics.arrays import Floats, Ints
from ultimo.engine.scenarios.hull_white import LONGEST_BOND


@dataclass(frozen=True)
class Kappa:
    """Each year, declare the share ``kappa`` of the assets above the greater of the two reserves.

    The reserves are the technical reserve and the market value of all that is guaranteed (Ahmad,
    Buchardt and Furrer, section 5.1). The fund has one second-order rate, which spends just that; a
    cohort whose technical rate is higher gets no dividend. The module ``kappa_rule`` computes it.
    """

    kappa: float

    def __post_init__(self) -> None:
        """Refuse a share outside 0 to 1."""
        require("kappa", self.kappa, 0, 1)


@dataclass(frozen=True)
class FixedRate:
    """A fixed second-order rate, for the cohorts whose technical rate is lower."""

    force_of_interest: float

    def __post_init__(self) -> None:
        """Refuse a force of interest outside -0.5 to 1."""
        require("force_of_interest", self.force_of_interest, -0.5, 1)


@dataclass(frozen=True)
class Contribution:
    """The ``share`` of the surplus that a policy makes in its state.

    That is the short rate less the technical rate on its reserve, and its expected gains on risk,
    expenses and surrender. With ``floor``, the fund bears a short rate below the technical rate.
    If the sum is a loss the dividend is 0, with or without ``floor``.
    """

    share: float = 1.0
    floor: bool = True

    def __post_init__(self) -> None:
        """Refuse a share outside 0 to 1."""
        require("share", self.share, 0, 1)


@dataclass(frozen=True)
class Shape:
    """What a rule from Python sees of the fund at a ``time``, in money of that time.

    The arrays have a value for each of the ``scenarios``, which are given by their numbers. The
    reserves are of all that is guaranteed by then. The equity ``index`` starts at 1.
    """

    time: float
    scenarios: range
    short_rate: Floats
    deflator: Floats
    index: Floats
    assets: Floats
    technical_reserve: Floats
    market_reserve: Floats


@dataclass(frozen=True)
class Holders:
    """Each with-profit policy in each of its states, as columns: [holder, 1].

    ``cohort`` and ``policy`` count from 0. A free policy's states are ``free <state>``; under the
    state-independent procedure the only state is ``all``. ``unit_reserve`` is the technical
    reserve of one bonus unit.
    """

    cohort: Ints
    policy: Ints
    state: NDArray[np.str_]
    age: Floats
    technical_rate: Floats
    unit_reserve: Floats


@dataclass(frozen=True)
class Dividend:
    """A policy's yearly dividend: equation (2.31), in numbers or arrays [holder, scenario].

    It is ``constant``, plus ``of_reserve`` times the technical reserve of what was guaranteed at
    the valuation date, plus ``of_bonus`` times that of the units bought since. Where that sum is
    negative, the dividend is 0.
    """

    constant: float | Floats = 0.0
    of_reserve: float | Floats = 0.0
    of_bonus: float | Floats = 0.0


@dataclass(frozen=True)
class Investment:
    """What the fund invests in besides cash, in numbers or arrays [scenario]. The default is cash.

    ``hedge`` is the share of the guaranteed cash flows that is matched by bonds, on borrowed money
    if need be. ``equity`` and ``bonds`` (zero-coupon, of ``bond_term`` years) are shares of the
    assets, while there are any.
    """

    hedge: float | Floats = 0.0
    equity: float | Floats = 0.0
    bonds: float | Floats = 0.0
    bond_term: float = 10.0

    def __post_init__(self) -> None:
        """Refuse shares that are not finite, and a bond term that the scenarios cannot price."""
        require("bond_term", self.bond_term, 1, LONGEST_BOND)
        for name in ("hedge", "equity", "bonds"):
            if not np.isfinite(getattr(self, name)).all():
                raise ModelError(f"the investment's {name} must be finite")


DividendRule = Callable[[Shape, Holders], Dividend]
Strategy = Callable[[Shape], Investment]


@dataclass(frozen=True)
class Fund:
    """A with-profit fund: its opening ``assets`` at market value, dividend rule and investments.

    If ``state_dependent``, a policy's dividends and the price of its units depend on its state
    (Ahmad, Buchardt and Furrer, section 3). Otherwise they are averaged over the states (section
    4).
    """

    assets: float
    dividends: Kappa | FixedRate | Contribution | DividendRule = Kappa(0.2)
    investment: Investment | Strategy = Investment(hedge=1.0)
    state_dependent: bool = True

    def __post_init__(self) -> None:
        """Refuse assets that are not a finite number."""
        require("assets", self.assets)
