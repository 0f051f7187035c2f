"""Named stresses."""

from ultimo.schemas.settings.section import Section


class StressSettings(Section):
    pass
