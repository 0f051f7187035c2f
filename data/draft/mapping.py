"""The drafted keys that turn an extract's columns and codes into Ultimo's."""

from collections.abc import Iterator

from ultimo.data.draft.lines import comment, decide, setting, sql_name, toml
from ultimo.data.draft.survey import FileColumn, Survey
from ultimo.data.draft.usual_names import OWN
from ultimo.data.readers.grid import spelling
from ultimo.data.readers.open_decisions import BLANK
from ultimo.data.readers.parsing import SEXES
from ultimo.schemas.faults import listed

_PREMIUMS = ("premium", "premium_instalment")
_NEEDED = {
    "benefit": (("benefit",), "the sum insured or the yearly annuity", ""),
    "birth_date": (("birth_date", "issue_age", "age"), "the date of birth", "issue_age"),
    "issue_date": (
        ("issue_date", "duration_months", "duration"),
        "the date of issue",
        "duration_months",
    ),
}
"""For each column that a valuation needs: the roles that supply it, its meaning, its substitute."""

_FOR_LIFE = (0, 99, 999, 9999, 99999)


def mapping_lines(survey: Survey) -> Iterator[str]:
    """Write the mapping of the columns, with a question for each that can be read in two ways."""
    yield from _column_lines(survey)
    yield from _missing_lines(survey)
    yield from _id_lines(survey)
    yield from _premium_lines(survey)
    yield from _age_and_duration_lines(survey)
    yield from _term_lines(survey)
    yield from _sex_lines(survey)
    yield from _currency_lines(survey)


def unused_lines(survey: Survey) -> Iterator[str]:
    """List the columns without a role under ``ignore``, and ask whether any of them matters."""
    if survey.unused:
        advice = "If one does, map it above or let a setting vary by it, and take it off this list."
        yield from decide("ignore", "Confirm that no ignored column affects the values.", advice)
        yield "ignore = ["
        for column in survey.unused:
            yield f"    {toml(column.name)},  {comment(column.description)[0]}"
        yield "]"


def _mapped(survey: Survey, ours: str, role: str) -> str:
    column, rivals = survey.roles[role], survey.rivals.get(role)
    remark = column.description + (f"; or is it {listed(rivals)}?" if rivals else "")
    return setting(f"columns.{ours}", survey.reference(column), remark)


def _column_lines(survey: Survey) -> Iterator[str]:
    roles = [role for role in OWN if role in survey.roles and role not in _PREMIUMS]
    if any(survey.reference(survey.roles[r]) != r or r in survey.rivals for r in roles):
        advice = "Ultimo's name is on the left, and the extract's on the right."
        yield from decide("columns", "Confirm the columns, which were matched by name.", advice)
    else:
        yield ""
    yield from (_mapped(survey, role, role) for role in roles)


def _missing_lines(survey: Survey) -> Iterator[str]:
    for name, (roles, meaning, substitute) in _NEEDED.items():
        if not survey.roles.keys() & roles:
            advice = f"Or map {substitute} in its place. " if substitute else ""
            advice += "If all policies have the same, write constants in place of columns."
            yield from decide(name, f"Name the column with {meaning}.", advice)
            yield setting(f"columns.{name}", BLANK)
    if not survey.roles.keys() & {"term_years", "term_months", "maturity_date"}:
        advice = "No term was found. If there is one, map term_years or maturity_date."
        yield from decide("term", "Confirm that all policies run for life.", advice)


def _id_lines(survey: Survey) -> Iterator[str]:
    if not (column := survey.roles.get("policy_id")):
        advice = "Row numbers cannot follow a policy to the next quarter. Map policy_id if you can."
        yield from decide("policy_id", "Confirm that the policies have no numbers.", advice)
        yield setting("ids_from_rows", True)
    elif repeats := column.cells.count() - len(column.distinct):
        advice = (
            f"Rows that repeat a number: {repeats:,}. If they are riders, add the key riders. If "
            "they are policies, derive a policy_id from two columns in place of its mapping."
        )
        yield from decide("policy_id", f"Say why {column.name} is not unique.", advice)


def _premium_lines(survey: Survey) -> Iterator[str]:
    roles = [role for role in _PREMIUMS if role in survey.roles]
    if not roles:
        advice = "No premium was found. If there is one, map premium or premium_instalment."
        yield from decide("premium", "Confirm that premiums are found by equivalence.", advice)
        return
    names = " and ".join(survey.roles[role].name for role in roles)
    advice = (
        "Map a yearly or single premium as premium, and one payment of several a year as "
        "premium_instalment. An empty premium is found by equivalence."
    )
    yield from decide("premium", f"Say whether {names} is per year or per payment.", advice)
    yield from (_mapped(survey, role, role) for role in roles)


def _age_and_duration_lines(survey: Survey) -> Iterator[str]:
    if age := survey.roles.get("age"):
        advice = "If it is the age today, derive issue_age from it in place of this mapping."
        yield from decide("age", f"Confirm that {age.name} is the age at issue.", advice)
        yield _mapped(survey, "issue_age", "age")
    if duration := survey.roles.get("duration"):
        advice = "Multiply by 12 if it is in years, and by 1 if it is in months."
        yield from decide("duration", f"Give the unit of {duration.name}.", advice)
        expression = f"{sql_name(duration.name)} * {BLANK}"
        yield setting("derive.duration_months", expression, duration.description)


def _for_life(column: FileColumn) -> list[str]:
    """The values of a term that may stand for life. Among terms such as 98 or 100, 99 is real."""
    numbers = column.numbers
    has_long_terms = (numbers.is_between(90, 130) & (numbers != 99)).any()
    codes = [float(n) for n in _FOR_LIFE if not (n == 99 and has_long_terms)]
    return column.filled.filter(numbers.is_in(codes)).to_list()


def _term_lines(survey: Survey) -> Iterator[str]:
    term = survey.roles.get("term_years")
    if term and (codes := _for_life(term)):
        question = f"Confirm that {listed(codes)} in {term.name} means for life."
        yield from decide("for_life", question)
        yield setting("codes.term_years", dict.fromkeys(codes, ""))
    if term and term.numbers.is_between(131, 998).any():
        advice = "If it is in months, derive term_years as a twelfth of it in place of its mapping."
        yield from decide("term", f"Give the unit of {term.name}, which exceeds 130.", advice)
    for role, ours in (("term_months", "term_years"), ("premium_months", "premium_years")):
        if column := survey.roles.get(role):
            months, question = sql_name(column.name), f"Confirm that {column.name} is in months"
            lifelong = [n for n in _FOR_LIFE if n != 99 and (column.numbers == n).any()]
            for number in lifelong if role == "term_months" else ():
                months = f"NULLIF({months}, {number})"
                question += f", and that {number} means for life"
            yield from decide(role, question + ".")
            yield setting(f"derive.{ours}", f"{months} / 12", column.description)


def _sex_lines(survey: Survey) -> Iterator[str]:
    if column := survey.roles.get("sex"):
        unknown = [value for value in column.classes if spelling(value) not in SEXES]
        if unknown:
            advice = f'Rows: {column.tally}. Write "M" or "F", or "" if it is not known.'
            yield from decide("sex", f"Say what the codes in {column.name} mean.", advice)
            yield setting("codes.sex", dict.fromkeys(unknown, BLANK))


def _currency_lines(survey: Survey) -> Iterator[str]:
    if (column := survey.roles.get("currency")) and len(column.classes) > 1:
        main = max(column.classes, key=column.classes.__getitem__)
        advice = f"Rows: {column.tally}. A rate is the value of one unit in the results' currency."
        yield from decide("currency", "Give the currency of the results, and the rates.", advice)
        yield setting("columns.currency", survey.reference(column))
        yield setting("currency", main)
        yield setting("exchange_rates", {code: BLANK for code in column.classes if code != main})
