"""What `toricrisk risk` finds, as a report and as JSON."""

from collections.abc import Sequence
from fractions import Fraction
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from toricrisk.arithmetic import FLOAT64, Precision, choice
from toricrisk.arithmetic.vectors import readable
from toricrisk.cli import render
from toricrisk.comparison.results import MODELS
from toricrisk.distribution import Distribution, Estimate, Law
from toricrisk.errors import InputError, LimitError, warn
from toricrisk.figures import grouped
from toricrisk.joint.groups import Groups
from toricrisk.joint.model import BookModel
from toricrisk.plotting import axes
from toricrisk.reports import book
from toricrisk.reports.report import RiskReport, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_SAMPLES = 100_000
_LABELS = {"dof": "Degrees of freedom", "between": "Correlation between sectors"}
_CONVENTIONS = (
    "A contribution is an obligor's mean loss over the worst outcomes, so the contributions add up to the expected "
    "shortfall. Under stress they are those of the stressed model, while PDs and expected losses are the book's own.",
    *book.CONVENTIONS,
)


class Assessment:
    """The figures of a model and of its stressed form, and the contributions of the last at the highest level."""

    def __init__(
        self,
        key: str,
        base: BookModel,
        stressed: BookModel | None,
        levels: Sequence[str],
        by: str | None,
        precision: Precision,
        samples: int | None,
        seed: int,
    ) -> None:
        self._key, self._book, self._levels, self._precision, self._seed = (
            key,
            base.portfolio,
            levels,
            precision,
            seed,
        )
        self._models = {"Loss": base} | ({} if stressed is None else {"Stressed": stressed})
        self._level = max(levels, key=Fraction)
        if samples is not None and precision != "float64":
            raise InputError("A simulation gives no digits. Leave out --samples or --digits.")
        groups = (
            ["sector"] * bool(self._book.sectors)
            if by is None
            else [choice(by, "--by", ["sector", "rating"])]
        )
        self._groups = [Groups(self._book, name) for name in (*groups, "obligor")]
        try:
            self._assess(samples)
        except LimitError as error:
            if samples is not None or precision != "float64":
                raise
            warn(f"The book is simulated, since it could not be summed: {str(error).split('. ')[0]}.")
            self._assess(_USUAL_SAMPLES)

    def _assess(self, samples: int | None) -> None:
        self._samples, self._laws = samples, dict[str, Law]()
        how: dict[str, Any] = (
            {"precision": self._precision} if samples is None else {"samples": samples, "rng": self._seed}
        )
        for name, model in self._models.items():
            self._laws[name] = (
                model.losses(**how) if samples is None else model.simulate_losses(level=self._level, **how)
            )
        self._figures = {name: book.risk_figures(law, self._levels, name) for name, law in self._laws.items()}
        if samples is not None:  # the book's own expected loss needs no samples
            mean = float(self._book.loss.floats @ self._book.require_pd().floats)
            self._figures["Loss"] = {**self._figures["Loss"], "mean": Estimate(mean, 0.0)}
        self._shares = {"obligor": model.contributions(level=self._level, **how)}
        for groups in self._groups[:-1]:
            if samples is None and self._precision == "float64":
                totals = groups.total(FLOAT64, self._shares["obligor"].to_numpy())
                self._shares[groups.by] = pd.Series(totals, groups.index)
            else:  # errors and proved digits do not add up as values do
                self._shares[groups.by] = model.contributions(level=self._level, by=groups.by, **how)

    @property
    def _method(self) -> str:
        return "computed" if self._samples is None else f"{self._samples:,} samples"

    @property
    def _unit(self) -> str | None:
        return str(readable(cast(Distribution, self._laws["Loss"]).unit)) if self._samples is None else None

    def _draw(self, ax: "Axes") -> None:
        ax = axes(ax)
        for name, law in self._laws.items():
            law.plot(ax, None if len(self._laws) == 1 else name.replace("Loss", "Base"), level=self._level)

    def report(self, title: str, given: dict[str, Any], stress: str, warnings: Sequence[str]) -> RiskReport:
        rows = [("Model", MODELS[self._key]), ("Obligors", f"{len(self._book):,}")]
        rows += [
            (
                _LABELS.get(name, name.replace("_", " ").capitalize()),
                ", ".join(x) if isinstance(x, list) else getattr(x, "name", x),
            )
            for name, x in given.items()
        ]
        if "Stressed" in self._models:
            rows.append(("Stress", stress))
        accuracy = "in float64" if self._precision == "float64" else f"to {self._precision} proved digits"
        how = f"{self._method}, seed {self._seed}" if self._unit is None else f"computed {accuracy}"
        rows += [("Law", how)] + [("Unit", grouped(self._unit or ""))] * (self._unit is not None)
        heading = f"{'Stressed shortfall' if 'Stressed' in self._models else 'Shortfall'}, {self._level}"
        groups = (book.group_section(self._book, x.by, self._shares[x.by], heading) for x in self._groups)
        return RiskReport(
            f"{title}: credit risk, {MODELS[self._key]} model",
            [book.risk_section(self._book, self._figures, self._levels), *groups],
            self._draw,
            warnings,
            [Section("Inputs", [], rows), *book.reading_sections([self._book.reading])],
            _CONVENTIONS,
        )

    def document(self) -> dict[str, Any]:
        def tree(name: str) -> dict[str, Any]:
            figures = self._figures[name]
            capitals = {f"capital {level}": book.capital(figures, level) for level in self._levels}
            return render.figures_json({**figures, **capitals}, self._samples is not None)

        def shares(part: str) -> dict[str, Any]:
            return {
                by: {str(name): render.number_text(getattr(x, part, x)) for name, x in parts.items()}
                for by, parts in self._shares.items()
            }

        errors = None if self._samples is None else shares("standard_error")
        return {
            "model": self._key,
            "obligors": len(self._book),
            "exposure": render.amount_text(sum(self._book.exposure, Fraction(0))),
            "method": self._method,
            "unit": self._unit,
            "precision": self._precision,
            **tree("Loss"),
            "stressed": tree("Stressed") if "Stressed" in self._models else None,
            "contributions": {"level": self._level, **shares("value"), "standard_errors": errors},
        }
