"""Regression on real data, beside the usual raking and R's survey; and its speed."""

import time
import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from common import parse_options, show, wilms
from joblib import Memory, Parallel, delayed
from scipy.optimize import root
from threadpoolctl import threadpool_limits

import twophase
from superlearn import GLM
from twophase.design import first_wave, next_wave

WILMS = {"formula": "relapse ~ histology + late_stage + age", "proxies": {"histology": "local"}}
NHANES = {
    "formula": "high ~ obese + age + male",
    "proxies": {"high": "told", "obese": "says_obese"},
}
# Made from the real measurements: a record on another scale, which errs with the outcome.
BENT = {"formula": "high ~ bmi + age + male", "proxies": {"bmi": "bent"}}


def nhanes() -> pd.DataFrame:
    """The US National Health and Nutrition Examination Survey, 2013 to 2018 (NCHS)."""
    raw = pd.read_csv(OPTIONS.nhanes)
    flags = {"high": raw["hba1c"] >= 6.5, "obese": raw["bmi"] >= 30, "male": raw["sex"] == "male"}
    flags |= {"told": raw["diabetes_reported"], "says_obese": raw["bmi_reported"] >= 30}
    bent = np.exp(raw["bmi_reported"] / 12) + 8 * (raw["hba1c"] >= 6.5) * (raw["sex"] == "male")
    return raw.assign(**{name: 1 * values for name, values in flags.items()}, bent=bent)


def usual_raking(data: pd.DataFrame, formula: str, proxies: dict[str, str]) -> np.ndarray:
    """Rake on the influence values of the naive model (Breslow et al. 2009), and refit."""
    response, *terms = formula.replace("~", "+").replace(" ", "").split("+")
    y, X = (
        data[proxies.get(response, response)],
        sm.add_constant(data[[proxies.get(k, k) for k in terms]]),
    )
    naive = sm.GLM(y, X, sm.families.Binomial()).fit()
    influence = naive.model.score_obs(naive.params) @ naive.cov_params().to_numpy()
    controls, seen = sm.add_constant(influence / influence.std(axis=0)), data["seen"].to_numpy()

    def weights(tilt: np.ndarray) -> np.ndarray:
        return np.exp(controls[seen] @ tilt) / data["kappa"].to_numpy()[seen]

    tilt = root(lambda t: weights(t) @ controls[seen] - controls.sum(axis=0), 0 * controls[0]).x
    rows = data[seen]
    fit = sm.GLM(
        rows[response],
        sm.add_constant(rows[terms]),
        sm.families.Binomial(),
        var_weights=weights(tilt),
    )
    return fit.fit().params.to_numpy()


def logistic(
    data: pd.DataFrame, seen: Any, prob: Any, model: dict[str, Any]
) -> twophase.RegressionFit:
    hidden = data.assign(**{k: data[k].where(seen) for k in model["proxies"]}, kappa=prob)
    return twophase.regress(data=hidden, **model, family="binomial", sampling_prob="kappa")


def case_control(data: pd.DataFrame, model: dict[str, Any], size: int, rng: Any) -> tuple[Any, Any]:
    response = model["formula"].split()[0]
    cases = data[model["proxies"].get(response, response)].to_numpy()
    prob = size / 2 / np.bincount(cases)[cases]
    return rng.random(len(data)) < prob, prob


def redraw(data: pd.DataFrame, model: dict[str, Any], size: int, number: int) -> dict[str, Any]:
    seen, prob = case_control(data, model, size, np.random.default_rng(number))
    with warnings.catch_warnings(action="ignore"):
        table = logistic(data, seen, prob, model).summary().query("method != 'naive'")
        usual = usual_raking(data.assign(seen=seen, kappa=prob), **model)
    return {"usual": usual} | {
        k: part["estimate"].to_numpy() for k, part in table.groupby("method")
    }


def in_waves(data: pd.DataFrame, size: int, number: int) -> list[float]:
    rng = np.random.default_rng(number)
    with warnings.catch_warnings(action="ignore"):
        plain = logistic(data, *case_control(data, WILMS, size, rng), WILMS)
        pilot = first_wave(
            data, outcome_proxy="relapse", treatment_proxy="local", budget=size // 3
        ).draw(rng)
        interim = logistic(data, pilot["selected"], pilot["sampling_prob"], WILMS)
        drawn = next_wave(interim, size - size // 3, estimand="histology").draw(rng)
        planned = logistic(
            data, pilot["selected"] | drawn["selected"], drawn["sampling_prob"], WILMS
        )
    return [fit.params["histology"] for fit in (planned, plain)]


def repeat(work: Any, count: int, *arguments: Any) -> list[Any]:
    remembered = Memory(OPTIONS.checkpoints, verbose=0).cache(work)
    return Parallel(OPTIONS.jobs)(
        delayed(remembered)(*arguments, k) for k in range(OPTIONS.replicates or count)
    )


def rmse_ratio(errors: np.ndarray, baseline: np.ndarray) -> str:
    ratio = np.mean(errors**2) / np.mean(baseline**2)
    spread = np.std(errors**2 - ratio * baseline**2) / np.mean(baseline**2) / len(errors) ** 0.5
    return f"{ratio**0.5:.2f} ({spread / 2 / ratio**0.5:.2f})"


def beside_raking() -> None:
    cases = {"Wilms": (wilms(), WILMS, 400)}
    if OPTIONS.nhanes:
        cases |= {"NHANES": (nhanes(), NHANES, 600), "NHANES, bent record": (nhanes(), BENT, 600)}
    rows = []
    for name, (data, model, size) in cases.items():
        truth = twophase.regress(model["formula"], data, family="binomial").params
        done = repeat(redraw, 400, data, model, size)
        errors = {k: np.array([found[k] for found in done]) - truth.to_numpy() for k in done[0]}
        for j, term in list(enumerate(truth.index))[1:]:
            ratios = {
                f"RMSE / {k}": rmse_ratio(errors["raking"][:, j], errors[k][:, j])
                for k in ("usual", "ipw")
            }
            rows.append({"data": name, "term": term} | ratios)
    show("Beside raking on the naive model", pd.DataFrame(rows))


def waves() -> None:
    truth = twophase.regress(WILMS["formula"], wilms(), family="binomial").params["histology"]
    planned, plain = (np.array(repeat(in_waves, 200, wilms(), 400)) - truth).T
    show("A planned wave", pd.DataFrame([{"RMSE / case-control": rmse_ratio(planned, plain)}]))


def survey() -> None:
    """Beside R 4.2.2 and survey 4.1, on every row."""
    if not OPTIONS.nhanes:
        return
    data, design = (
        nhanes(),
        {"survey_weight": "weight", "survey_strata": "stratum", "cluster": "psu"},
    )
    model = twophase.regress(NHANES["formula"], data, family="binomial", **design)
    plain = {"covariates": [], "learners": [GLM()], "cross_fit": "none"}
    found = {
        (0.401351, 0.008876): twophase.mean(data, "obese", **design).effect(),
        (0.097340, 0.006232): twophase.estimate(
            data, outcome="high", treatment="obese", **plain, **design
        ).effect(),
        (1.214060, 0.075460): model.effect("obese"),
        (0.049836, 0.002070): model.effect("age"),
        (0.429675, 0.066891): model.effect("male"),
    }
    rows = [
        [e.title, f"{e.estimate:.6f}, {e.se:.6f}", f"{r[0]:.6f}, {r[1]:.6f}"]
        for r, e in found.items()
    ]
    show("NHANES with its survey design", pd.DataFrame(rows, columns=["estimand", "here", "R"]))


def speed() -> None:
    rows = []
    for n, n_validated, turns in ((5000, 500, 7), (1_000_000, 20_000, 1)):
        study = twophase.datasets.clinic_follow_up(n=n, validated_share=n_validated / n)
        names, data = study.roles["covariates"], study.data.assign(years=study.complete["years"])
        common = {"data": data, "sampling_prob": "kappa"}
        roles = {"outcome": "event", "treatment": "early_art"}
        roles |= {f"{role}_proxy": f"{name}_ehr" for role, name in roles.items()}
        model = {
            "formula": f"event ~ early_art + {' + '.join(names)}",
            "proxies": {"event": "event_ehr", "early_art": "early_art_ehr"},
        }
        calls = {
            "estimate": (twophase.estimate, roles | {"covariates": names}),
            "logistic": (twophase.regress, model | {"family": "binomial"}),
            "Cox": (twophase.regress, model | {"family": "cox", "time": "years"}),
        }
        seconds: dict[str, list[float]] = {name: [] for name in calls}
        with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
            for name, (call, arguments) in list(calls.items()) * turns:
                start = time.perf_counter()
                call(**arguments | common)
                seconds[name].append(time.perf_counter() - start)
        median = pd.DataFrame(seconds).median()
        rows.append({"rows": n, **(median[1:] / median["estimate"]).add_suffix(" / estimate")})
    show("Time beside the default estimate", pd.DataFrame(rows))


STUDIES = {study.__name__: study for study in (survey, beside_raking, waves, speed)}

if __name__ == "__main__":
    OPTIONS = parse_options(__doc__, STUDIES)
    for chosen in OPTIONS.studies:
        STUDIES[chosen]()
