"""The solver: a Markov model and its payments on a time grid, and the equations that value them.

- ``thiele`` solves Thiele's equation backward, for the reserve in each state.
- ``kolmogorov`` solves Kolmogorov's equation forward, for probabilities and expected cash flows.
- ``markov_chain`` discretises the transition intensities, and ``cash_flows`` the payments.
- ``state_space`` numbers the states, and ``magnus_one_state`` solves a step with only one.
"""
