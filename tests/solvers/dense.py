"""The paper's algorithms as printed, with dense matrices. It shares no code with the package."""

import numpy as np
from scipy import ndimage


def blur_matrix(psf, shape):
    units = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.stack([ndimage.convolve(u, np.asarray(psf), mode="wrap").ravel() for u in units], 1)


def gradient_matrix(shape, spacing=None):
    parts = []
    for axis, size in enumerate(shape):
        difference = np.eye(size, k=1) - np.eye(size)
        difference[-1] = 0
        before, after = (np.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        parts.append(np.kron(np.kron(before, difference), after) / (spacing or [1] * 3)[axis])
    return np.vstack(parts)


def hessian_matrix(shape, spacing=None):
    """A block of rows for each of the Hessian's entries, both mixed ones included."""

    def along(axis, matrix):
        before, after = (np.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        return np.kron(np.kron(before, matrix), after)

    firsts, parts = np.split(gradient_matrix(shape, spacing), len(shape)), []
    for axis, size in enumerate(shape):
        second = np.eye(size, k=-1) - 2 * np.eye(size) + np.eye(size, k=1)
        second[[0, -1]] = 0
        parts.append(along(axis, second) / (spacing or [1] * 3)[axis] ** 2)
        parts += [firsts[axis] @ other for other in firsts[:axis] + firsts[axis + 1 :]]
    return np.vstack(parts)


def polynomial(coefficients, matrix):
    return sum(c * np.linalg.matrix_power(matrix, i) for i, c in enumerate(coefficients))


def project(v, lam, pixels):
    groups = v.reshape(-1, pixels)
    return (groups / np.maximum(1, np.linalg.norm(groups, axis=0) / lam)).ravel()


def inertial_points(iterates, extrapolate=True):
    """ū_n for each n, while the caller appends u_{n+1} to `iterates`."""
    yield iterates[0]
    t, n = (1 + np.sqrt(5)) / 2, 1
    while True:
        following, move = (1 + np.sqrt(1 + 4 * t * t)) / 2, iterates[n] - iterates[n - 1]
        budget = 10 * np.linalg.norm(iterates[1] - iterates[0]) * (n + 2) ** -1.1
        gamma = min((t - 1) / following, budget / np.linalg.norm(move))
        yield iterates[n] + extrapolate * gamma * move
        t, n = following, n + 1


def pnpd(A, W, b, Ps, lams, *, inner=3, alpha=1.0, beta=0.99 / 8, extrapolate=True, start=None):
    """Algorithm 3, which with P = I is Algorithm 1."""
    us, v = [b if start is None else start], np.zeros(len(W))
    for P, lam, bar in zip(Ps, lams, inertial_points(us, extrapolate), strict=False):
        half = bar - alpha * np.linalg.solve(P, A.T @ (A @ bar - b))
        inners = []
        for _ in range(inner):
            inners.append(half - alpha * W.T @ v)
            v = project(v + beta / alpha * W @ inners[-1], lam, len(bar))
        inners.append(half - alpha * W.T @ v)
        us.append(np.mean(inners[1:], axis=0))
    return us[-1]


def npdit(A, W, b, Ps, lams, betas, *, inner=3, extrapolate=True, search=None):
    """Algorithm 2, and its last L. `search` is (L₋₁, ε, δ); without it α = 1."""

    def f(u):
        return np.sum((A @ u - b) ** 2) / 2

    us, dual = [b], np.zeros(len(W))
    L, epsilon, delta = search or (1, 1, None)
    for P, lam, beta, bar in zip(Ps, lams, betas, inertial_points(us, extrapolate), strict=False):
        gradient = A.T @ (A @ bar - b)
        while True:
            alpha, v, inners = epsilon / L, dual, []
            for _ in range(inner):
                inners.append(bar - alpha * np.linalg.solve(P, gradient + W.T @ v))
                v = project(v + beta / alpha * W @ inners[-1], lam, len(b))
            inners.append(bar - alpha * np.linalg.solve(P, gradient + W.T @ v))
            trial = np.mean(inners[1:], axis=0)
            move = trial - bar
            if search is None or f(trial) <= f(bar) + gradient @ move + L / 2 * move @ P @ move:
                break
            L /= delta
        us.append(trial)
        dual = v
    return us[-1], L


def matrices(observed, psf):
    """A, W and b of a grey problem."""
    shape = tuple(observed.shape)
    return blur_matrix(psf, shape), gradient_matrix(shape), observed.numpy().ravel()


def assert_matches(result, expected, atol=1e-12):
    np.testing.assert_allclose(result.detach().numpy().ravel(), expected, rtol=0, atol=atol)
