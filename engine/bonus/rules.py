"""A fund's controls: how it declares dividends and how it invests."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import NDArray

from ultimo.engine.bonus.holdings import EQUITIES, Holdings
from ultimo.engine.bonus.management import (
    ByYear,
    DeRisking,
    DynamicSurrender,
    Owners,
    Smoothed,
    TerminalBonus,
    require_by_year,
)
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
    """A fixed second-order rate, for the cohorts whose technical rate is lower.

    A tuple gives the rates of the fund's years from the current one, and the last goes on.
    """

    force_of_interest: ByYear

    def __post_init__(self) -> None:
        """Refuse a force of interest outside -0.5 to 1."""
        require_by_year("force_of_interest", self.force_of_interest, -0.5, 1)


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

    Calling ``guaranteed_cash_flows`` projects those guarantees, with no further bonus (Ahmad,
    Buchardt and Furrer, definition 2.4). It gives the expected net payments, [year, scenario], in
    what is left of the current year from the valuation date and in each later one.
    """

    time: float
    scenarios: range
    short_rate: Floats
    deflator: Floats
    index: Floats
    assets: Floats
    technical_reserve: Floats
    market_reserve: Floats
    guaranteed_cash_flows: Callable[[], Floats] | None = field(default=None, repr=False)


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
    if need be. ``equity``, ``property`` and ``bonds`` (zero-coupon, of ``bond_term`` years) are
    shares of the assets, while there are any.
    """

    hedge: float | Floats = 0.0
    equity: float | Floats = 0.0
    bonds: float | Floats = 0.0
    bond_term: float = 10.0
    property: float | Floats = 0.0

    def __post_init__(self) -> None:
        """Refuse shares that are not finite, and a bond term that the scenarios cannot price."""
        require("bond_term", self.bond_term, 1, LONGEST_BOND)
        for name in ("hedge", "equity", "bonds", "property"):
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

    With ``holdings``, the assets start as those and the rest as cash, and ``investment`` is the
    target at each year end. The first of those is ``year_end`` years from the valuation date.
    """

    assets: float
    dividends: Kappa | FixedRate | Contribution | Smoothed | DividendRule = Kappa(0.2)
    investment: Investment | Strategy = Investment(hedge=1.0)
    state_dependent: bool = True
    _: KW_ONLY
    holdings: Holdings | None = None
    de_risking: DeRisking | None = None
    terminal_bonus: TerminalBonus | None = None
    owners: Owners | None = None
    surrender: DynamicSurrender | None = None
    year_end: float = 1.0

    def __post_init__(self) -> None:
        """Refuse assets that are not a finite number, and a year end that is not within a year."""
        require("assets", self.assets)
        require("year_end", self.year_end, 1e-6, 1)

    @property
    def has_one_rate(self) -> bool:
        """Whether the dividends come from one second-order rate for all the fund's policies."""
        return isinstance(self.dividends, Kappa | FixedRate | Smoothed)

    @property
    def is_managed(self) -> bool:
        """Whether the fund has anything that the model of Ahmad, Buchardt and Furrer lacks."""
        parts = self.holdings, self.de_risking, self.terminal_bonus, self.owners, self.surrender
        return isinstance(self.dividends, Smoothed) or any(part is not None for part in parts)

    @property
    def decides_yearly(self) -> bool:
        """Whether the fund rebalances, settles or declares anything at the end of its year."""
        parts = self.holdings, self.terminal_bonus, self.owners
        return isinstance(self.dividends, Smoothed) or any(part is not None for part in parts)

    def holds(self, kind: str) -> bool:
        """Tell whether the fund's holdings or its fixed mix have any ``equity`` or ``property``."""
        kinds, held = EQUITIES if kind == "equity" else (kind,), self.holdings
        if held and held.amount[held.are(*kinds)].any():
            return True
        return isinstance(self.investment, Investment) and bool(
            np.any(getattr(self.investment, kind))
        )
