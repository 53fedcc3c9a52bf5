"""What is known about each operation. One that is not listed here may jump.

Every claim is about floating operands, inside the operation's domain and away from its poles.
`tests/regularity/test_operations.py` checks each claim numerically.
"""


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These return their operands unchanged, one result for each.
IDENTITIES = _names(
    "copy device_put layout_constraint materialize name optimization_barrier pvary reshard retype "
    "sharding_constraint"
)

# Smooth functions of each entry, which have no branch cut and so are smooth in the complex plane.
_ENTIRE = _names(
    "add add_any complex conj convert_element_type cos cosh div exp expm1 imag integer_pow mul neg "
    "real sin sinh square sub"
)
# Smooth, but in floating point they round to a constant over a wide region.
SATURATING = _names(
    "erf erfc exp exp2 exp2m1 expm1 igamma igammac logistic regularized_incomplete_beta tanh "
    "log_ndtr logaddexp logaddexp2 ndtr"
)
# These are ours, in `_numerics/special.py`. Their branches exist only for accuracy.
OWN_FUNCTIONS = _names(
    "expm1_minus_x log1mexp log_ratio normal_quantile stirling_error x_minus_log1p"
)
SMOOTH_ELEMENTWISE = (
    _ENTIRE
    | OWN_FUNCTIONS
    | SATURATING
    | _names(
        "acos acosh acospi asin asinh asinpi atan atanh atanpi cospi digamma erf_inv fma fmuladd "
        "lgamma log log1p log2 log2p1 one_minus_square polygamma polynomial pow rsqrt sinpi sqrt "
        "tan tanpi zeta "
        "betaln i0 logit ndtri sinc xlog1py xlogy"
    )
)
# Each entry of the result is a copy of one entry of the floating operands, or a sum of some.
REARRANGING = _names(
    "broadcast_in_dim concatenate cumsum dynamic_slice dynamic_update_slice gather pad reduce_sum "
    "reduce_window_sum reshape rev scatter scatter-add select_n slice split squeeze stack tile "
    "transpose unstack"
)
SMOOTH_IF_COMPLEX = (
    _ENTIRE | REARRANGING | _names("conv_general_dilated cumprod dot_general fft reduce_prod")
)
SMOOTH = (
    SMOOTH_ELEMENTWISE
    | SMOOTH_IF_COMPLEX
    | _names(
        "cholesky cumlogsumexp scatter-mul scatter-sub triangular_solve tridiagonal_solve "
        "det expm logsumexp slogdet softmax solve"
    )
)
# Continuous, with a derivative that may jump. Of `sort`, `top_k`, `eigh` and `svd`, that holds
# only for the sorted values, the eigenvalues and the singular values.
KINKED_ELEMENTWISE = _names("abs bessel_i0e bessel_i1e cbrt clamp hypot max min")
KINKED = KINKED_ELEMENTWISE | _names(
    "cummax cummin eigh reduce_max reduce_min reduce_window_max reduce_window_min scatter-max "
    "scatter-min sort svd top_k"
)
PIECEWISE_LINEAR = REARRANGING | _names(
    "abs add clamp convert_element_type cummax cummin max min neg reduce_max reduce_min sort sub"
)

# JAX writes these functions with branches that exist only for accuracy, so each is read as one
# operation. Each name is that of an inner `jit` or `custom_jvp`, less any underscores at its ends.
JAX_FUNCTIONS = _names(
    "betaln det expm hypot i0 interp log_ndtr logaddexp logaddexp2 logit logsumexp ndtr ndtri "
    "sinc slogdet softmax solve xlog1py xlogy"
)

ORDERINGS = _names("lt le gt ge")
EQUALITIES = _names("eq ne")
# A result of these is constant between its jumps, so autodiff finds no path through it.
STEPS = ORDERINGS | EQUALITIES | _names("ceil floor is_finite round sign")
ELEMENTWISE = (
    SMOOTH_ELEMENTWISE
    | KINKED_ELEMENTWISE
    | STEPS
    | _names("and atan2 bitcast_convert_type case_index nextafter not or rem select_n xor")
    | _names("stop_gradient")
)

# The operands that are indices or predicates, and so only choose among the others.
CHOOSING = {
    "select_n": slice(0, 1),
    "gather": slice(1, None),
    "dynamic_slice": slice(1, None),
    "dynamic_update_slice": slice(2, None),
    **{name: slice(1, 2) for name in SMOOTH | KINKED if name.startswith("scatter")},
}
# An infinite operand makes the result of these infinite. Any other may turn a pole into a jump.
KEEPS_POLES = REARRANGING | _names(
    "abs add convert_element_type dot_general log log1p mul neg sqrt square sub"
)
# The operand that must lie in an interval for the result to be a number, and that interval.
DOMAINS = {
    **dict.fromkeys(_names("log log2 pow rsqrt sqrt"), (0, 0.0, float("inf"))),
    **dict.fromkeys(_names("log1p log2p1"), (0, -1.0, float("inf"))),
    **dict.fromkeys(_names("acos acospi asin asinpi atanh atanpi erf_inv"), (0, -1.0, 1.0)),
    **dict.fromkeys(_names("logit ndtri"), (0, 0.0, 1.0)),
    **dict.fromkeys(_names("igamma igammac xlogy"), (1, 0.0, float("inf"))),
    "acosh": (0, 1.0, float("inf")),
    "regularized_incomplete_beta": (2, 0.0, 1.0),
    "xlog1py": (1, -1.0, float("inf")),
}
