"""Every public analysis. One line in ANALYSES puts a new one under all the invariances."""

import numpy as np
import pandas as pd
from cohorts import N_ROWS, PROXIES

import twophase
from twophase.design import first_wave, next_wave


def effect(c, data, outcome, treatment="a", **more):
    return twophase.estimate(
        data,
        outcome=getattr(c, outcome),
        outcome_proxy=getattr(c, PROXIES[outcome]),
        treatment=getattr(c, treatment),
        treatment_proxy=getattr(c, PROXIES[treatment]),
        **{"covariates": [c.x, c.site, c.smoker]} | more | c.options(),
    )


def arms(c, data):
    return effect(c, data, "y", "arm", reference=c.label("arm", 0), methods=["eem", "ipw"])


def hidden_covariate(c, data):
    hidden = {"covariates": [c.x, c.grade], "covariate_proxies": {c.grade: c.grade_star}}
    return effect(c, data, "y", methods=["eem", "naive"], **hidden)


def risk(c, data):
    return effect(c, data, "status", time=c.days, horizon=300 * c.day, event=1, methods="eem")


def mean(c, data, outcome, **more):
    proxy = getattr(c, PROXIES[outcome])
    return twophase.mean(data, getattr(c, outcome), proxy=proxy, **more | c.options())


def regress(c, data, template, **more):
    """The reference levels are named, since renaming the labels would change them."""
    firsts = {k: f"Treatment({c.label(k, 0)!r})" for k in ("site", "grade")}
    formula = c.formula(template)
    for name, reference in firsts.items():
        formula = formula.replace(f"<{name}>", f"C(`{getattr(c, name)}`, {reference})")
    used = [k for k in PROXIES if f"{{{k}}}" in template or f"<{k}>" in template]
    proxies = {getattr(c, k): getattr(c, PROXIES[k]) for k in used}
    return twophase.regress(formula, data, proxies=proxies, **more | c.options())


def linear(c, data):
    return regress(c, data, "{y} ~ {x} + {z} + <site> + {smoker}")


def logistic(c, data):
    return regress(c, data, "{sick} ~ {x} + <grade>", family="binomial")


def cox(c, data):
    template = "{status} ~ {a} + {x} + strata({site})"
    return regress(c, data, template, family="cox", time=c.days, event=1)


def one_step(c, data):
    return regress(c, data, "{sick} ~ {x} + {z} + <grade>", family="binomial", methods="onestep")


def hazards(c, data):
    template = "{status} ~ {a} + {x} + strata({site})"
    fit = regress(c, data, template, family="cox", time=c.days, event=1, methods="onestep")
    return rows("statistic", fit.proportional_hazards()["statistic"], 1.0)


def pilot(c, data):
    plan = first_wave(
        data, budget=60, outcome_proxy=c.sick_star, strata=c.site, where=c.extra.get("where")
    )
    return rows("probability", plan.wave_prob.sort_index()[:N_ROWS], 0.0)


def wave(c, data):
    plan = next_wave(mean(c, data, "sick", auxiliary=[c.x, c.site]), 60)
    return rows("probability", plan.wave_prob.sort_index()[:N_ROWS], plan.expected_se)


def rows(what, estimate, se, keys=None):
    """``keys`` identify the rows in the cohort's plain terms. By default, their order does."""
    table = {"estimate": np.asarray(estimate), "se": np.asarray(se), "what": what}
    return pd.DataFrame(table, keys).sort_index()


def summary(c, fit, factor=None):
    """``factor`` is the column whose labels the arms, groups or terms carry."""
    assert all([str(fit), fit.methods_text(), len(fit.baseline())])
    table = fit.summary()
    what = table.get("estimand", table.get("term", pd.Series("mean", table.index)))
    labels = table.get("arm", table.get("group", what.str.extract(r"\)\[T\.(.*)\]$")[0]))
    if "group" in table:
        labels = labels.mask(table.groupby("method").cumcount() == 0)  # the overall mean
    terms = pd.factorize(what.str.replace(r"\)\[T\..*\]$", "", regex=True))[0]
    keys = zip(table["method"], terms, [c.level(factor, k) for k in labels], strict=True)
    return rows(what.to_numpy(), table["estimate"], table["se"], list(map(str, keys)))


def subgroups(c, data):
    table = effect(c, data, "y", methods="eem").subgroups(c.site).table
    return rows("ate", table["estimate"], table["se"], [c.level("site", k) for k in table.index])


def curves(c, data):
    table = risk(c, data).curves(times=[150 * c.day])
    return rows("risk", table["risk"], table["se"])


def accuracy(c, data):
    table = effect(c, data, "sick", methods="ipw").accuracy()
    return rows("share", table["estimate"], table["ci_high"] - table["ci_low"])


def confounding(c, data):
    fit = effect(c, data, "y", methods="eem")
    table = fit.sensitivity("confounding", strengths=[0.1], benchmarks=[c.x, c.site]).table
    return rows("bound", table["high"] - table["low"], table["ci_high"] - table["ci_low"])


def listed(c, fit, factor=None):
    """The same as `summary`, for results with several estimands in each group."""
    assert all([str(fit), fit.methods_text(), len(fit.baseline())])
    table = fit.summary()
    what = table.get("estimand", pd.Series("mean", table.index))
    labels = table["group"].mask(table.groupby([table["method"], what]).cumcount() == 0)  # overall
    keys = zip(table["method"], what, [c.level(factor, k) for k in labels], strict=True)
    return rows(what.to_numpy(), table["estimate"], table["se"], list(map(str, keys)))


def classifier(c, data):
    return listed(
        c, twophase.accuracy(data, c.sick, proxy=c.sick_star, by=c.site, **c.options()), "site"
    )


def scores(c, data):
    effect = twophase.accuracy(data, c.sick, proxy=[c.x, c.sick_star], **c.options()).effect
    both = [effect("auc", proxy=c.x), effect("auc", proxy=c.x, versus=c.sick_star)]
    return rows("auc", [each.estimate for each in both], [each.se for each in both])


def shares(c, data):
    fit = twophase.mean(data, c.grade, proxy=c.grade_star, methods="eem", **c.options())
    effects = [fit.effect(category=c.label("grade", k)) for k in range(3)]
    return rows("share", [each.estimate for each in effects], [each.se for each in effects])


def median(c, data):
    return listed(c, twophase.quantile(data, c.y, proxy=c.y_star, **c.options()))


def difference(c, data):
    fit = mean(c, data, "y", by=c.grade, methods="eem")
    effect = fit.effect(group=c.label("grade", 0), versus=c.label("grade", 2))
    return rows("difference", [effect.estimate], [effect.se])


def eligible(c, data):
    found = {"eligible": c.a, "eligible_proxy": c.a_star, "methods": ["eem", "tmle", "naive"]}
    roles = {"outcome": c.y, "outcome_proxy": c.y_star, "treatment": c.smoker, "covariates": c.x}
    return summary(c, twophase.estimate(data, **roles, **found | c.options()))


def overlap(c, data):
    options = {"reference": c.label("arm", 0), "methods": ["ensemble", "raking"]}
    return summary(c, effect(c, data, "y", "arm", **options, population="overlap"), "arm")


def hazard_ratio(c, data):
    found = risk(c, data).effect("hazard_ratio")
    return rows("statistic", [np.log(found.estimate)], [found.se])


def events(c, data):
    table = risk(c, data).events()
    return rows("statistic", table["events"], table["events_high"] - table["events_low"])


def one_risk(c, data):
    fit = mean(c, data, "status", time=c.days, horizon=300 * c.day, event=1, methods="eem")
    return rows("risk", [fit.effect().estimate], [fit.effect().se])


# By name: the outcome, and a function from a cohort and its frame to a table of numbers.
ANALYSES = {
    "effect": ("y", lambda c, d: summary(c, effect(c, d, "y"))),
    "effect on a risk": ("sick", lambda c, d: summary(c, effect(c, d, "sick", methods="tmle"))),
    "arms": ("y", lambda c, d: summary(c, arms(c, d), "arm")),
    "hidden covariate": ("y", lambda c, d: summary(c, hidden_covariate(c, d))),
    "time to event": ("status", lambda c, d: summary(c, risk(c, d))),
    "overlap": ("y", overlap),
    "hazard ratio": ("status", hazard_ratio),
    "events": ("status", events),
    "one group's risk": ("status", one_risk),
    "curves": ("status", curves),
    "subgroups": ("y", subgroups),
    "accuracy": ("sick", accuracy),
    "confounding": ("y", confounding),
    "mean": ("y", lambda c, d: summary(c, mean(c, d, "y", by=c.site, auxiliary=[c.x]), "site")),
    "prevalence": ("sick", lambda c, d: summary(c, mean(c, d, "sick", by=c.ward), "ward")),
    "linear": ("y", lambda c, d: summary(c, linear(c, d), "site")),
    "logistic": ("sick", lambda c, d: summary(c, logistic(c, d), "grade")),
    "cox": ("status", lambda c, d: summary(c, cox(c, d))),
    "one step": ("sick", lambda c, d: summary(c, one_step(c, d), "grade")),
    "proportional hazards": ("status", hazards),
    "classifier": ("sick", classifier),
    "scores": ("sick", scores),
    "shares": ("sick", shares),
    "median": ("y", median),
    "difference between the charts' groups": ("y", difference),
    "eligible": ("y", eligible),
    "first wave": ("sick", pilot),
    "next wave": ("sick", wave),
}
