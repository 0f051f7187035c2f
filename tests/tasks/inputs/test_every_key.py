"""Every key of the valuation file and every column changes a result, or is refused or warned of.

The trials are in ``support/key_entries.py``.
"""

import contextlib
import datetime
from typing import get_args

import pytest
from pydantic import ValidationError

import ultimo
from harness import value
from support.key_entries import SCHEDULE, TRIALS, WAITING
from support.key_trials import BOTH, Trial, outcome_of, write_book
from ultimo.schemas.portfolio import PORTFOLIO
from ultimo.schemas.settings.schedule import ScheduleSettings
from ultimo.schemas.settings.section import Section
from ultimo.schemas.settings.valuation import ValuationSettings
from ultimo.tasks.schedule import Calendar


def declared(section, key):
    """A key's name with the section that declares it, so that an inherited key counts once."""
    owner = next(kind for kind in section.__mro__ if key in vars(kind).get("__annotations__", ()))
    return f"{owner.__name__}.{key}"


def sections_in(annotation, found):
    if not (isinstance(annotation, type) and issubclass(annotation, Section)):
        for part in get_args(annotation):
            sections_in(part, found)
    elif annotation not in found:
        found.add(annotation)
        annotation.model_rebuild()
        for field in annotation.model_fields.values():
            sections_in(field.annotation, found)
    return found


def tried_by(trial):
    """The key that a trial changes, if it is one of a section."""
    for changed in (True, False):
        book = trial.book(changed=changed)
        try:
            settings = ValuationSettings.model_validate(
                {key: v for key, v in book.items() if key not in ("column", "files")}
            )
        except ValidationError:
            continue
        section = dict(settings.find(Section)).get(trial.path.rpartition(".")[0])
        return section and declared(type(section), trial.key)
    return None


def test_every_key_has_a_trial():
    sections = sections_in(ValuationSettings, set())
    wanted = {declared(section, key) for section in sections for key in section.model_fields}
    tried = {tried_by(trial) for trial in TRIALS}
    tried |= {"ValuationSettings.name", "ValuationSettings.schedule"}
    tried |= {declared(ScheduleSettings, key) for key in SCHEDULE | WAITING}
    missing = ", ".join(sorted(wanted - tried))
    assert not missing, (
        f"no trial changes {missing}: in tests/support/key_entries.py, add key=value to a call of "
        "keys() for its section, with a value that changes a result"
    )


@pytest.mark.parametrize("product", BOTH)
def test_every_column_has_a_trial(product):
    tried = {trial.path for trial in TRIALS if trial.product == product}
    missing = ", ".join(name for name in PORTFOLIO.dtypes if f"column.{name}" not in tried)
    assert not missing, (
        f'no trial changes {missing}: in tests/support/key_entries.py, add column=value to keys("'
        'column", ..., BOTH), with a value that changes a result'
    )


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Value a book, once however many trials start from it."""
    folder, known = tmp_path_factory.mktemp("trials"), {}
    for date, months in (("2026-03-31", -6), ("2026-06-30", -3), ("2026-06-30", -3)):
        given = {"portfolio.future_policies": "value"}
        earlier = Trial("column.duration_months", [months, 29 + months], given=given)
        file = write_book(folder / "earlier", earlier.book(changed=True))
        ultimo.run(file, date, store=folder / "history", direct=True)

    def run(book):
        if (name := repr(book)) not in known:
            store = folder / ("history" if "movement" in book["stages"] else "empty")
            known[name] = outcome_of(write_book(folder / str(len(known)), book), store)
        return known[name]

    return run


@pytest.mark.parametrize("trial", TRIALS, ids=lambda trial: f"{trial.path}-{trial.product}")
def test_a_change_has_an_effect_or_is_flagged(run, trial):
    before, after = (run(trial.book(changed=changed)) for changed in (False, True))
    if after.refusal:
        assert trial.flagged and not before.refusal, after.refusal
        assert trial.key in after.refusal
        return
    new = [warning for warning in after.warnings - before.warnings if trial.key in warning]
    if after.has_the_results_of(before):
        assert trial.flagged and new, f"{trial.path} changes nothing; warnings: {after.warnings}"
    else:
        assert not before.refusal or trial.path.startswith("portfolio.") or trial.key == "optional"
        assert not [w for w in new if f"{trial.key}: has no effect" in w], "a false alarm"


def test_the_name_is_the_folder_in_the_store(tmp_path):
    version = value(write_book(tmp_path, Trial("name", "other").book(changed=True)))
    assert version.path.parents[1] == tmp_path / "store" / "other"


@pytest.mark.parametrize("key", SCHEDULE)
def test_a_key_of_the_schedule_changes_when_a_quarter_is_run(tmp_path, key):
    def planned(changed):
        book = Trial(f"schedule.{key}", SCHEDULE[key]).book(changed=changed)
        file = write_book(tmp_path, book)
        calendar, now = Calendar.of(file), datetime.datetime(2026, 11, 1, tzinfo=datetime.UTC)
        return calendar.due(datetime.date(2026, 9, 30)), calendar.owed(tmp_path, now, now)

    assert planned(changed=True) != planned(changed=False)


def test_the_keys_of_waiting_reach_the_task_that_waits_for_inputs(tmp_path, monkeypatch):
    from ultimo.flows import deployments

    def task(*_, retries, retry_delay_seconds, **__):
        raise InterruptedError(retries, retry_delay_seconds)

    monkeypatch.setattr(deployments, "Task", task)
    monkeypatch.setattr(deployments, "_rename", lambda _: None)
    monkeypatch.setattr(deployments.artifacts, "faults_shown", contextlib.nullcontext)
    file = write_book(tmp_path, Trial("schedule", WAITING).book(changed=True))
    with pytest.raises(InterruptedError) as reached:
        deployments.quarter_end.fn(datetime.date(2026, 9, 30), str(file), str(tmp_path / "store"))
    assert reached.value.args == (2, 300)
