"""Tables that show how far a fit can be trusted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from twophase._core.target import planned_gradients
from twophase._display import Block, Report
from twophase._inference.analysis import Analysis
from twophase._inference.balance import standardised_differences, weigh_arms
from twophase._input.design import effective_size, totals_by
from twophase._input.predictors import by_frequency, level_name
from twophase._input.sample import arm_names
from twophase._report.agreement import agreement_table
from twophase._report.words import Words
from twophase._types import Array

_MOST_BALANCE_ROWS = 40


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics(Report):
    """The result of `Fit.diagnostics`. Validated rows are weighted to stand for the cohort.

    Attributes
    ----------
    agreement : DataFrame
        For each proxy: ``sensitivity`` and ``specificity`` if binary; ``bias`` and
        ``correlation`` always.
    effective_size : DataFrame
        Validated rows and their effective number, in all and, with the treatment weights too,
        in each arm.
    overlap : DataFrame
        Quantiles of the propensity among the validated rows of each arm.
    bounded : Series
        For each estimated probability, the number of rows held at a bound. With censoring,
        the validated rows whose chance of staying uncensored to the horizon is under 5%, or
        was held at its floor.
    balance : DataFrame
        Standardised differences between the true arms, ``before`` and ``after`` weighting to the
        population of the effect.
    influential : DataFrame
        The ten rows that add most to the variance of the average effect: how far each moves
        it (``shift``), and its ``variance_share``.
    learner_weights : DataFrame
        The weight of each learner in each nuisance model.
    ensemble_weight : float
        The ensemble's weight on "onestep_imputation"; the rest is on "eem".
    precision_gain : float
        The variance of "ipw" over that of the leading method.
    warnings : list of str
    """

    agreement: pd.DataFrame
    effective_size: pd.DataFrame
    overlap: pd.DataFrame
    bounded: pd.Series
    balance: pd.DataFrame
    influential: pd.DataFrame
    learner_weights: pd.DataFrame
    ensemble_weight: float
    precision_gain: float
    warnings: list[str]
    _arm_words: dict[str, str]
    _column_words: dict[str, str]
    _positions: Array

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [f"Warning: {text}" for text in self.warnings] or ["No warnings."]
        balance, cut = least_balanced(self.balance)
        tables = {
            "Agreement of each proxy with its validated value": self.agreement,
            "Effective sample size": self.effective_size.round(1).rename(self._arm_words),
            "Overlap: the propensity in each arm": self.overlap.round(3).rename(self._arm_words),
            "Rows held at a bound": self.bounded.to_frame("rows"),
            f"Balance: standardised differences between the arms{cut}": balance.round(3).rename(
                self._column_words
            ),
            "Most influential rows, by position": self.influential.set_axis(self._positions)[:5],
            "Learner weights": self.learner_weights.round(2),
        }
        for title, table in tables.items():
            if not table.empty:
                blocks += [title, table]
        if not np.isnan(self.ensemble_weight):
            blocks.append(f"Ensemble weight on imputation: {self.ensemble_weight:.2f}.")
        if not np.isnan(self.precision_gain):
            blocks.append(f"Precision: {self.precision_gain:.2f} times that of ipw.")
        return blocks


def diagnose(words: Words, problems: Sequence[str]) -> Diagnostics:
    arms, weight, propensity = words.analysis.validated_arms()
    in_arm = dict(zip(arm_names(words.sample.arm_labels), arms == 1, strict=True))
    combined = words.analysis.arm_weights().sum(axis=0)
    weights = {"validated": weight} | {arm: combined[rows] for arm, rows in in_arm.items()}
    shown = shown_propensity(arms, propensity)
    quantiles = {"min": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "max": 1}
    learners, influential = _learner_weights(words.analysis), _influential(words.analysis)
    positions = influential.index.to_numpy(dtype=int)
    return Diagnostics(
        agreement=agreement_table(words.analysis),
        effective_size=pd.DataFrame(
            [(len(values), effective_size(values)) for values in weights.values()],
            index=list(weights),
            columns=["rows", "effective"],
        ),
        overlap=pd.DataFrame(
            [np.quantile(shown[rows], list(quantiles.values())) for rows in in_arm.values()],
            index=list(in_arm),
            columns=list(quantiles),
        ),
        bounded=pd.Series(words.analysis.predictions.bounded, dtype=int),
        balance=balance_table(words),
        influential=influential.set_axis(words.analysis.cohort.domain.whole.index[positions]),
        learner_weights=learners,
        ensemble_weight=words.analysis.ensemble_weight,
        precision_gain=_precision_gain(words.analysis),
        warnings=list(problems),
        _positions=positions,
        _column_words=words.columns,
        _arm_words=dict(zip(in_arm, words.arms, strict=True)),
    )


def shown_propensity(arms: Array, propensity: Array) -> Array:
    """With two arms, the chance of treatment; with more, that of the row's own arm."""
    return propensity[0] if len(arms) == 2 else (arms * propensity).sum(axis=0)


def least_balanced(table: pd.DataFrame) -> tuple[pd.DataFrame, str]:
    """As many rows as can be read, and words that say if some were left out."""
    if len(table) <= _MOST_BALANCE_ROWS:
        return table, ""
    largest = table.iloc[np.argsort(-table.abs().max(axis=1).fillna(0).to_numpy())]
    return largest[:_MOST_BALANCE_ROWS], f" (the largest {_MOST_BALANCE_ROWS} of {len(table):,})"


def balance_table(words: Words) -> pd.DataFrame:
    """Each arm against the reference; of several, the largest difference."""
    sample, voice, balance = words.sample, words.voice, weigh_arms(words.analysis)
    names, moments, is_rare = list(sample.covariate_names), [], []
    for j, x in enumerate(sample.true.covariates[: len(names)]):
        moments.append(np.array(balance.moments(x, j in sample.unseen_covariates))[..., None])
        x = x[sample.validated]
        is_rare.append(voice.is_rare(min((x > x.min()).sum(), (x < x.max()).sum())))
    for name in sample.factor_sources:
        variable = words.analysis.columns[name]
        levels, n_codes = np.add(by_frequency(variable.codes)[1:], 1), len(variable.levels) + 1
        codes, stages = balance.of(variable.codes + 1, is_of_charts=False)
        shares = np.array([totals_by(codes, own, n_codes) for own in stages])[..., levels]
        moments.append(np.array([shares, np.abs(shares * (1 - shares))]))
        names += [level_name(variable, k - 1) for k in levels]
        is_rare += map(voice.is_rare, np.bincount(codes[sample.validated], None, n_codes)[levels])
    empty = np.empty((2, 2, len(sample.arm_labels), 0))
    table = standardised_differences(*np.concatenate([empty, *moments], axis=-1))
    frame = pd.DataFrame(table.T, pd.Index(names, name="covariate"), ["before", "after"])
    return frame[~np.array(is_rare, dtype=bool)]


def _learner_weights(analysis: Analysis) -> pd.DataFrame:
    rows = [
        (title, learner, weight)
        for fitted in analysis.log
        for title, weights in zip(fitted.titles, fitted.weights.tolist(), strict=True)
        for learner, weight in zip(fitted.learners, weights, strict=True)
    ]
    table = pd.DataFrame(
        sorted(rows, key=lambda row: row[0]), columns=["model", "learner", "weight"]
    )
    return table.pivot_table("weight", "model", "learner", sort=False)


def _influential(analysis: Analysis) -> pd.DataFrame:
    """By position in the caller's frame."""
    lead, target = analysis.estimates[analysis.lead_method], analysis.target
    splits = lead.influence(planned_gradients(target, lead.means))
    if not splits:
        return pd.DataFrame(columns=["validated", "sampling_prob", "shift", "variance_share"])
    squares = (splits[0] ** 2).sum(axis=0)
    top = np.argsort(-squares)[:10]
    columns = {
        "validated": analysis.design.validated[top],
        "sampling_prob": analysis.prob[top],
        "shift": splits[0][np.abs(splits[0][:, top]).argmax(axis=0), top],
        "variance_share": squares[top] / squares.sum(),
    }
    return pd.DataFrame(columns, index=np.flatnonzero(analysis.cohort.domain.inside)[top])


def _precision_gain(analysis: Analysis) -> float:
    if "ipw" not in analysis.estimates:
        return np.nan
    ipw, lead = (
        np.trace(analysis.estimates[method].covariance(analysis.target.contrasts))
        for method in ("ipw", analysis.lead_method)
    )
    return float(ipw / lead)
