"""Policy values in full and the modelled surplus."""

from ultimo.schemas.settings.section import Section


class AnalysisSettings(Section):
    pass
