"""The tasks of the surplus stage, which finds the distribution of future surplus.

A plan is made, each batch is projected, and results are written by cohort and for the book.
"""
