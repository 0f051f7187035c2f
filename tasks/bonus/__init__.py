"""The tasks of the bonus stage, which values future bonus by simulation.

Each batch is reduced to inputs for its fund's projection. The fund is then projected for one block
of scenarios at a time, and the blocks are combined into the fund's results.
"""
