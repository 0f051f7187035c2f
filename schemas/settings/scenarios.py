"""Economic scenarios for the bonus projection."""

from ultimo.schemas.settings.section import Section


class ScenarioSettings(Section):
    pass
