"""Proportional reinsurance: the part of each policy that a treaty cedes, as a model of its own.

``ceded_model`` turns a gross model into one whose cash flows are those between the insurer and the
reinsurer. Whatever takes a model, such as ``value_policies``, then gives ceded figures.
"""

from ultimo.engine.reinsurance import blocks  # noqa: F401  (registers the ceded kind of block)
