"""The projection of savings account and surplus."""

from ultimo.schemas.settings.section import Section


class SavingsSettings(Section):
    pass
