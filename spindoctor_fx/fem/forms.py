"""The weak forms, with u the magnetization M and v a test function.

The Bloch-Torrey equation in each compartment, with the paper's interface conditions,

    ∂M/∂t = -i γ g(t)·x M - M/T2 + ∇·(σ ∇M),        σ ∇M₀·n₀ = -σ ∇M₁·n₁ = κ (M₁ - M₀),

is, term by term,

    d/dt mass + diffusion + mass(1/T2) + membrane + i γ Σ g_k(t) moment_k = 0.

In the co-moving frame, M = u exp(-i q(t)·x) with q = γ ∫g, the moments go and the diffusion term
becomes ∫ σ (∇u - i q u)·conj(∇v - i q v), which is

    diffusion + i Σ q_k drift_k + |q|² mass(σ).

The HADC model solves ∂ω/∂t = ∇·(σ ∇ω) with σ ∇ω·n = σ F(t) n_k. Its solver works with
w = ω - F(t) x_k, which has no flux through the walls:

    d/dt mass + diffusion = -f(t) moment_k(1, v).

Every form is real, so each is assembled once, whatever the gradient.
"""

from ufl import Form, Measure, dot, grad, inner
from ufl.core.expr import Expr


def mass(u: Expr, v: Expr, weight: Expr, dx: Measure) -> Form:
    """The paper's M, with a weight by compartment."""
    return weight * inner(u, v) * dx


def diffusion(u: Expr, v: Expr, sigma: Expr, dx: Measure) -> Form:
    """The paper's S."""
    return sigma * inner(grad(u), grad(v)) * dx


def moment(u: Expr, v: Expr, axis: Expr, x: Expr, centre: Expr, dx: Measure) -> Form:
    """The paper's J along one axis, measured from `centre` on that axis."""
    return (dot(axis, x) - centre) * inner(u, v) * dx


def drift(u: Expr, v: Expr, axis: Expr, sigma: Expr, dx: Measure) -> Form:
    """The co-moving term of first order in q, along one axis. It is antisymmetric."""
    return sigma * (inner(dot(axis, grad(u)), v) - inner(u, dot(axis, grad(v)))) * dx


def membrane(u: tuple[Expr, Expr], v: tuple[Expr, Expr], kappa: Expr, dS: Measure) -> Form:
    """The paper's Q. The first function of each pair lives on the '+' side."""
    return kappa("+") * inner(u[0]("+") - u[1]("-"), v[0]("+") - v[1]("-")) * dS
