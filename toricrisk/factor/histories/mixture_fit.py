"""The result of fitting PDs and correlations to a history of counts."""

import html
import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas
from scipy.special import ndtri

from toricrisk.arithmetic import Number, exact
from toricrisk.distribution.law import exact_level
from toricrisk.errors import InputError, listed, shown, warn
from toricrisk.factor.histories.estimators import Estimator, asset_correlation_for
from toricrisk.factor.histories.likelihood import FAMILIES, Logit
from toricrisk.factor.limits.logistic import LogitNormal
from toricrisk.factor.merton import Merton
from toricrisk.mixture.custom import BernoulliMixture
from toricrisk.tracing import Traced


class MixtureFit(Traced):
    """What `DefaultHistory.fit` gives. A correlation of NaN means that the counts say nothing of it.

    Attributes
    ----------
    method, mixing : str
    pd : pandas.Series
        The mean PD of each rating.
    log_likelihood : float
        Of all the counts, with the binomial coefficients; NaN for the method of moments.
    """

    def __init__(self, parts: list[tuple[list[Hashable], Estimator]], method: str, mixing: str) -> None:
        self._parts, self.method, self.mixing = parts, method, mixing
        self._ratings = pandas.Index(
            [r for ratings, _ in parts for r in ratings], name="rating", tupleize_cols=False
        )
        self.pd = pandas.Series(np.concatenate([part.pds for _, part in parts]), self._ratings, name="pd")
        self._own = self._each(lambda part: part.correlation)
        self.log_likelihood = float(sum(part.log_likelihood for _, part in parts))
        self._frames: dict[float, pandas.DataFrame] = {}
        if self._own.isna().any():
            warn(
                f"The counts of {listed(self._ratings[self._own.isna()])} say nothing of a correlation, so it "
                "is NaN: that needs some defaults, some survivors, and a year with two obligors."
            )

    def _each(self, figure: Any) -> pandas.Series:
        return pandas.Series([figure(part) for ratings, part in self._parts for _ in ratings], self._ratings)

    def __repr__(self) -> str:
        return f"<MixtureFit: {self.mixing} by {self.method}, for {listed(self._ratings)}>"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(repr(self))}</p>{self.to_frame().to_html()}"

    def model(self, rating: Hashable = None) -> Any:
        """Return a rating's fitted model: a `Merton`, or for the other mixings a `BernoulliMixture`."""
        if rating is None and len(self._ratings) == 1:
            rating = self._ratings[0]
        if rating not in self._ratings:
            raise InputError(f"rating is {shown(rating)}; choose one of {listed(self._ratings)}.")
        row = self._ratings.get_loc(rating)
        pd, own = self.pd.iloc[row], self._own.iloc[row]
        if pd in (0, 1):
            own = 0  # it makes no difference
        elif math.isnan(own):
            raise InputError(
                f"The counts of {shown(rating)} say nothing of its correlation. Choose one yourself."
            )
        if self.mixing == "probit":
            return Merton(pd, own)
        if self.mixing == "beta" or own in (0, 1):
            return BernoulliMixture.beta(pd, own)
        return _logit_normal(pd, own)

    @property
    def asset_correlation(self) -> pandas.Series:
        """The factor's share of the variance of assets; for the beta mixing, that of a Merton model to match."""
        values = self._own if self.mixing != "beta" else map(asset_correlation_for, self.pd, self._own)
        return pandas.Series(list(values), self._ratings, name="asset_correlation")

    @property
    def default_correlation(self) -> pandas.Series:
        """The correlation of two default indicators of each rating."""
        values = [
            math.nan
            if pd in (0, 1)
            else own
            if own in (0, 1) or math.isnan(own)
            else self.model(rating).default_correlation()
            for rating, pd, own in zip(self._ratings, self.pd, self._own, strict=True)
        ]
        return pandas.Series(values, self._ratings, name="default_correlation")

    def to_frame(self, level: Number = "0.95") -> pandas.DataFrame:
        """Return the estimates by rating, with intervals for the PD and for the mixing's own correlation."""
        share, own = float(exact_level(level)), FAMILIES[self.mixing].correlation
        if share not in self._frames:
            intervals = [part.intervals(share) for _, part in self._parts]
            rows = [(*pd, *correlation) for pds, correlation in intervals for pd in pds]
            ends = pandas.DataFrame(rows, self._ratings, ["pd_low", "pd_high", f"{own}_low", f"{own}_high"])
            table = pandas.concat([self.pd, self.asset_correlation, self.default_correlation, ends], axis=1)
            table = table[
                sorted(table, key=lambda name: (not name.startswith("pd"), name.replace("_low", "_a")))
            ]
            if self.method == "moments":
                table["joint_pd"] = self._each(lambda part: part.joint_pd)
            else:
                table["log_likelihood"] = self._each(lambda part: part.log_likelihood)
            self._frames[share] = table.assign(on_boundary=self._own.isin([0, 1]) | self.pd.isin([0, 1]))
        return self._frames[share].copy()


def _logit_normal(pd: float, correlation: float) -> BernoulliMixture:
    v, one = correlation / (1 - correlation), np.ones((1, 1))
    location = Logit(one, one).locations(np.array([ndtri(pd)]), v)[0][0]
    return BernoulliMixture(
        LogitNormal(exact(location, "location"), exact(math.sqrt(v * Logit.noise_variance), "alpha"))
    )
