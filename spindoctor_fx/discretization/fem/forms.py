"""The weak forms, with u the magnetization M and v a test function.

The Bloch-Torrey equation, (1) to (3) of the paper and with relaxation (20) to (22), is

    ∂M/∂t = -i γ g(t)·x M - M/T2 + ∇·(σ ∇M),        σ ∇M₀·n₀ = -σ ∇M₁·n₁ = κ (M₁ - M₀),

with σ ∇M·n = -ρ_s M on outer walls. Its weak form, which gives equation (14), is

    d/dt mass + diffusion + mass/T2 + membrane + ρ_s wall + i γ Σ g_k(t) moment_k = 0.

The exchange 2κ (ρ₀ M₁ - ρ₁ M₀) / (ρ₀ + ρ₁) is not symmetric in M, but it is in u = M/√ρ. Its
jump is then a₀ u₀ - a₁ u₁, with a₀² = 2ρ₁ / (ρ₀ + ρ₁), and a₁ the other way round.

In the co-moving frame, M = u exp(-i q(t)·x) with q = γ ∫g, the moments go and the diffusion term
becomes ∫ σ (∇u - i q u)·conj(∇v - i q v), which is

    diffusion + i Σ q_k drift_k + (q·σq) mass.

The HADC model, equation (12), is ∂ω/∂t = ∇·(σ ∇ω) with σ ∇ω·n = σ F(t) n_k. Its solver works with
w = ω - F(t) x_k, which has no flux through the walls:

    d/dt mass + diffusion = -f(t) moment_k(1, v).

Every form is real, so each is assembled once, whatever the gradient. A factor that is constant in
each compartment only scales rows. σ is a number or a tensor.
"""

from ufl import Form, Measure, dot, grad, inner
from ufl.core.expr import Expr


def mass(u: Expr, v: Expr, dx: Measure) -> Form:
    """Return the mass form ∫ u v dx, which is M in equation (14) of the paper."""
    return inner(u, v) * dx


def wall(u: Expr, v: Expr, ds: Measure) -> Form:
    """Return the boundary mass form ∫ u v ds, for surface relaxation."""
    return inner(u, v) * ds


def diffusion(u: Expr, v: Expr, sigma: Expr, dx: Measure) -> Form:
    """Return the stiffness form ∫ σ ∇u·∇v dx, which is S in equation (14)."""
    return inner(sigma * grad(u), grad(v)) * dx


def moment(u: Expr, v: Expr, axis: Expr, x: Expr, centre: Expr, dx: Measure) -> Form:
    """Return the moment form ∫ (axis·x - centre) u v dx, one component of J in equation (14)."""
    return (dot(axis, x) - centre) * inner(u, v) * dx


def drift(u: Expr, v: Expr, axis: Expr, sigma: Expr, dx: Measure) -> Form:
    """Return the antisymmetric co-moving form of first order in q, along one axis."""
    return (inner(dot(sigma * axis, grad(u)), v) - inner(u, dot(sigma * axis, grad(v)))) * dx


def membrane(u: tuple[Expr, Expr], v: tuple[Expr, Expr], kappa: Expr, a: Expr, dS: Measure) -> Form:
    """Return the flux form ∫ κ [u] [v] dS, which for `a` = (1, 1) is Q in equation (14)."""
    # The first function of each pair lives on the '+' side.
    jump_u, jump_v = (a[0]("+") * w[0]("+") - a[1]("+") * w[1]("-") for w in (u, v))
    return kappa("+") * inner(jump_u, jump_v) * dS
