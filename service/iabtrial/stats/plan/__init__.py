"""Group-sequential designs: interim analyses at planned sample sizes, with a stated family-wise type I error rate.

As in a design's fields, a `plan` is such a design, and a `look` is one of its interim analyses or its final analysis.
`schedule` says when they are due, `spending` gives their boundaries, `look` makes the decision, and `target` sets the
allocation ratio until the next. `harm` watches for harm, `crossing` gives power and conditional power, and `stagewise`
the final result. docs/plans.md gives the method.

Everything is pure, and arrays have a first axis of R trials. The service passes one, and the simulator many. `counts`
is always (R, m, m): the outcomes by arm assigned and treatment taken. `fit` is that of the estimand: for `itt`, it is
made with the arm in place of the treatment.

The last bits of a z or a ratio may differ between machines, so store them, and compare them with a tolerance.
"""
