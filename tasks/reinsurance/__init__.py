"""Ceded and net results, for a valuation whose file has treaties.

``values`` and ``means`` serve the stages reserves and means, and ``stresses`` the stresses. The
movement of what is ceded is in ``tasks/movement/ceded.py``.
"""
