"""The semi-Markov model: rates and payments that depend on the time since a state was entered.

The lives in such a state are followed by their time of entry. ``forward`` gives the mean rates and
payments of those who are in the state at each time, and so a Markov chain with the same state
probabilities and expected cash flows, which the ordinary solver and every stage can read.
``backward`` gives the reserve for each time of entry, where a mean will not do.
"""
