"""The solver: a Markov model and its payments on a time grid, and the equations that value them.

- ``thiele`` solves Thiele's equation backward, for the reserve in each state.
- ``kolmogorov`` solves Kolmogorov's equation forward, for probabilities and expected cash flows.
- ``markov_chain`` discretises the transition intensities, and ``cash_flows`` the payments.
- ``instalments`` sums the instalments inside a step, and ``expectations`` adds up expected values.
- ``state_space`` numbers the states.
"""
