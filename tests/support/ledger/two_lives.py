"""Books on two lives and their cash, in which each payment depends on who is alive on its day."""

import random
from dataclasses import dataclass
from datetime import date

import polars as pl

from support.ledger.cash import Entry
from support.ledger.days import DAY, Due, days
from support.ledger.files import toml
from support.ledger.payments import Instalments, Once

MONTHLY = {"premium_frequency": 12, "benefit_frequency": "continuous"}
ANNUITY = {"template": "immediate_annuity", "benefit_frequency": 12, "growth": 0.02}
PRODUCTS = {
    "first": {"template": "term", **MONTHLY, "second_life": {"cover": "first_death"}},
    "second": {"template": "endowment", **MONTHLY, "second_life": {"cover": "second_death"}},
    "paid_up": {"template": "whole_life", **MONTHLY, "growth": 0.03}
    | {"second_life": {"cover": "second_death", "premiums_while": "both"}},
    "contingent": {"template": "term", **MONTHLY, "second_life": {"cover": "second_life_first"}},
    "spouse": ANNUITY | {"second_life": {"spouse_share": 0.5, "annuitant_share": 0.8}},
    "guaranteed": ANNUITY
    | {"guarantee_years": 5, "benefit_in_advance": False}
    | {"second_life": {"spouse_share": 0.6, "annuitant_share": 0.7}},
    "overlap": ANNUITY
    | {"guarantee_years": 5, "second_life": {"spouse_share": 0.6, "overlap": True}},
}
STATES = {(1, 2): "both", (1,): "first_only", (2,): "second_only", (): "dead"}
CAUSES = {(1,): "death_of_first", (2,): "death_of_second", (1, 2): "death_of_both"}
FILE = """
name = "ledger"
portfolio.file = "policies-{date}.csv"
movement.exits.file = "exits-{date}.csv"
movement.actuals.file = "actuals.csv"

[bases.technical]
interest.effective = 0.02
rates.mortality = { law = "makeham", a = 0.0005, b = 7.6e-5, c = 1.09 }

[bases.market]
interest.effective = 0.03
rates.mortality = { law = "makeham", a = 0.0004, b = 6e-5, c = 1.09 }
rates.common_shock.intensity = 0.001
rates.lapse.intensity = 0.03

[products]
"""


@dataclass(frozen=True)
class Couple:
    """A policy, who is alive at the opening date, and the ``deaths`` since, as (day, who)."""

    row: dict
    alive: tuple
    deaths: list
    lapse: date | None

    @property
    def keys(self):
        return PRODUCTS[self.row["product"]]

    @property
    def issue(self):
        return Due.on(self.row["issue_date"])

    @property
    def end(self):
        return self.issue.later(years=self.row["term_years"] or 200)

    @property
    def is_joint(self):
        return self.row["second_issue_age"] is not None

    def alive_on(self, day):
        """Who is alive at the start of a day. A life gets what is due on the day of its death."""
        dead = {life for died, who in self.deaths if died < day for life in who}
        return tuple(life for life in self.alive if life not in dead)

    def is_covered(self, alive):
        """Whether an assurance is still in force."""
        is_last = self.keys["second_life"]["cover"] == "second_death" or not self.is_joint
        return len(alive) >= (1 if is_last else 2)

    def share(self, alive, is_guaranteed):
        """The share of an annuity that is paid."""
        terms = self.keys["second_life"]
        if is_guaranteed:
            return 1 + terms["spouse_share"] * (alive == (2,) and terms.get("overlap", False))
        alone = terms.get("annuitant_share", 1) if self.is_joint else 1
        return {(1, 2): 1, (1,): alone, (2,): terms["spouse_share"], (): 0}[alive]

    def grown(self, due):
        years = (due.month - self.issue.month - (due.day < self.issue.day)) // 12
        return self.row["benefit"] * (1 + self.keys.get("growth", 0)) ** years

    def cash(self, first, last):
        """Yield the kind, day and amount received of each payment between two dates."""
        last = min(last, self.lapse or last)
        if "cover" not in self.keys["second_life"]:
            ends = self.issue.later(years=self.keys.get("guarantee_years", 0))
            timing = self.grown, 12, self.keys.get("benefit_in_advance", True)
            for start, stop in ((self.issue, ends), (ends, self.end)):
                for day, amount in Instalments("", start, stop, *timing).between(first, last):
                    yield "benefit", day, -amount * self.share(self.alive_on(day), stop == ends)
            return
        needed = 2 if self.keys["second_life"].get("premiums_while") and self.is_joint else 1
        premiums = Instalments("", self.issue, self.end, lambda _: self.row["premium"], 12, True)
        for day, amount in premiums.between(first, last):
            alive = self.alive_on(day)
            yield "premium", day, amount * (self.is_covered(alive) and len(alive) >= needed)
        if self.keys["template"] == "endowment":
            for day, amount in Once("", self.end, self.row["benefit"]).between(first, last):
                yield "maturity", day, -amount * self.is_covered(self.alive_on(day))
        for day, who in self.deaths:
            ends = self.is_covered(self.alive_on(day)) > self.is_covered(self.alive_on(day + DAY))
            is_insured = self.row["product"] != "contingent" or 2 in who
            yield "death", day, -self.grown(Due.on(day)) * (ends and is_insured)

    def state(self, day):
        """The state at the end of a day, or None if the policy is no longer in the portfolio."""
        alive = self.alive_on(day + DAY)
        if self.end.date <= day or (self.lapse and self.lapse <= day):
            return None
        if "cover" in self.keys["second_life"]:
            is_held = self.is_covered(alive)
        else:
            ends = self.issue.later(years=self.keys.get("guarantee_years", 0))
            is_held = bool(alive) or ends.date > day
        return ("alive" if alive and not self.is_joint else STATES[alive]) if is_held else None


def draw_couples(seed, opening, closing, rows=40):
    """Draw policies of each product, most of which see a death or two in the period."""
    rng = random.Random(seed)
    return [
        _couple(rng, f"{name}-{n}", name, opening, closing)
        for name in PRODUCTS
        for n in range(rows)
    ]


def _couple(rng, policy_id, name, opening, closing):
    period, keys = days(opening + DAY, closing), PRODUCTS[name]
    anniversary = Due.on(rng.choice(days(opening + DAY, closing + 30 * DAY)))
    is_joint = name == "contingent" or rng.random() < 0.85
    row = {"policy_id": policy_id, "product": name, "issue_age": rng.uniform(55, 70)}
    row["issue_date"] = anniversary.later(years=-rng.choice([1, 3, 5, 5, 7])).date
    row["second_issue_age"] = rng.uniform(50, 75) if is_joint else None
    row["term_years"] = 20 if keys["template"] in ("term", "endowment") else None
    row |= {"benefit": rng.randrange(5_000, 50_000), "premium": rng.randrange(1_000, 9_000)}
    is_first_death = name in ("first", "contingent")
    alive = rng.choice([(1, 2)] * 4 + [(1,), (2,)] * (not is_first_death)) if is_joint else (1,)
    due = [day for day in period if abs(day.day - row["issue_date"].day) <= 1]
    first, second = sorted(rng.sample(sorted({*due, period[0], period[-1]}), 2))
    one, *other = rng.sample(alive, len(alive))
    stories = [[], [(first, (one,))], [(first, (one,))], [(first, alive)]]
    stories += [[(first, (one,)), (second, tuple(other))]] * 2 * len(other)
    deaths = rng.choice(stories)
    lapses = name == "second" and sum(len(who) for _, who in deaths) < len(alive)
    return Couple(row, alive, deaths, second if lapses and rng.random() < 0.5 else None)


def entries(couples, opening, closing):
    """Book all that the policies received and paid after the opening date, to the closing date."""
    return [
        Entry(couple.row["policy_id"], couple.row["product"], False, *payment)
        for couple in couples
        for payment in couple.cash(opening + DAY, closing)
    ]


def write_couples(folder, couples, opening, closing):
    """Write the inputs of both valuations, with no return, and give the valuation file's path."""
    products = "".join(f"{name} = {toml(keys)}\n" for name, keys in PRODUCTS.items())
    (folder / "valuation.toml").write_text(FILE + products)
    (folder / "actuals.csv").write_text("investment_return,expenses\n0,0\n")
    for day in (opening, closing):
        rows = [own.row | {"state": state} for own in couples if (state := own.state(day))]
        pl.DataFrame(rows, infer_schema_length=None).write_csv(folder / f"policies-{day}.csv")
    exits = [
        {"policy_id": own.row["policy_id"], "cause": cause, "date": day}
        for own in couples
        for day, cause in [*((d, CAUSES[who]) for d, who in own.deaths), (own.lapse, "lapse")]
        if day
    ]
    pl.DataFrame(exits).write_csv(folder / f"exits-{closing}.csv")
    return folder / "valuation.toml"
