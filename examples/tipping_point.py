"""From a trial's table with gaps to pooled coefficients, and the shift that would undo the result.

It needs pandas and statsmodels.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import statsmodels.formula.api as smf
from scipy.special import expit

import vbmix
from vbmix.estimators import MixtureImputer

# A simulated trial of a drug that lowers blood pressure by 6 mmHg.
rng, n = np.random.default_rng(0), 400
treated, baseline, crp = rng.random(n) < 0.5, rng.normal(150, 12, n), rng.lognormal(1, 0.7, n)
outcome = 40 + 0.7 * baseline + 2 * np.log(crp) - 6 * treated + rng.normal(0, 8, n)
trial = pd.DataFrame(
    {
        "arm": np.where(treated, "drug", "control"),
        "smoker": rng.choice(["current", "former", "never"], n, p=[0.2, 0.3, 0.5]),
        "crp": crp.round(2),
        "baseline": baseline.round(),
        "outcome": outcome.round(1),
    }
)
for column in "smoker", "crp":
    trial.loc[rng.random(n) < 0.15, column] = None
trial.loc[rng.random(n) < expit((baseline - 162) / 10), "outcome"] = None  # the sicker drop out


def analyse(tables: list[pd.DataFrame]) -> Any:
    formula = "outcome ~ arm + baseline + np.log(crp) + smoker"
    return vbmix.pool([smf.ols(formula, table).fit() for table in tables])


imputer = MixtureImputer(random_state=0).fit(trial)
tables = imputer.impute_multiple(trial, 20, as_frame=True)
pooled = analyse(tables)
print(pooled)
print(f"smoking, both levels together: p = {pooled.test('smoker').p_value:.2f}")

# What if those who left the drug's arm did worse than the like of them who stayed?
effects = {}
for shift in range(0, 21, 2):
    shifted = imputer.impute_multiple(trial, 20, shift={"outcome": shift}, as_frame=True)
    pairs: list[tuple[pd.DataFrame, pd.DataFrame]] = list(zip(shifted, tables, strict=True))
    by_arm = [pd.concat([moved[treated], kept[~treated]]) for moved, kept in pairs]
    effects[shift] = analyse(by_arm).to_frame().set_index("term").loc["arm[T.drug]"]
effect = pd.DataFrame(effects).T
tipping_point = np.interp(0, effect["upper"], effect.index)
print(f"The interval reaches 0 at a shift of {tipping_point:.1f} mmHg.")

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
vbmix.plots.imputations(imputer.result_, trial, tables, ax=left)
right.fill_between(effect.index, effect["lower"], effect["upper"], alpha=0.25)
right.plot(effect["estimate"])
right.axhline(0, color="grey")
right.axvline(tipping_point, color="grey", linestyle=":")
right.set(xlabel="shift of the drug arm's drawn outcomes (mmHg)", ylabel="effect, 95% interval")
figure.savefig("tipping_point.png")
