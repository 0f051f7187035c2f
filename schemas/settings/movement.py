"""The movement since an earlier valuation."""

from ultimo.schemas.settings.section import Section


class MovementSettings(Section):
    pass
