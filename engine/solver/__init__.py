"""The solver: a Markov model and its payments on a time grid, and the equations that value them.

- ``thiele`` solves Thiele's equation backward, for the reserve in each state.
- ``kolmogorov`` solves Kolmogorov's equation forward, for probabilities and expected cash flows.
- ``markov_chain`` discretises the transitions, whose rates come from ``transition_rates``.
- ``cash_flows`` discretises the payments, whose sizes come from ``payment_amounts`` and
  ``escalation``.
- ``instalments`` sums the instalments that fall inside a step.
- ``payment_terms`` hands cash flows to the kernels of ``thiele_kernel`` and ``expectations``.
- ``periods`` adds up expected payments, numbers in force and reserves by reporting period.
- ``state_space`` numbers the states.
"""
