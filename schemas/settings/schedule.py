"""The quarter-end schedule."""

from ultimo.schemas.settings.section import Section


class ScheduleSettings(Section):
    pass
