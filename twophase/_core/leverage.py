"""How far each cluster or row of a regression pulls its own fit (CR2: Bell and McCaffrey 2002)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from twophase._helpers import blocks
from twophase._types import Array

_NEGLIGIBLE = 1e-4  # of a unit's leverage; so a large cohort keeps next to none
_SLIGHT = 1e-2  # below it, a unit's residual counts as free of the others'
_MOST_LOST = 0.05  # of a variance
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
        gram = terms @ terms.T
        size = np.sqrt(np.diag(gram))
        size[size == 0] = 1.0
        values, directions = np.linalg.eigh(gram / np.outer(size, size))
        roots, directions = np.sqrt(values[values > _ALIASED]), directions[:, values > _ALIASED]
        whiten, unwhiten = (directions / roots).T / size, (directions * roots).T * size
        parts = (terms[:, some] for some in blocks(len(unit), len(terms)))
        leverage = np.concatenate([((whiten @ part) ** 2).sum(axis=0) for part in parts])
        pulls = np.bincount(unit, leverage) > _NEGLIGIBLE
        rows = np.flatnonzero(pulls[unit])
        rows, counts = rows[np.argsort(unit[rows], kind="stable")], np.bincount(unit)
        factors, owners = [np.empty((0, len(roots)))], [np.empty(0, dtype=int)]
        for count in np.unique(counts[pulls]):
            alike = rows[counts[unit[rows]] == count].reshape(-1, count)
            own = (terms.T[alike.ravel()] @ whiten.T).reshape(-1, count, len(roots))
            if count > 1:
                _, lengths, axes = np.linalg.svd(own, full_matrices=False)
                own = axes * lengths[..., None]
            factors.append(own.reshape(-1, len(roots)))
            owners.append(unit[alike[:, 0]].repeat(own.shape[1]))
        return cls(whiten, unwhiten, np.vstack(factors).T, np.concatenate(owners))

    def pulls(self, totals: Array) -> Array:
        """What each factor hides of its unit's influence, from the ``totals`` of all units."""
        seen = np.einsum("ij,ij->j", self.factors, self.unwhiten @ totals[:, self.unit])
        return seen * (self._inflation - 1) / np.maximum(self._leverage, 1e-300)

    def along(self, gradients: Array) -> Array:
        return gradients @ self.whiten.T @ self.factors

    def is_lost(self, gradients: Array) -> Array:
        """Whether each rests on a unit that is fitted exactly, and so shows no error."""
        white = gradients @ self.whiten.T
        lost = white @ self.factors[:, self._inflation == 0]
        return (lost**2).sum(axis=-1) > _MOST_LOST * (white**2).sum(axis=-1)

    def freedom(self, gradient: Array) -> float:
        """Satterthwaite's, if the errors were independent and of one size."""
        size = np.linalg.norm(self.whiten @ gradient) or np.inf
        along = self.along(gradient) * self._inflation / size
        own = np.bincount(self.unit, along**2)
        pulls = (np.bincount(self.unit, self._leverage) > _SLIGHT)[self.unit]
        units, unit = np.unique(self.unit[pulls], return_inverse=True)
        cells = along[pulls], (unit, np.arange(len(unit)))
        shared = csr_array(cells, (len(units), len(unit))) @ self.factors.T[pulls]
        scatter = own @ own - 2 * own[units] @ (shared**2).sum(axis=1)
        scatter += ((shared.T @ shared) ** 2).sum()
        return float(max(1 / scatter, 1)) if scatter > 0 else np.inf

    @cached_property
    def _leverage(self) -> Array:
        return np.einsum("ij,ij->j", self.factors, self.factors)

    @cached_property
    def _inflation(self) -> Array:
        """A unit that alone decides a direction, as with its own dummy, has no residual there."""
        left = 1 - self._leverage
        return np.where(left > 1e-8, np.maximum(left, 1e-8) ** -0.5, 0.0)


@dataclass(frozen=True)
class Shortfall:
    """Where chance gave a direction too few charts, they correct only a part of its imputations.

    The variance then rises to that of a full correction. ``whole`` is the cohort's information, and
    ``seen`` that of the weighted charts. ``noise`` is the charts' variance if all rows err alike.
    Each stands between two inverses of the information.
    """

    whole: Array
    seen: Array
    noise: Array

    def variances(self, gradients: Array) -> Array:
        whole, seen, noise = (
            ((gradients @ k) * gradients).sum(axis=1) for k in (self.whole, self.seen, self.noise)
        )
        return noise * np.maximum((whole / np.where(seen > 0, seen, np.inf)) ** 2 - 1, 0)
