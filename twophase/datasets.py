"""Simulated two-phase studies, each with its true effects."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtr, ndtri
from scipy.stats import qmc

from twophase._helpers import as_generator, check_count, proportional_prob
from twophase._targets.arms import OF_ONE_ARM, RATIOS, arm_estimands
from twophase._types import Array, Seed

__all__ = [
    "Dataset",
    "clinic_cohort",
    "clinic_follow_up",
    "curved_surfaces",
    "heart_notes",
    "paper_simulation",
    "weak_overlap",
]


@dataclass(frozen=True, eq=False)
class Dataset:
    """A simulated study. A generator of your own for `twophase.studies` returns one.

    Attributes
    ----------
    data : DataFrame
        What the analyst sees: phase-two columns are empty where a row is not validated.
    roles : dict
        The arguments that name its columns, for ``twophase.estimate(data, **roles)``.
    truth : dict
        The population value of each estimand, as in ``truth["ate"]``. With several arms it is a
        dict by arm, as in ``truth["ate"]["b"]``. A value, or the whole truth, may be None if it
        is unknown.
    complete : DataFrame, optional
        The same rows with nothing hidden, for the oracle.
    """

    data: pd.DataFrame = field(repr=False)
    roles: dict[str, Any]
    truth: dict[str, Any]
    complete: pd.DataFrame | None = field(default=None, repr=False)


def paper_simulation(
    n: int = 1000, validated_share: float = 0.2, random_state: Seed = 0
) -> Dataset:
    """Draw from the simulation of Barnatchez et al. The true average effect is 2.5.

    The outcome is continuous and recorded with noise; a fifth of treatments are misrecorded.

    Parameters
    ----------
    n : int, default 1000
        Rows.
    validated_share : float, default 0.2
        The expected share validated: the paper's ρ.
    random_state : int or numpy Generator, default 0

    Returns
    -------
    Dataset
        With columns x1, x2, x3, a, y, a_star, y_star and kappa.

    Examples
    --------
    >>> paper_simulation().truth["ate"]
    2.5
    """
    rng = as_generator(random_state)
    frame, a, mean = _draw(_paper_population, n, rng)
    x = frame.to_numpy()
    y = mean + np.sqrt(x.sum(axis=1)) * rng.normal(size=n)
    a_star = _flip(a, 0.2, rng)
    y_star = y + x @ [0.1, -0.1, 0.1] + rng.normal(size=n)
    appeal = expit(x @ [0.6, -0.2, 0.8] + 0.1 * a_star - 0.3 * y_star)
    columns = {"a": a, "y": y, "a_star": a_star, "y_star": y_star}
    return _validate(_paper_population, frame, columns, appeal, validated_share, rng)


def clinic_cohort(n: int = 1310, validated_share: float = 0.3, random_state: Seed = 0) -> Dataset:
    """Simulate an HIV clinic in which the records give the effect the wrong sign.

    No patient's data is used. The generator matches the figures that Barnatchez et al. report:
    early antiretroviral therapy is misrecorded in 4.1% and the three-year AIDS-defining event in
    12.5%; the true risk difference is -0.0112, and the naive one about +0.039. Charts are drawn
    in proportion to 1 + 0.5 * early_art_ehr + event_ehr.

    Parameters
    ----------
    n : int, default 1310
        Patients.
    validated_share : float, default 0.3
        The expected share of charts reviewed.
    random_state : int or numpy Generator, default 0

    Returns
    -------
    Dataset
        With columns sex, msm, injection_drug_use, race, hispanic, age, cd4, early_art, event,
        early_art_ehr, event_ehr and kappa.

    Examples
    --------
    >>> round(clinic_cohort().truth["ate"], 4)
    -0.0112
    """
    rng = as_generator(random_state)
    frame, art, risk = _draw(_clinic_population, n, rng)
    event = rng.binomial(1, risk)
    art_ehr = _flip(art, np.where(art == 1, 0.07, 0.0250), rng)
    # Patients on therapy are seen more often, so they collect more false diagnoses.
    false_alarm = np.where(art == 1, 0.1594, 0.1028)
    event_ehr = _flip(event, np.where(event == 1, 0.15, false_alarm), rng)
    columns = {"early_art": art, "event": event, "early_art_ehr": art_ehr, "event_ehr": event_ehr}
    appeal = 1 + 0.5 * art_ehr + event_ehr
    return _validate(_clinic_population, frame, columns, appeal, validated_share, rng)


def clinic_follow_up(
    n: int = 2000, validated_share: float = 0.2, random_state: Seed = 0, *, competing: bool = False
) -> Dataset:
    """Simulate the clinic with up to five years of follow-up, for risks by three years.

    Therapy does harm in the first year and good after it, so the hazards cross. Frail and untreated
    patients leave sooner. The records miss some events, invent others, and misdate a quarter.

    Parameters
    ----------
    n, validated_share, random_state
        As in `clinic_cohort`.
    competing : bool, default False
        Let patients die before the event, and add the columns died and died_ehr.

    Returns
    -------
    Dataset
        With the columns of `clinic_cohort`, and years and years_ehr.

    Examples
    --------
    >>> study = clinic_follow_up()
    >>> study.roles["horizon"], study.truth["ate"] < 0
    (3.0, True)
    """
    rng = np.random.default_rng(random_state)
    frame, art, _ = _draw(_clinic_population, n, rng)
    early, late, death, dropout = _clinic_hazards(frame, art, competing)
    due = rng.exponential(size=n)
    due = np.where(due < early, due / early, 1 + (due - early) / late)
    ends = np.minimum(rng.exponential(1 / dropout), rng.uniform(2, 5, n))
    dies = rng.exponential(size=n) / np.maximum(death, 1e-300)
    years = np.minimum.reduce([due, dies, ends])
    event, died = 1 * (years == due), 1 * (years == dies)
    event_ehr = _flip(event, np.where(event == 1, 0.1, 0.02 + 0.06 * art), rng) * (1 - died)
    is_missed = event > event_ehr
    years_ehr = np.where(is_missed, ends, years * np.where(event_ehr > event, rng.random(n), 1))
    years_ehr *= rng.lognormal(0, 0.3 * (rng.random(n) < 0.25))
    art_ehr = _flip(art, np.where(art == 1, 0.07, 0.025), rng)
    true = {"treatment": ("early_art", art, art_ehr), "outcome": ("event", event, event_ehr)}
    true["time"] = ("years", years, years_ehr)
    if competing:
        true["competing"] = ("died", died, died * (rng.random(n) < 0.9))
    roles: dict[str, Any] = {"covariates": list(frame), "sampling_prob": "kappa", "horizon": 3.0}
    for role, (name, values, record) in true.items():
        frame[name], frame[f"{name}_ehr"] = values, record
        roles |= {role: name, f"{role}_proxy": f"{name}_ehr"}
    names, appeal = [name for name, _, _ in true.values()], 1 + 0.5 * art_ehr + event_ehr
    data = _hide(frame, names, appeal, validated_share, rng)
    return Dataset(data, roles, dict(_follow_up_truth(competing)), frame)


def heart_notes(n: int = 5000, validated_share: float = 0.1, random_state: Seed = 0) -> Dataset:
    """Simulate heart failure, as a billing code and a classifier of the notes record it.

    The classifier is overconfident. The code misses more cases at the second site. Rows that the
    classifier flags are four times as likely to be reviewed.

    Parameters
    ----------
    n, validated_share, random_state
        As in `clinic_cohort`.

    Returns
    -------
    Dataset
        The charts give heart_failure, its kind, and the ejection_fraction. The records are code,
        score, kind_predicted and ejection_fraction_extracted; and there are site and kappa. The
        roles and the truth are for `twophase.accuracy` of the score.

    Examples
    --------
    >>> round(heart_notes().truth["sensitivity"], 3)
    0.788
    """
    check_count("n", n, least=1)
    rng, prevalence, gap, cut = as_generator(random_state), 0.15, 2.4, 1.6
    is_second, has_failure = rng.random(n) < 0.4, rng.binomial(1, prevalence, n)
    fraction = np.where(has_failure, rng.normal(42, 12, n), rng.normal(60, 6, n)).clip(10, 80)
    extracted = np.where(rng.random(n) < 0.7, fraction, fraction + rng.normal(4, 8, n))
    signal = gap * has_failure + rng.normal(size=n)
    error = np.where(has_failure, np.where(is_second, 0.45, 0.25), 0.03)

    def kind(is_case: Array, fraction: Array) -> Array:
        return np.where(is_case, np.where(fraction < 40, "reduced", "preserved"), "none")

    complete = pd.DataFrame(
        {
            "site": np.where(is_second, "Riverside", "Central"),
            "code": _flip(has_failure, error, rng),
            "score": expit(3.5 * (signal - cut)),
            "kind_predicted": kind(signal >= cut, extracted),
            "ejection_fraction_extracted": extracted,
            "heart_failure": has_failure,
            "kind": kind(has_failure, fraction),
            "ejection_fraction": fraction,
        }
    )
    hits, alarms = prevalence * ndtr(gap - cut), (1 - prevalence) * ndtr(-cut)
    truth = {
        "sensitivity": ndtr(gap - cut),
        "specificity": ndtr(cut),
        "ppv": hits / (hits + alarms),
    }
    truth |= {"auc": ndtr(gap / np.sqrt(2)), "prevalence": prevalence}
    data = _hide(complete, list(complete)[-3:], 1 + 3.0 * (signal >= cut), validated_share, rng)
    roles = {"outcome": "heart_failure", "proxy": "score", "sampling_prob": "kappa"}
    return Dataset(data, roles, {name: float(value) for name, value in truth.items()}, complete)


def curved_surfaces(n: int = 2000, validated_share: float = 0.2, random_state: Seed = 0) -> Dataset:
    """Simulate curved outcome and propensity surfaces, with differential error.

    The outcome's error depends on the arm, and the treatment's error on the outcome.

    Parameters
    ----------
    n, validated_share, random_state
        As in `paper_simulation`.

    Returns
    -------
    Dataset
        With the columns of `paper_simulation`.

    Examples
    --------
    >>> curved_surfaces(n=500).data.shape
    (500, 8)
    """
    rng = as_generator(random_state)
    frame, a, mean = _draw(_curved_population, n, rng)
    x1, x2, _ = frame.to_numpy().T
    y = mean + (0.6 + 0.4 * np.abs(x1)) * rng.normal(size=n)
    a_star = _flip(a, expit(-1.8 + 0.5 * (y - 1.5) * (1 - 2 * a)), rng)
    y_star = 0.8 * y + 0.7 * a + 0.5 * x2**2 + (0.5 + 0.5 * a) * rng.normal(size=n)
    appeal = 0.2 + expit(-1 + 0.5 * y_star + 0.5 * a_star - 0.5 * x1)
    columns = {"a": a, "y": y, "a_star": a_star, "y_star": y_star}
    return _validate(_curved_population, frame, columns, appeal, validated_share, rng)


def weak_overlap(n: int = 2000, validated_share: float = 0.2, random_state: Seed = 0) -> Dataset:
    """Simulate strong confounding: about one row in ten has a propensity beyond 0.05 or 0.95.

    Parameters
    ----------
    n, validated_share, random_state
        As in `paper_simulation`.

    Returns
    -------
    Dataset
        With the columns of `paper_simulation`.

    Examples
    --------
    >>> round(weak_overlap().truth["ate"], 3)
    1.0
    """
    rng = as_generator(random_state)
    frame, a, mean = _draw(_weak_overlap_population, n, rng)
    y = mean + rng.normal(size=n)
    a_star = _flip(a, 0.1, rng)
    y_star = y + 0.3 * a + 0.8 * rng.normal(size=n)
    appeal = 0.2 + expit(0.3 * y_star + 0.5 * a_star - 0.5)
    columns = {"a": a, "y": y, "a_star": a_star, "y_star": y_star}
    return _validate(_weak_overlap_population, frame, columns, appeal, validated_share, rng)


# A population maps uniform numbers to covariates, the propensity, and the mean outcomes if treated
# and if not. Random numbers then give a sample, and a quasi-random grid gives the truth.
_Population = Callable[[Array], tuple[dict[str, Array], Array, Array, Array]]
_N_UNIFORMS = 7


def _paper_population(uniform: Array) -> tuple[dict[str, Array], Array, Array, Array]:
    x1, x2, x3 = uniform[:3]
    control = x1 + 2 * x2 - 2 * x3
    propensity = expit(-0.1 * x1 - 0.6 * x2 - 0.9 * x3)
    return {"x1": x1, "x2": x2, "x3": x3}, propensity, control + 1 + x1 + x2 + x3, control


def _clinic_population(uniform: Array) -> tuple[dict[str, Array], Array, Array, Array]:
    male = uniform[0] < 0.77
    msm, drugs = male & (uniform[1] < 0.62), uniform[2] < 0.1
    race = np.array(["white", "black", "other"])[np.searchsorted([0.52, 0.9], uniform[3])]
    age = np.round(18 + 19 * np.exp(0.45 * ndtri(uniform[5])))
    cd4 = np.round(np.maximum(19 + 6 * ndtri(uniform[6]), 1) ** 2)
    covariates = {
        "sex": np.where(male, "male", "female"),
        "msm": msm.astype(int),
        "injection_drug_use": drugs.astype(int),
        "race": race,
        "hispanic": (uniform[4] < 0.07).astype(int),
        "age": age,
        "cd4": cd4,
    }
    frailty, decades = (19 - np.sqrt(cd4)) / 6, (age - 39) / 10
    propensity = expit(-0.7 + 0.6 * frailty + 0.1 * decades + 0.2 * msm - 0.4 * drugs)
    risk = expit(-2.7 + 0.8 * frailty + 0.15 * decades + 0.5 * drugs + 0.2 * (race == "black"))
    return covariates, propensity, expit(logit(risk) - 0.1529), risk


def _clinic_hazards(covariates: Any, art: Any, competing: bool) -> list[Array]:
    """A year's hazards: of the event in the first year and after it, of death, and of leaving."""
    frailty = np.asarray((19 - np.sqrt(covariates["cd4"])) / 6)
    age, drugs = (
        np.asarray(covariates["age"] - 39) / 10,
        np.asarray(covariates["injection_drug_use"]),
    )
    event = 0.07 * np.exp(0.6 * frailty + 0.15 * age + 0.4 * drugs)
    death = competing * 0.03 * np.exp(0.4 * frailty + 0.4 * age - 0.3 * art)
    dropout = 0.12 * np.exp(0.5 * frailty + 0.5 * drugs - 0.5 * art)
    return [event * np.exp(0.3 * art), event * np.exp(-0.8 * art), death, dropout]


@cache
def _follow_up_truth(competing: bool) -> dict[str, Any]:
    covariates = _clinic_population(qmc.Sobol(_N_UNIFORMS, rng=0).random_base2(17).T)[0]
    risks, times = [], []
    for art in (1, 0):
        early, late, death, _ = _clinic_hazards(covariates, art, competing)
        first = -np.expm1(-(early + death)) / (early + death)
        rest = np.exp(-(early + death)) * -np.expm1(-2 * (late + death)) / (late + death)
        risks.append(np.mean(early * first + late * rest))
        times.append(float(np.mean(first + rest)))
    truth = _arm_truth(np.array(risks))
    return truth | {"rmst_difference": times[0] - times[1], "rmst": {1: times[0], 0: times[1]}}


def _curved_population(uniform: Array) -> tuple[dict[str, Array], Array, Array, Array]:
    x1, x2, x3 = 3 * uniform[:3] - 1.5
    propensity = expit(-0.5 + 0.8 * np.sin(2 * x1) + 0.6 * x2**2 - 0.4 * x1 * x3)
    control = np.sin(2 * x1) + x2**2 + 0.5 * x1 * x3 + 0.5 * np.abs(x3)
    effect = 1 + 0.5 * np.cos(2 * x2) + 0.5 * x3
    return {"x1": x1, "x2": x2, "x3": x3}, propensity, control + effect, control


def _weak_overlap_population(uniform: Array) -> tuple[dict[str, Array], Array, Array, Array]:
    x1, x2, x3 = ndtri(uniform[:3])
    propensity = expit(-0.3 + 1.4 * x1 - x2 + 0.4 * x3)
    control = x1 - 0.5 * x2 + 0.5 * x3
    return {"x1": x1, "x2": x2, "x3": x3}, propensity, control + 1 + 0.3 * x1, control


def _draw(
    population: _Population, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, Array, Array]:
    """Covariates, treatment, and the mean outcome under that treatment."""
    check_count("n", n, least=1)
    covariates, propensity, treated, control = population(rng.random((_N_UNIFORMS, n)))
    treatment = rng.binomial(1, propensity)
    return pd.DataFrame(covariates), treatment, np.where(treatment == 1, treated, control)


def _flip(values: Array, chance: Array | float, rng: np.random.Generator) -> Array:
    return np.where(rng.random(len(values)) < chance, 1 - values, values)


def _validate(
    population: _Population,
    covariates: pd.DataFrame,
    columns: dict[str, Array],
    appeal: Array,
    share: float,
    rng: np.random.Generator,
) -> Dataset:
    """Hide the true treatment and outcome, the first two ``columns``, outside a drawn sample."""
    complete = covariates.assign(**columns)
    names = ("treatment", "outcome", "treatment_proxy", "outcome_proxy")
    roles: dict[str, Any] = dict(zip(names, columns, strict=True))
    roles |= {"covariates": list(covariates), "sampling_prob": "kappa"}
    is_binary = population is _clinic_population
    truth = {k: v for k, v in _truth(population).items() if is_binary or k not in RATIOS}
    return Dataset(_hide(complete, list(columns)[:2], appeal, share, rng), roles, truth, complete)


def _hide(
    complete: pd.DataFrame, names: list[str], appeal: Array, share: float, rng: np.random.Generator
) -> pd.DataFrame:
    if not 0 < share <= 1:
        raise ValueError(f"validated_share must lie in (0, 1], not {share!r}.")
    prob = proportional_prob(appeal, share * len(appeal))
    validated = rng.random(len(prob)) < prob
    return complete.assign(**{name: complete[name].where(validated) for name in names}, kappa=prob)


@cache
def _truth(population: _Population) -> dict[str, float]:
    grid = qmc.Sobol(_N_UNIFORMS, rng=0).random_base2(17)
    _, propensity, treated, control = population(grid.T)
    truth = _arm_truth(np.array([treated.mean(), control.mean()]))
    among = {"att": propensity, "atc": 1 - propensity}
    return truth | {
        k: round(float(np.average(treated - control, weights=w)), 5) for k, w in among.items()
    }


def _arm_truth(means: Array) -> dict[str, Any]:
    names = ["ate", *OF_ONE_ARM, *RATIOS]
    values = {k: arm_estimands(k, [1, 0], False)[0].linearise(means)[0] for k in names}
    return {k: round(float(np.exp(v) if k in RATIOS else v), 5) for k, v in values.items()}
