"""What is known of JAX's operations: which are smooth, and which are defined everywhere.

Every list names what is known to be harmless. An operation that is in none of them, such as one
that a later JAX adds, is taken to be undefined somewhere and to jump anywhere.
"""

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

from .degree import BILINEAR, LINEAR, exponent
from .interpreter import shape_of


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These are sums and products, or only move or relabel numbers.
POLYNOMIAL = (LINEAR | BILINEAR) | _names(
    """square one_minus_square fma fmuladd polynomial reduce_prod cumprod scatter-mul
    reduce_window_sum dot_general_ext symmetric_product broadcast_to convert_element_type
    reduce_precision stop_gradient name optimization_barrier device_put sharding_constraint reshard
    pvary stage tie select_if_vmap nonbatchable"""
)
# These are smooth on the whole real line.
ENTIRE = _names(
    """exp exp2 expm1 exp2m1 sin cos sinpi cospi sinh cosh tanh logistic atan atanpi asinh erf erfc
    cumlogsumexp"""
)
# These are smooth except at poles.
POLES = _names(
    """div integer_pow tan tanpi digamma polygamma zeta triangular_solve tridiagonal_solve
    custom_linear_solve linear_solve lu"""
)
# The signs that one of these picks cancel in any function of its matrix.
FACTORISATIONS = _names("cholesky eigh svd qr geqrf householder_product")
# These are smooth inside a domain, and do not change sign through infinity at its edge. An operand
# that only touches the edge can make a kink, as in √(x²) = |x|.
EDGES = FACTORISATIONS | _names(
    """sqrt cbrt pow rsqrt log log2 log1p log2p1 asin acos asinpi acospi atanh acosh erf_inv lgamma
    igamma igammac igamma_grad_a regularized_incomplete_beta bessel_i0e bessel_i1e"""
)
# These are continuous, with a kink at a known place.
KINKS = _names("max min abs clamp reduce_max reduce_min")
# These jump at a known place.
COMPARISONS = _names("lt le gt ge lt_to le_to")
ROUNDINGS = _names("floor ceil round convert_element_type")
RANKINGS = _names("argmax argmin sort top_k")
JUMPS = COMPARISONS | ROUNDINGS | RANKINGS | _names("sign rem atan2 atan2pi bitcast_convert_type")
# These change their answer at single points only, unless a kink or an edge has made an operand flat
# or undefined.
EQUALITIES = _names("eq ne eq_to is_finite")

# These call the jaxpr in the named parameter, but have custom rules, so `walk` does not enter them.
CALLERS = {
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}

_DEFINED = POLYNOMIAL | ENTIRE | POLES | KINKS | JUMPS | EQUALITIES
LISTED = _DEFINED | EDGES


def reads_floats(eqn: JaxprEqn) -> bool:
    """Return whether any operand is real or complex.

    An operation that reads only integers and booleans is constant between switches.
    """
    return any(getattr(shape_of(atom).dtype, "kind", "") in "fcV" for atom in eqn.invars)


def is_defined_everywhere(item: JaxprEqn | Jaxpr | ClosedJaxpr) -> bool:
    """Return whether finite operands give no NaN, short of an overflow or an exact pole."""
    if not isinstance(item, JaxprEqn):
        return all(map(is_defined_everywhere, item.eqns))
    if inner := list(jaxprs_in_params(item.params)):
        return all(map(is_defined_everywhere, inner))
    return item.primitive.name in _DEFINED or bool(exponent(item)) or not reads_floats(item)
