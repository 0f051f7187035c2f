"""Bad input, as the flows raise and report it."""

from ultimo.schemas.faults import InputError, fault

__all__ = ["InputError", "fault"]
