"""Long horizons of the walk, and estimation from made-up rating events beside transitionMatrix."""

import contextlib
import io
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import toricrisk as tr
from benchmarks.harness import Measurement, timed

GRADES = ["AAA", "AA", "A", "BBB", "BB", "B", "CCC", "D"]
EVENTS_EACH = 10


def made_up_codes(rng, obligors):
    """Ten ratings for each obligor, of which only the last may be a default."""
    codes = rng.integers(0, 7, (obligors, EVENTS_EACH))
    codes[rng.random(obligors) < 0.2, -1] = 7
    return codes.ravel()


def raw_events(count):
    """Events over twenty years, in no order, with text for names and ratings."""
    rng, obligors = np.random.default_rng(1), count // EVENTS_EACH
    days = rng.integers(1, 730, (obligors, EVENTS_EACH)).cumsum(axis=1).ravel()
    codes, numbers = made_up_codes(rng, obligors), np.arange(obligors).repeat(EVENTS_EACH)
    frame = pd.DataFrame({"ID": numbers, "Time": days / 365.25, "State": codes})
    frame["obligor"], frame["rating"] = "firm " + frame.ID.astype(str), np.array(GRADES)[codes]
    frame["date"] = np.datetime64("2000-01-01") + days
    return frame.sample(frac=1, random_state=1).reset_index(drop=True)


def both_fits(events):
    history = tr.RatingHistory(events.obligor, events.date, events.rating)
    return [history.fit(method).intervals() for method in ("cohort", "duration")]


def peer_cohorts(panel, bounds):
    import transitionMatrix
    from transitionMatrix.estimators.cohort_estimator import CohortEstimator

    states = transitionMatrix.StateSpace([(str(i), grade) for i, grade in enumerate(GRADES)])
    estimator = CohortEstimator(states=states, cohort_bounds=bounds, ci={"method": "goodman", "alpha": 0.05})
    with warnings.catch_warnings(action="ignore"):
        estimator.fit(panel)
    return estimator


def peer_from_raw(events):
    from transitionMatrix.utils.preprocessing import bin_timestamps

    with contextlib.redirect_stdout(io.StringIO()):
        panel, bounds = bin_timestamps(
            events.sort_values(["ID", "Time"])[["ID", "Time", "State"]], cohorts=18
        )
    return peer_cohorts(panel, bounds)


def walk_measurements():
    for name, job in {
        "PD of every grade": lambda walk: walk.default_probability(range(1001), 10**6),
        "PD of one grade": lambda walk: walk.default_probability(500, 10**6),
        "law of the grade": lambda walk: walk.grade_law(500, 10**6).pmf(range(1001)),
    }.items():
        for top_absorbs in (True, False):
            seconds, _ = timed(lambda: job(tr.RatingWalk("0.3", "0.2995", 1000, top_absorbs=top_absorbs)), 1)  # noqa: B023
            top = "absorbing" if top_absorbs else "falling"
            yield Measurement(
                f"A million periods on 1,000 grades, {top} top: {name}", seconds, "s", at_most=10
            )
    walk = tr.RatingWalk("0.3", "0.2995", 1000)
    proved = float(walk.default_probability(500, 10**6, precision=20))
    error = abs(walk.grade_law(500, 10**6).pmf(0) / proved - 1)
    yield Measurement(
        "Relative error of float64 there, against the closed form in balls", error, "", at_most=1e-9
    )


def peer_measurements():
    count = 10**6
    numbers, times = np.divmod(np.arange(count), EVENTS_EACH)
    panel = pd.DataFrame(
        {"ID": numbers, "Time": times, "State": made_up_codes(np.random.default_rng(2), count // EVENTS_EACH)}
    )

    def ours():
        fit = tr.RatingHistory(panel.ID, panel.Time, panel.State, default=7).fit()
        return fit.counts, fit.intervals()

    our_time, (counts, _) = timed(ours)
    peer_time, peer = timed(partial(peer_cohorts, panel, list(range(EVENTS_EACH))), 1)
    differing = int(np.abs(sum(peer.count_set) - counts.to_numpy()).sum())
    detail = f"{our_time:.3f} s beside {peer_time:.1f} s; counts differ by {differing} (the peer repeats its last move)"
    yield Measurement(
        "Cohorts from a million yearly ratings, already binned",
        peer_time / our_time,
        "times faster",
        detail,
        at_least=20,
    )
    events = raw_events(30_000)
    our_time, peer_time = timed(partial(both_fits, events))[0], timed(partial(peer_from_raw, events), 1)[0]
    detail = f"{our_time:.3f} s for both methods, beside {peer_time:.1f} s for its binning and cohorts"
    yield Measurement(
        "Estimates from 30,000 raw events", peer_time / our_time, "times faster", detail, at_least=20
    )


def measurements():
    yield from walk_measurements()
    readings = {}
    for count in (10**5, 10**6):
        events = raw_events(count)
        readings[count] = (
            timed(partial(both_fits, events))[0],
            timed(partial(events.sort_values, ["obligor", "date"]))[0],
        )
    (small, small_sort), (large, large_sort) = readings.values()
    yield Measurement("Both estimates from a million raw events", large, "s")
    detail = f"ours {small:.3f} s to {large:.3f} s; pandas' sort {small_sort:.3f} s to {large_sort:.3f} s"
    yield Measurement(
        "Growth from 100,000 to a million events, over the sort's",
        large / small / (large_sort / small_sort),
        "times",
        detail,
        at_most=1,
    )
    with tempfile.TemporaryDirectory() as folder:
        events[["obligor", "date", "rating"]].to_csv(path := Path(folder) / "events.csv", index=False)
        yield Measurement(
            "Reading them from a CSV file", timed(partial(tr.read_rating_events, path), 1)[0], "s"
        )
    try:
        import transitionMatrix  # noqa: F401
    except ImportError:
        print("transitionMatrix is not installed, so the comparison with it is left out.")
        return
    yield from peer_measurements()
