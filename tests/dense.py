"""The paper's algorithms with dense real matrices, sharing no code with the package.

Each step minimises the augmented Lagrangian plus its proximal term, as the paper states the subproblem: the Hessian is
assembled, checked to be a multiple of the identity, and the unconstrained minimiser projected. A complex vector is its
real part followed by its imaginary part.
"""

from functools import reduce
from itertools import product

import numpy as np


def difference(n):
    return np.eye(n) - np.roll(np.eye(n), -1, axis=1)


def centred_dft(n):
    k = np.arange(n) - n // 2
    return np.exp(-2j * np.pi * np.outer(k, k) / n) / np.sqrt(n)


def stack(values):
    values = np.asarray(values).ravel()
    return np.concatenate([values.real, values.imag]) if np.iscomplexobj(values) else values


def kron(matrices):
    return reduce(np.kron, matrices)


class Dense:
    """For a mask with any number of axes."""

    def __init__(self, mask, kspace, real, maps=None, mu=3.0, lam=0.5):
        shape, self.tau1 = mask.shape, 4 * mask.ndim
        self.d, self.parts, self.mu = mask.size, 1 if real else 2, mu
        B = np.vstack(
            [kron(difference(n) if i == axis else np.eye(n) for i, n in enumerate(shape)) for axis in range(mask.ndim)]
        )
        pairs = [[(np.eye(n) + s * np.roll(np.eye(n), 1, axis=1)) / 2 for s in (1, -1)] for n in shape]
        W = np.vstack([kron(filters[::-1]) for filters in product(*pairs[::-1])])
        F = kron(map(centred_dft, shape))[mask.ravel()]
        K = F if maps is None else np.vstack([F * coil.ravel() for coil in maps])
        self.B, self.W = np.kron(np.eye(self.parts), B), np.kron(np.eye(self.parts), W)
        self.K = np.block([[K.real, -K.imag], [K.imag, K.real]])[:, : self.parts * self.d]
        self.b = stack(kspace[..., mask])
        self.lam = np.repeat([0] + [lam] * (2**mask.ndim - 1), self.d)
        self.A = [self.B, self.W, self.K]

    def project(self, block, x):
        if block == 2:
            return x
        groups = x.reshape(-1, self.d if block == 0 else len(self.lam))
        length = np.maximum(np.linalg.norm(groups, axis=0), 1e-300)
        return (groups * np.minimum(1, (self.mu if block == 0 else self.lam) / length)).ravel()

    def total(self, x):
        return sum(A.T @ v for A, v in zip(self.A, x, strict=True))

    def argmin(self, block, x, anchor, u, sigma, tau):
        """Minimise L_σ + σ/2·‖· − anchor‖²_S over one block, the others being as in x."""
        A = self.A[block]
        S = tau * np.eye(len(A)) - A @ A.T
        hessian = sigma * (A @ A.T + S)
        assert np.allclose(hessian, hessian[0, 0] * np.eye(len(A)))
        others = self.total(x) - A.T @ x[block]
        linear = (self.b if block == 2 else 0) - A @ u + sigma * A @ others - sigma * S @ anchor
        return self.project(block, np.linalg.solve(hessian, -linear))

    def residuals(self, x, u):
        norm = np.linalg.norm
        eta = [norm(self.K @ u - self.b) / (1 + norm(self.b)), norm(self.total(x))]
        for block in (0, 1):
            Au = self.A[block] @ u
            eta.append(norm(x[block] - self.project(block, x[block] + Au)) / (1 + norm(x[block]) + norm(Au)))
        return eta

    def iterates(self, algorithm, count, sigma=5e-3):
        """(x₁, x₂, x₃), u, the residuals and the next σ, after each iteration."""
        old, old_u = [np.zeros(len(A)) for A in self.A], np.zeros(self.parts * self.d)
        taus = (self.tau1, 10 / 9, 10 / 9)
        for _ in range(count):
            x, u = list(old), old_u
            if algorithm == "2sfppa":
                ahead = list(old)
                for i, A in enumerate(self.A):
                    move = A @ (self.total(ahead) - u / sigma) + (self.b / sigma if i == 2 else 0)
                    x[i] = self.project(i, old[i] - move / taus[i])
                    ahead[i] = 2 * x[i] - old[i]
                u = u - sigma * self.total(x)
            else:
                x[0] = self.argmin(0, x, old[0], u, sigma, taus[0])
                if algorithm == "generalized":
                    u = u - sigma * self.total(x)
                for i in (2, 1, 2):
                    x[i] = self.argmin(i, x, old[i], u, sigma, taus[i])
                if algorithm == "sgs":
                    u = u - 1.618 * sigma * self.total(x)
            rho = 1.4 if algorithm == "generalized" else 1
            old, old_u = [a + rho * (b - a) for a, b in zip(old, x, strict=True)], old_u + rho * (u - old_u)
            eta = self.residuals(x, u)
            if eta[0] / eta[1] <= 1 / 5:
                sigma = min(1.25 * sigma, 1e-2)
            elif eta[0] / eta[1] >= 5:
                sigma = max(0.8 * sigma, 1e-5)
            yield x, u, eta, sigma
