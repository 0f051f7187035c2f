"""Funds: assets, dividends and investment."""

from ultimo.schemas.settings.section import Section


class FundSettings(Section):
    pass
