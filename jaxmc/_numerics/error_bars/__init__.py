"""The one way from the terms of a sum to its error bar, for stored and streamed points alike.

| module | what it holds |
|---|---|
| `statistics` | what an estimator collects about its terms |
| `error_bar` | the standard error that follows, and the `Estimate` |
| `inflation` | the variance that the terms at hand cannot show |
| `diagnostics` | the doubts, for when no error bar would do |
| `tail_shape` | the fit to the largest terms, which the last two use |
"""
