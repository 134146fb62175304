"""How far each cluster or row of a regression pulls its own fit (CR2: Bell and McCaffrey 2002)."""

from dataclasses import dataclass

import numpy as np

from twophase._types import Array

_NEGLIGIBLE = 1e-4  # of a unit's leverage; so a large cohort keeps next to none
_ALIASED = 1e-10


@dataclass(frozen=True)
class Leverage:
    """Each unit's information is a sum of orthogonal ``factors``, whose owners are in ``unit``.

    They are in coordinates that make the whole information the identity. ``whiten`` takes a
    gradient there, and ``unwhiten`` an influence value.
    """

    whiten: Array  # (rank, terms)
    unwhiten: Array  # (rank, terms)
    factors: Array  # (rank, factors)
    unit: Array

    @classmethod
    def of(cls, terms: Array, unit: Array) -> "Leverage":
        """The outer products of ``terms`` sum to the information. ``unit`` has each one's owner."""
        size = np.linalg.norm(terms, axis=1)
        size[size == 0] = 1.0
        values, directions = np.linalg.eigh(terms @ terms.T / np.outer(size, size))
        roots, directions = np.sqrt(values[values > _ALIASED]), directions[:, values > _ALIASED]
        whiten, unwhiten = (directions / roots).T / size, (directions * roots).T * size
        white = whiten @ terms
        pulls = np.bincount(unit, np.einsum("ij,ij->j", white, white)) > _NEGLIGIBLE
        rows = np.flatnonzero(pulls[unit])
        rows, counts = rows[np.argsort(unit[rows], kind="stable")], np.bincount(unit)
        factors, owners = [np.empty((0, len(roots)))], [np.empty(0, dtype=int)]
        for count in np.unique(counts[pulls]):
            alike = rows[counts[unit[rows]] == count].reshape(-1, count)
            _, lengths, axes = np.linalg.svd(white.T[alike], full_matrices=False)
            factors.append((axes * lengths[..., None]).reshape(-1, len(roots)))
            owners.append(unit[alike[:, 0]].repeat(lengths.shape[1]))
        return cls(whiten, unwhiten, np.vstack(factors).T, np.concatenate(owners))

    def pulls(self, totals: Array) -> Array:
        """What each factor hides of its unit's influence, from the ``totals`` of all units."""
        seen = np.einsum("ij,ij->j", self.factors, self.unwhiten @ totals[:, self.unit])
        return seen * (self._inflation() - 1) / np.maximum(self._leverage(), 1e-300)

    def along(self, gradients: Array) -> Array:
        return gradients @ self.whiten.T @ self.factors

    def freedom(self, gradient: Array) -> float:
        """Satterthwaite's, if the errors were independent and of one size."""
        white = self.whiten @ gradient
        along = self.along(gradient) * self._inflation() / (np.linalg.norm(white) or np.inf)
        unit = np.unique(self.unit, return_inverse=True)[1]
        own = np.bincount(unit, along**2)
        shared = np.array([np.bincount(unit, along * row) for row in self.factors])
        lost = (shared**2).sum(axis=0)
        mean = 1 - (self.along(gradient) ** 2 @ (self._inflation() == 0)) / (white @ white or 1.0)
        scatter = own @ own - 2 * own @ lost + ((shared @ shared.T) ** 2).sum()
        return float(max(mean**2 / scatter, 1)) if scatter > 0 else np.inf

    def _leverage(self) -> Array:
        return np.einsum("ij,ij->j", self.factors, self.factors)

    def _inflation(self) -> Array:
        """A unit that alone decides a direction, as with its own dummy, has no residual there."""
        left = 1 - self._leverage()
        return np.where(left > 1e-8, np.maximum(left, 1e-8) ** -0.5, 0.0)
