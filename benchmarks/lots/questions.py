"""Each public call on a drawn study, the one answer that is scored, and its truth."""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix
from sklearn import metrics

import twophase
from lots.cohorts import ARMS, CLASSES, HORIZON
from lots.traits import Rng, Traits

_COHORTS: dict[str, dict[str, str]] = {
    "plain": {},
    "clusters": {"cluster": "site"},
    "weights": {"survey_weight": "weight"},
    "survey": {"survey_weight": "weight", "survey_strata": "region", "cluster": "site"},
}


class Question:
    """``unseen`` are the columns that only a chart gives, and ``proxies`` their records."""

    estimand: str

    def __init__(self, traits: Traits, covariates: list[str], rng: Rng) -> None:
        self.traits, self.covariates = traits, list(covariates)
        self.group = "middle" if traits.groups.startswith("in") else None
        self.options: dict[str, Any] = {"progress": False, **_COHORTS[traits.cohort]}
        if traits.sampling == "households":
            self.options.setdefault("cluster", "household")
        outcome = ["y", "years"] if traits.outcome == "time" and traits.errors != "event" else ["y"]
        outcome += ["died"] * (traits.competing == "yes")
        self.unseen = {"treatment": ["arm"], "both": [*outcome, "arm"]}.get(traits.errors, outcome)
        self.proxies = {k: f"{k}_record" for k in self.unseen if traits.records != "none"}
        for name, trait in {"marker": traits.hidden, "is_eligible": traits.eligible}.items():
            self.unseen += [name] * trait.startswith("with")
            if trait == "with a record":
                self.proxies[name] = f"{name}_record"
        self.unseen += ["group"] * (traits.groups == "in the charts")
        self.covariates += ["marker"] * ("marker" in self.unseen)
        if traits.where == "yes":
            self.options["where"] = "is_inside"
        if "is_eligible" in self.unseen:
            self.options["eligible"] = "is_eligible"
        self._choose(rng)

    def fit(self, data: pd.DataFrame, use_records: bool = True, **design: Any) -> Any:
        proxies = dict(self.proxies) if use_records else {}
        design |= {"eligible_proxy": proxies.pop("is_eligible", None)}
        return self._call(data, proxies, self.options | design)

    def members(self, cohort: pd.DataFrame) -> pd.DataFrame:
        """The rows that the question is about."""
        for role in ("where", "eligible"):
            if role in self.options:
                cohort = cohort[cohort[self.options[role]] == 1]
        return cohort

    def answer(self, fit: Any, method: str | None = None) -> twophase.Effect:
        raise NotImplementedError

    def truth(self, cohort: pd.DataFrame) -> float:
        """The answer for a very large cohort."""
        return self.complete(cohort)

    def complete(self, cohort: pd.DataFrame) -> float:
        """The usual analysis of complete data, by another package if there is one."""
        raise NotImplementedError

    def _our_own(self, cohort: pd.DataFrame) -> float:
        """No other package has the same learners, so this is ours, told of no record or review."""
        is_member = cohort.index.isin(self.members(cohort).index)
        plain = {"where": "is_member", "eligible": None, "methods": "ipw"}
        return self.answer(self.fit(cohort.assign(is_member=is_member), False, **plain)).estimate

    def _choose(self, rng: Rng) -> None:
        raise NotImplementedError

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        raise NotImplementedError


class TreatmentEffect(Question):
    def _choose(self, rng: Rng) -> None:
        traits = self.traits
        estimands = ["ate", "ate", "ate", "mean"]
        estimands += ["risk_ratio", "odds_ratio"] * bool(traits.risk)
        estimands += ["rmst_difference", "hazard_ratio"] * 2 * (traits.outcome == "time")
        estimands += ["att", "atc"] * (traits.arms == "two" and traits.population == "all")
        estimands += ["events"] * (bool(traits.risk) and traits.gaps != "yes" and not self.group)
        self.estimand = str(rng.choice(estimands))
        self.options["population"] = traits.population
        if traits.gaps == "yes":
            self.options["stray_gaps"] = "y"
        self._arm = ARMS[1] if traits.arms == "three" else 1
        self.covariates += ["group"] * (traits.groups == "in the records")

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        roles = {"outcome": "y", "treatment": "arm"}
        if self.traits.outcome == "time":
            roles["time"], options["horizon"] = "years", HORIZON
        if self.traits.competing == "yes":
            roles["competing"] = "died"
        if self.traits.arms == "three":
            options["reference"] = ARMS[0]
        options |= roles | {f"{role}_proxy": proxies.pop(k, None) for role, k in roles.items()}
        return twophase.estimate(
            data, covariates=self.covariates, covariate_proxies=proxies, **options
        )

    def answer(self, fit: Any, method: str | None = None) -> twophase.Effect:
        if self.estimand == "events":
            name = "rate" if self.traits.outcome == "time" else "risk"
            value, low, high = fit.events().loc[self._arm, [name, f"{name}_low", f"{name}_high"]]
            se = (high - low) / 3.92
            return twophase.Effect("", name, value, se, low, high, np.nan, fit.level)
        if self.group is None:
            return fit.effect(self.estimand, method, arm=self._arm)
        row = fit.subgroups("group", self.estimand, method, arm=self._arm).table.loc[self.group]
        numbers = row[["estimate", "se", "ci_low", "ci_high", "p_value"]]
        return twophase.Effect(
            method or "",
            self.estimand,
            *numbers.tolist(),
            level=fit.level,
            is_comparison=self.estimand != "mean",
            scale="log" if self.estimand.endswith("ratio") else "identity",
        )

    def truth(self, cohort: pd.DataFrame) -> float:
        rows = self.members(cohort)
        rows = rows if self.group is None else rows[rows["group"] == self.group]
        if self.estimand == "events":
            return _crude_rate(rows[rows["arm"] == self._arm])
        shares = {"treated": rows["arm"] == 1, "control": rows["arm"].isin([0, ARMS[0]])}
        shares |= {"all": 1, "overlap": rows["overlap"]}
        population = {"att": "treated", "atc": "control"}.get(self.estimand, self.traits.population)
        weight = rows["weight"] * shares[population]
        if self.estimand == "hazard_ratio":
            return _hazard_ratio_of_trial(rows, weight)
        name = "time" if self.estimand == "rmst_difference" else "y"
        one, other = np.average(rows[[f"{name}_if_1", f"{name}_if_0"]], 0, weight)
        if self.estimand == "odds_ratio":
            return one / (1 - one) / (other / (1 - other))
        return {"mean": one, "risk_ratio": one / other}.get(self.estimand, one - other)

    def complete(self, cohort: pd.DataFrame) -> float:
        return self._our_own(cohort)


def _crude_rate(rows: pd.DataFrame) -> float:
    if "years" not in rows:
        return np.average(rows["y"], weights=rows["weight"])
    events, time = rows["y"] * (rows["years"] <= HORIZON), rows["years"].clip(upper=HORIZON)
    return (rows["weight"] @ events) / (rows["weight"] @ time)


def _hazard_ratio_of_trial(rows: pd.DataFrame, weight: pd.Series) -> float:
    """By a Cox model of the treatment alone, in which everyone has both arms and is followed."""
    both = pd.concat(
        pd.DataFrame({"arm": k, "y": rows[f"y_if_{k}"], "t": rows[f"time_if_{k}"], "w": weight})
        for k in (0, 1)
    )
    options = {"family": "cox", "time": "t", "survey_weight": "w", "missing_codes": {"t": []}}
    fit = twophase.regress("y ~ arm", both[both["w"] > 0], **options, methods="ipw")
    return float(np.exp(fit.params["arm"]))


class Coefficient(Question):
    def _choose(self, rng: Rng) -> None:
        families = {"yes/no": "binomial", "normal": "gaussian", "count": "poisson", "time": "cox"}
        family = families.get(self.traits.outcome) or str(rng.choice(["gaussian", "poisson"]))
        self.options |= {"family": family, "time": "years" if family == "cox" else None}
        self._terms = " + ".join(["arm", *self.covariates])
        self._terms += " + C(office)" * (self.traits.terms == "many")
        self._strata = " + strata(ward)" * (self.traits.strata in ("few", "many"))
        others = {"covariate": self.covariates[0]} | dict.fromkeys({"marker"} & {*self.unseen})
        self.estimand = str(rng.choice(["exposure", "exposure", *others]))
        exposure = f"arm[T.{ARMS[1]}]" if self.traits.arms == "three" else "arm"
        self._term = (others | {"exposure": exposure})[self.estimand] or self.estimand

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        formula = f"y ~ {self._terms}{self._strata}"
        return twophase.regress(formula, data, proxies=proxies, **options)

    def answer(self, fit: Any, method: str | None = None) -> twophase.Effect:
        return fit.effect(self._term, method)

    def truth(self, cohort: pd.DataFrame) -> float:
        """By our own fit of complete data, which `complete` checks, and which is far quicker."""
        rows = self.members(cohort)
        plain = dict.fromkeys(("where", "eligible", "cluster", "survey_strata"))
        real = {name: [] for name in ["y", *self.covariates]}  # resampling repeats far values
        return self.fit(rows, False, **plain, methods="ipw", missing_codes=real).params[self._term]

    def complete(self, cohort: pd.DataFrame) -> float:
        rows, family = self.members(cohort), self.options["family"]
        x = model_matrix(self._terms, rows).astype(float)
        if family != "cox":
            kind = getattr(sm.families, family.capitalize())()
            return sm.GLM(rows["y"], x, kind, var_weights=rows["weight"]).fit().params[self._term]
        # PHReg takes no weights, and fails on a level with no event.
        if "survey_weight" in self.options or self.traits.terms == "many":
            return self.truth(cohort)
        x, strata = x.loc[:, x.std() > 0], rows["ward"] if self._strata else None
        model = sm.PHReg(rows["years"], x / x.std(), rows["y"], strata=strata, ties="efron")
        return (model.fit(method="bfgs", gtol=1e-7, maxiter=2000).params / x.std())[self._term]


class Summary(Question):
    """Of one variable: overall, in a group, or as the difference of two groups."""

    def _choose(self, rng: Rng) -> None:
        self.versus = "low" if self.group and rng.random() < 0.5 else None
        self.options["by"] = "group" if self.group else None
        self.covariates = self.options["auxiliary"] = self.covariates[: rng.choice([0, 9])]
        self.which: dict[str, Any] = {}

    def answer(self, fit: Any, method: str | None = None) -> twophase.Effect:
        return fit.effect(method=method, group=self.group, versus=self.versus, **self.which)

    def complete(self, cohort: pd.DataFrame) -> float:
        rows = self.members(cohort)
        if self.group is None:
            return self._value(rows)
        other = self._value(rows[rows["group"] == self.versus]) if self.versus else 0.0
        return self._value(rows[rows["group"] == self.group]) - other

    def _value(self, rows: pd.DataFrame) -> float:
        raise NotImplementedError


class Mean(Summary):
    def _choose(self, rng: Rng) -> None:
        super()._choose(rng)
        self.estimand = "mean"
        if self.traits.outcome == "classes":
            self.estimand, self.which = "share", {"category": str(rng.choice(CLASSES))}
        elif self.traits.confirmed_only == "no" and "y" in self.proxies:
            self.proxies["y"] = str(rng.choice(["y_record", "y_score"]))

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        return twophase.mean(data, "y", proxy=proxies.get("y"), **options)

    def _value(self, rows: pd.DataFrame) -> float:
        values = rows["y"] == self.which["category"] if self.which else rows["y"]
        return np.average(values, weights=rows["weight"])


class RiskOverTime(Summary):
    def _choose(self, rng: Rng) -> None:
        super()._choose(rng)
        self.estimand = str(rng.choice(["risk", "risk", "rmst"]))
        self.which = {"estimand": self.estimand}

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        roles = {"time": "years"} | ({"competing": "died"} if "died" in self.unseen else {})
        options |= roles | {f"{role}_proxy": proxies.get(name) for role, name in roles.items()}
        return twophase.mean(data, "y", proxy=proxies.get("y"), horizon=HORIZON, **options)

    def truth(self, cohort: pd.DataFrame) -> float:
        return super().complete(cohort)

    def complete(self, cohort: pd.DataFrame) -> float:
        return self._our_own(cohort)

    def _value(self, rows: pd.DataFrame) -> float:
        name = "y" if self.estimand == "risk" else "time"
        own = rows[f"{name}_if_1"].where(rows["arm"] == 1, rows[f"{name}_if_0"])
        return np.average(own, weights=rows["weight"])


class Quantile(Summary):
    def _choose(self, rng: Rng) -> None:
        super()._choose(rng)
        self.estimand, self._q = "quantile", float(rng.choice([0.25, 0.5, 0.5, 0.75, 0.9]))

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        return twophase.quantile(data, "y", self._q, proxy=proxies.get("y"), **options)

    def _value(self, rows: pd.DataFrame) -> float:
        return np.quantile(rows["y"], self._q, method="inverted_cdf", weights=rows["weight"])


class Accuracy(Summary):
    _OF_FLAGS = {
        "sensitivity": lambda y, flag, **weight: metrics.recall_score(y, flag, **weight),
        "specificity": lambda y, flag, **weight: metrics.recall_score(1 - y, 1 - flag, **weight),
        "ppv": lambda y, flag, **weight: metrics.precision_score(y, flag, **weight),
        "npv": lambda y, flag, **weight: metrics.precision_score(1 - y, 1 - flag, **weight),
        "f1": metrics.f1_score,
        "kappa": metrics.cohen_kappa_score,
    }
    _OF_SCORES = {"auc": metrics.roc_auc_score, "brier": metrics.brier_score_loss}

    def _choose(self, rng: Rng) -> None:
        super()._choose(rng)
        self.estimand = str(rng.choice([*self._OF_FLAGS, *self._OF_SCORES]))
        records = ["y_record", "y_score"]
        self.proxies["y"] = records[self.estimand in self._OF_SCORES]
        self._judged = records if rng.random() < 0.3 else [self.proxies["y"]]
        self.which = {"estimand": self.estimand, "proxy": self.proxies["y"]}

    def _call(self, data: pd.DataFrame, proxies: dict[str, str], options: dict[str, Any]) -> Any:
        return twophase.accuracy(data, "y", proxy=self._judged, **options)

    def _value(self, rows: pd.DataFrame) -> float:
        measure = (self._OF_FLAGS | self._OF_SCORES)[self.estimand]
        return measure(rows["y"], rows[self.proxies["y"]], sample_weight=rows["weight"])


_QUESTIONS: dict[str, type[Question]] = {
    "estimate": TreatmentEffect,
    "regress": Coefficient,
    "mean": Mean,
    "quantile": Quantile,
    "accuracy": Accuracy,
}


def choose_question(traits: Traits) -> type[Question]:
    is_timed_mean = (traits.call, traits.outcome) == ("mean", "time")
    return RiskOverTime if is_timed_mean else _QUESTIONS[traits.call]
