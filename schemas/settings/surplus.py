"""The distribution of surplus."""

from ultimo.schemas.settings.section import Section


class SurplusSettings(Section):
    pass
