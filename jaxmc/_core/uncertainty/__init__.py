"""How an `Estimate` keeps its joint errors, and carries them through arithmetic.

An estimator assigns its terms to 256 *buckets* by the index of their points, and keeps what each
bucket adds to its error. These are its *deviations*, or batch means. Two estimates from one key put
the same random numbers in the same buckets, so the inner product of their deviations estimates
their covariance. A function of estimates multiplies the deviations by its Jacobian.

Estimates from different keys are known to be independent, so nothing need be estimated for them.
Each key is a *source* of error, and has a *slot* in the estimate's table of sources. For each
component, the estimate keeps the *size* of the error that is due to each slot, and

    stderr^2 = the sum of the squared sizes + the squared norm of the arithmetic's own errors.

The deviations do not enter that sum. They only tell how two sizes from one source add.

Take `a + b` from two keys. The table gets two slots. Each estimate folds its deviations to 128, by
adding bucket i + 128 to bucket i, and they go side by side. The sizes are `a.stderr` and
`b.stderr`. To subtract `a` again, its deviations are folded in the same way, and cancel those in
the first slot.

| module | what it holds |
|---|---|
| `sources` | the table of sources, and how two tables are aligned |
| `errors` | the errors of one array, and how two of them add |
| `building` | the sources and errors of a new estimate, and the rounding of host numbers |
| `uncertain` | all the fields of an estimate: their consistency, covariance and broadcasting |
| `arithmetic` | the operations, which add up the errors from the next two |
| `pooling` | the mean of independent runs |
| `delta_method` | the first-order error of a function, and the second-order term |
| `rounding` | the floating-point error of the function itself |
| `derivatives` | the error of a derivative that `jax.jvp` returns |
| `student` | degrees of freedom and critical values |
| `migration` | estimates from older pickles |
"""
