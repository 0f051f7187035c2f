"""Products: a template or states of their own, further payments, options and bases."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from ultimo.schemas.inputs import PREMIUM_RATES
from ultimo.schemas.settings.accounts import ACCOUNT_TEMPLATES, AccountSettings
from ultimo.schemas.settings.analysis import ReversionarySettings
from ultimo.schemas.settings.columns import AmountColumn, TimeColumn
from ultimo.schemas.settings.inflation import IndexationSpec
from ultimo.schemas.settings.number_columns import RateOrColumn, YearsOrColumn
from ultimo.schemas.settings.second_life import AgeRule, SecondLifeSettings
from ultimo.schemas.settings.section import (
    Age,
    Frequency,
    Name,
    NonNegative,
    Number,
    PerYear,
    Section,
)
from ultimo.schemas.settings.sources import Source
from ultimo.schemas.settings.templates import TEMPLATES, Template, TemplateTraits
from ultimo.schemas.settings.time_in_state import ClaimTerms, InStateSettings
from ultimo.vocabulary import Category, Default, Life, PaidAt, PaymentOf, ReserveAt, SurrenderOf

LoanCompounding = Literal["monthly", "effective"]


class MomentSettings(Section):
    """A time in a policy's life: one of an ``age``, policy ``years``, or a ``column`` of years."""

    age: Age | None = None
    years: NonNegative | None = None
    column: TimeColumn | None = None

    @model_validator(mode="after")
    def _one_clock(self) -> Self:
        if sum(value is not None for value in (self.age, self.years, self.column)) != 1:
            raise ValueError("give exactly one of age, years and column")
        return self


class TransitionSettings(Section):
    """A transition of a product's own, at the ``rate`` of that name in each basis."""

    source: Name
    target: Name
    rate: Name
    optional: bool = False
    until: MomentSettings | None = None
    kind: Literal["death", "lapse", "surrender", "other"] | None = None
    life: Life = "first"


class AnyPayment(Section):
    """What all of a product's own payments share, with the meanings of the engine's ``Payment``.

    ``per`` names a portfolio column, or is ``policy``. The state is the first by default.
    """

    category: Category = Default.CATEGORY
    states: tuple[Name, ...] = ()
    amount: Number = Default.AMOUNT
    per: AmountColumn | None = None
    start: MomentSettings | None = None
    stop: MomentSettings | None = None
    increase: RateOrColumn = 0.0
    growth: RateOrColumn = 0.0
    schedule: tuple[Number, ...] = ()
    inflation: Number = 0.0
    bonus: bool = False
    of: PaymentOf = Default.PAYMENT_OF
    interest: Number = 0.0
    indexation: IndexationSpec = False
    loan_rate: RateOrColumn | None = None
    loan_compounding: LoanCompounding = "monthly"

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.per is not None and self.of != "amount":
            raise ValueError("give per or of, not both")
        if self.loan_compounding != "monthly" and self.loan_rate is None:
            raise ValueError("loan_compounding needs a loan_rate")
        return self

    @property
    def column(self) -> str | None:
        """The portfolio column that the payment scales with."""
        per = self.per or ("premium" if self.category in ("premium", "commission") else "benefit")
        return None if per == "policy" else per


class AnnuitySettings(AnyPayment):
    """A yearly amount that is paid in instalments, or continuously, while in a state."""

    frequency: Frequency = Default.FREQUENCY
    in_advance: bool = Default.IN_ADVANCE
    guarantee_years: YearsOrColumn = 0.0
    in_state: InStateSettings | None = None


class LumpSumSettings(AnyPayment):
    """A sum that is paid ``at`` a moment, by default the end of the term."""

    at: MomentSettings | None = None


class TransitionSumSettings(AnyPayment):
    """A sum that is paid on the transition to ``target``."""

    target: Name = Default.TARGET
    paid: PaidAt = Default.PAID_AT
    frequency: PerYear = Default.FREQUENCY
    reserve_at: ReserveAt = Default.RESERVE_AT
    above: AmountColumn | None = None
    less_annuities: bool = False

    @property
    def column(self) -> str | None:
        """The portfolio column that the sum scales with: that which it is paid above, if any."""
        return self.above or super().column


class PremiumTable(Source):
    """Each instalment of premium is the benefit times a rate, rounded to ``decimals`` if given.

    In a table by attained age, the rate changes on each policy anniversary.
    """

    table_schema = PREMIUM_RATES
    not_for_reading = frozenset({"decimals"})

    decimals: Annotated[int, Field(strict=True, ge=0, le=8)] | None = None
    classes: dict[str, str] = Field(default_factory=dict)


class TermSettings(Section):
    """How a template is paid for and pays out."""

    premium_frequency: Frequency | Literal["single"] = Default.FREQUENCY
    premium_in_advance: bool = Default.IN_ADVANCE
    premium_growth: RateOrColumn = 0.0
    benefit_frequency: Frequency = Default.FREQUENCY
    benefit_in_advance: bool = Default.IN_ADVANCE
    death_paid: Literal["period_end", "period_start"] = Default.PAID_AT
    increase: RateOrColumn = 0.0
    growth: RateOrColumn = 0.0
    schedule: tuple[Number, ...] = ()
    indexation: IndexationSpec = False
    premium_indexation: IndexationSpec = False
    loan_rate: RateOrColumn | None = None
    loan_compounding: LoanCompounding = "monthly"
    guarantee_years: YearsOrColumn = 0.0
    cash_refund: bool = False


class ProductSettings(ClaimTerms, TermSettings):
    """A product: its template and terms, further payments, options, bases and pricing."""

    extends: Name | None = None
    template: Template | None = None
    retirement_age: Age | None = None
    end_age: Age | None = None
    age_rule: AgeRule = "exact"
    second_life: SecondLifeSettings | None = None

    states: tuple[Name, ...] = Field(default=(), max_length=32)
    transitions: tuple[TransitionSettings, ...] = ()
    annuities: tuple[AnnuitySettings, ...] = ()
    lump_sums: tuple[LumpSumSettings, ...] = ()
    transition_sums: tuple[TransitionSumSettings, ...] = ()

    account: AccountSettings | None = None

    surrender: bool = False
    surrender_share: tuple[NonNegative, ...] = Default.SURRENDER_SHARE
    surrender_charge: tuple[NonNegative, ...] = (0.0,)
    surrender_of: SurrenderOf = Default.SURRENDER_OF
    free_policy: bool = False
    floor: bool = Default.FLOOR
    with_profit: bool = False
    fund: Name | None = None
    treaties: tuple[Name, ...] = ()

    technical_basis: Name = "technical"
    market_basis: Name | None = None
    premium_basis: Name | None = None
    experience_basis: Name | None = None
    premium_bonus: ReversionarySettings | None = None
    premium_loading: Annotated[float, Field(strict=True, gt=-1)] = 0.0
    premium_table: PremiumTable | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        if self.template is None and not self.states:
            raise ValueError("give a template, or the product's own states")
        terms = [
            n for n, field in TermSettings.model_fields.items() if getattr(self, n) != field.default
        ]
        if self.template is None and terms:
            raise ValueError(f"{terms[0]} is for a template; set it on the product's own payments")
        if self.retirement_age is not None and not self.traits.retires:
            raise ValueError("retirement_age is for a deferred or disability annuity or a pension")
        for key, field in () if self.traits.has_claims else ClaimTerms.model_fields.items():
            if getattr(self, key) != field.default:
                raise ValueError(f"{key} is for income_protection; an annuity has in_state")
        if self.premium_bonus and not self.with_profit:
            raise ValueError("premium_bonus is for a product that is with_profit")
        if not self.surrender and (any(self.surrender_charge) or self.surrender_of != "reserve"):
            key = "surrender_charge" if any(self.surrender_charge) else "surrender_of"
            raise ValueError(f"{key}, a rule for the surrender value, needs surrender = true")
        is_added = self.second_life is not None and self.second_life.changes_the_product
        if self.second_life and is_added == self._names_lives:
            raise ValueError(
                "second_life needs either a cover or a spouse_share, for a product that is written "
                'for one life, or else transitions of the product\'s own with life = "second"'
            )
        return self

    @property
    def _names_lives(self) -> bool:
        return any(transition.life != "first" for transition in self.transitions)

    @property
    def has_second_life(self) -> bool:
        """Whether the product has a second life, be it a known person or a collective spouse."""
        return self.second_life is not None or self._names_lives

    @property
    def has_known_second_life(self) -> bool:
        """Whether the product, as ``with_lives`` leaves it, needs the age of a second life."""
        return self.has_second_life and not (self.second_life and self.second_life.collective)

    def with_lives(self, *, is_joint: bool) -> Self:
        """The settings of the policies that have a second life, or of those that have none."""
        own = self.second_life
        if own and is_joint:
            own = own.model_copy(update={"collective": None})
        elif own and own.is_optional and not own.collective:
            own = None
        return self.model_copy(update={"second_life": own})

    @property
    def forms(self) -> list[Self]:
        """The settings for two lives and then for one, if a policy may have either."""
        if self.second_life is None or not self.second_life.is_optional:
            return [self]
        return [self.with_lives(is_joint=True), self.with_lives(is_joint=False)]

    @property
    def traits(self) -> TemplateTraits:
        """What the product's template asks of its policies; nothing, if it has no template."""
        return TEMPLATES[self.template] if self.template else TemplateTraits(one_state=False)

    @property
    def needs_term(self) -> bool:
        """Whether each policy must give its term, as a contract or a loan that ends needs one."""
        payments = (*self.annuities, *self.lump_sums, *self.transition_sums)
        rates = (self.loan_rate, *(payment.loan_rate for payment in payments))
        has_loan = any(rate is not None for rate in rates)
        return (self.traits.has_term or has_loan) and self.end_age is None

    @property
    def amount_columns(self) -> list[str]:
        """The portfolio columns that the product's own payments scale with."""
        columns = [p.column for _, p in self.find(AnyPayment) if p.column]
        columns += self.account_terms.amount_columns if self.account_terms else []
        return list(dict.fromkeys(columns))

    @property
    def account_terms(self) -> AccountSettings | None:
        """The terms of the product's account, if it has one of its own or through its template."""
        return self.account or (AccountSettings() if self.template in ACCOUNT_TEMPLATES else None)

    @property
    def time_columns(self) -> list[str]:
        """The portfolio columns of years that the product's own payments refer to."""
        columns = (moment.column for _, moment in self.find(MomentSettings))
        return list(dict.fromkeys(name for name in columns if name and name != "term_years"))
