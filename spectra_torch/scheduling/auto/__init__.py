"""Private: the search behind the method `auto`. Start at search.py, which calls the other files in this order:

    steer.py   builds a cover, as an alternative to the paper's
    swap.py    trades circuits between slots of similar length
    rewire.py  frees the circuits that are not needed, and puts them to better use
    redeal.py  matches a cover's pieces afresh
    refit.py   finds the best durations for fixed permutations
    pack.py    puts the slots on switches

Where a constant's comment reports on halving and doubling it, that was measured with the other constants fixed,
on the four models in docs/benchmarks.md: one matrix for each of 2, 4 and 8 switches and δ of 0.001, 0.01 and 0.04.
A figure is the largest change in any one model's mean makespan or total time. It shows how much the value
matters on those models, not that it is the best.
"""
