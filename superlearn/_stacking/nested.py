"""Nested cross-validation: how the stack itself does on rows it has not seen."""

from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import clone

from superlearn._axes import axes_or_new
from superlearn._data.folds import as_generator, resolve_splits
from superlearn._data.task import Task
from superlearn._stacking.jobs import run_jobs
from superlearn._stacking.library import library_for
from superlearn._stacking.losses import check_loss, make_loss, mean_and_se
from superlearn._stacking.stack import Stack
from superlearn._types import (
    Array,
    Axes,
    Folds,
    Matrix,
    NestedPlot,
    Seed,
    Split,
)


@dataclass(frozen=True, repr=False, eq=False)
class NestedCV:
    """The result of `nested_cv`.

    Attributes
    ----------
    table : DataFrame
        One row for the super learner, the discrete choice and each learner: held-out ``risk``
        and ``risk_se``; and ``difference`` from the super learner, with its paired
        ``difference_se``. A learner dropped in any outer fold has NaN. For classes there is
        also the ``auc``, the area under the curve of sensitivity against false alarms, within the
        folds.
    weights : DataFrame
        The learners' weights in each outer fold.
    predictions : DataFrame
        Held-out predictions, with a column for each row of ``table``; NaN on rows never tested.
        For two classes they are the second's probability, and for more there is a column for each.
    calibration : DataFrame or None
        For classes: the super learner's mean ``predicted`` probability and the ``observed`` share,
        in up to ten bands of the former.
    """

    table: pd.DataFrame
    weights: pd.DataFrame
    predictions: pd.DataFrame
    calibration: pd.DataFrame | None

    def __repr__(self) -> str:
        return self.table.to_string(float_format="{:.4g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(float_format="{:.4g}".format, escape=True)

    def plot(self, ax: Axes | NestedPlot | None = None, *, kind: NestedPlot = "risk") -> Axes:
        """Draw each held-out risk, or the super learner's calibration, with 95% intervals.

        Parameters
        ----------
        ax : matplotlib Axes, optional
        kind : {"risk", "calibration"}, default "risk"
            It may also come first, as in ``plot("calibration")``.

        Returns
        -------
        matplotlib Axes
        """
        ax, kind = (None, ax) if isinstance(ax, str) else (ax, kind)
        if kind not in ("risk", "calibration") or (kind != "risk" and self.calibration is None):
            raise ValueError(f"kind must be 'risk' or, for classes, 'calibration'; not {kind!r}.")
        ax = axes_or_new(ax, (6, 1 + 0.35 * len(self.table)) if kind == "risk" else (4.4, 4.2))
        if kind == "calibration" and self.calibration is not None:
            return _draw_calibration(self.calibration, ax)
        ranked = self.table.dropna(subset="risk").sort_values("risk", ascending=False)
        for height, (name, row) in enumerate(ranked.iterrows()):
            colour = "C0" if name == self.table.index[0] else "0.4"
            ax.errorbar(row["risk"], height, xerr=1.96 * row["risk_se"], fmt="o", color=colour)
        ax.set_yticks(range(len(ranked)), ranked.index, parse_math=False)
        ax.set_xlabel("Held-out risk, with 95% interval (lower is better)")
        return ax


def _draw_calibration(table: pd.DataFrame, ax: Any) -> Any:
    predicted, observed, size = table.to_numpy().T
    pull = 1.96**2 / size  # Wilson's interval
    centre, half = (
        observed + pull / 2,
        np.sqrt(pull * np.abs(observed * (1 - observed)) + pull**2 / 4),
    )
    top = min(1.05 * max(predicted.max(), ((centre + half) / (1 + pull)).max()), 1.02)
    ax.plot([0, top], [0, top], color="0.7", linewidth=1)
    ax.vlines(predicted, (centre - half) / (1 + pull), (centre + half) / (1 + pull), color="C0")
    ax.plot(predicted, observed, "o", color="C0", clip_on=False)
    ax.set(xlim=(0, top), ylim=(0, top), xlabel="Predicted probability, held out")
    ax.set_ylabel("Observed share, with 95% interval")
    return ax


def nested_cv(
    stack: Stack,
    X: Matrix,
    y: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    offset: ArrayLike | None = None,
    groups: ArrayLike | None = None,
    cv: Folds = 5,
    n_jobs: int | None = None,
    random_state: Seed = None,
) -> NestedCV:
    """Cross-validate a whole stack beside its learners and the discrete choice among them.

    The standard errors treat the fitted models as fixed, as R's ``CV.SuperLearner`` does.

    Parameters
    ----------
    stack : SuperLearnerRegressor or SuperLearnerClassifier
        Left as it is; a copy is fitted in each outer fold. Its loss defines the risk.
    X, y, sample_weight, offset, groups
        As in the stack's ``fit``.
    cv : int, splitter or list of (train, test) index pairs, default 5
        The outer folds.
    n_jobs : int, optional
        Workers over the outer folds.
    random_state : int, optional
        Seeds the outer folds, and the stack if it has no seed of its own.

    Returns
    -------
    NestedCV

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from superlearn import SuperLearnerRegressor
    >>> result = nested_cv(SuperLearnerRegressor(), *load_diabetes(return_X_y=True))
    >>> list(result.table.index[:3])
    ['super learner', 'discrete choice', 'mean']
    """
    if not isinstance(stack.cv, int | np.integer | None) and not hasattr(stack.cv, "split"):
        raise ValueError(
            "The stack's cv holds fixed indices, which do not fit the outer training sets. "
            "Give the stack a number of folds or a splitter."
        )
    generator = as_generator(random_state)
    template = clone(stack).set_params(progress=False)
    whole = template._read_task(X, y, sample_weight, offset).with_groups(groups)
    splits, task = resolve_splits(cv, whole, generator), whole.without_weightless_rows()
    check_loss(stack.loss, task.response, task.weight)
    # Fixed here, so that every outer fold has the same learners.
    template.learners = library_for(template.learners, task, stack.loss)
    if template.random_state is None:
        template.random_state = int(generator.integers(2**31))

    calls = [(template, task, split) for split in splits]
    stacks, means = zip(
        *run_jobs(_outer_fold, calls, n_jobs, "Outer folds" if stack.progress else ""), strict=True
    )
    rows = np.concatenate([test for _, test in splits])
    fold = np.arange(len(splits)).repeat([len(test) for _, test in splits])[np.argsort(rows)]
    held_out, rows = np.concatenate(means)[np.argsort(rows)], np.sort(rows)
    tested = task.take(rows)
    groups = None if tested.groups is None else pd.factorize(tested.groups)[0]
    scored = task.family, tested.response, held_out[..., :1], tested.weight, fold
    loss = make_loss(stack.loss, *scored)
    losses = loss.of_each(tested.response, held_out)
    groups = groups if loss.units is None else loss.units
    risk, risk_se = mean_and_se(losses, tested.weight, groups)
    excess, excess_se = mean_and_se(losses - losses[:, :1], tested.weight, groups)
    names = pd.Index(
        ["super learner", "discrete choice", *stacks[0].learner_names_], name="learner"
    )
    table = pd.DataFrame(
        {"risk": risk, "risk_se": risk_se, "difference": excess, "difference_se": excess_se},
        index=names,
    )
    has_classes = task.family.name == "binomial" and np.isin(tested.response, (0, 1)).all()
    if has_classes:
        table["auc"] = np.nan
        with suppress(ValueError):  # no fold has both classes
            missed = make_loss("auc", *scored).of_each(tested.response, held_out)
            table["auc"] = 1 - np.average(missed, axis=0, weights=tested.weight)

    columns = names
    if tested.response.ndim == 2:
        columns = pd.MultiIndex.from_product([names, template.classes_], names=["learner", "class"])
    values = np.full((len(whole.weight), len(columns)), np.nan)
    values[np.flatnonzero(whole.weight)[rows]] = np.moveaxis(held_out, -1, 1).reshape(len(rows), -1)
    predictions = pd.DataFrame(values, X.index if isinstance(X, pd.DataFrame) else None, columns)
    weights = pd.DataFrame([fitted.weights_ for fitted in stacks], columns=list(names[2:]))
    calibration = (
        _calibration(tested.response, held_out[..., 0], tested.weight) if has_classes else None
    )
    return NestedCV(table, weights.rename_axis("fold"), predictions, calibration)


def _calibration(response: Array, mean: Array, weight: Array) -> pd.DataFrame:
    weight = np.repeat(weight, response.size // len(weight))
    order, rows = np.argsort(mean.ravel(), kind="stable"), []
    for part in np.array_split(order, min(max(len(order) // 30, 2), 10)):
        share = weight[part] / weight[part].sum()
        rows.append(
            [share @ mean.ravel()[part], share @ response.ravel()[part], 1 / (share @ share)]
        )
    return pd.DataFrame(rows, columns=["predicted", "observed", "effective_rows"])


def _outer_fold(template: Stack, task: Task, split: Split) -> tuple[Stack, Array]:
    train, test = task.take(split[0]), task.take(split[1])
    stack = copy(template)._fit_task(train)
    stack._warn_of_failures()
    means = np.full((*test.response.shape, len(stack.weights_)), np.nan)
    ensemble, new = stack._ensemble, (test.features, test.offset)
    for position, member in enumerate(ensemble.members):
        if not member.failures[0]:
            own = member.predict(*new, task.family, np.ones(1, dtype=bool))
            means[..., position] = ensemble.hold(own, test.offset)[0]
    combined = ensemble.predict(*new)[0]
    chosen = means[..., np.nanargmin(stack.cv_risk_)]
    return stack, np.concatenate([combined[..., None], chosen[..., None], means], axis=-1)
