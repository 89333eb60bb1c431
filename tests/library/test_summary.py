"""The verdict's words, on replies written out by hand."""

import pytest

from jodest.summary import summarize

TARGET = {"decision": "H1r", "estimate": {"position_m": [412.34, -81.06]}, "posterior_cost": 16}
CHANGE = {
    "first_changed_index": 28,
    "first_changed_timestamp": 1899,
    "credible_interval": [25, 32],
    "change": "level",
}


def words(reply, kind="mimo_radar", cost="squared", limit=100, rule="two_step"):
    request = {"rule": rule, "alpha": 0.001}
    description = {"kind": kind, "cost": {"kind": cost, "tolerance": 5}, "calibration": {"request": request}}
    return summarize(reply | {"thresholds": {"lambda": limit}}, description).split("\n")


def test_a_target_is_held_to_its_limit_in_metres():
    assert words(TARGET) == [
        "A target at (412.3, -81.1) m.",
        "The RMS error is 4 m. That is within the limit of 10 m, so the position counts as reliable (H1r).",
    ]
    assert words(TARGET | {"decision": "H1u", "posterior_cost": 170**2}) == [
        "A target, perhaps at (410, -80) m.",
        "The RMS error is 170 m. That is over the limit of 10 m, so do not trust the position (H1u).",
    ]


@pytest.mark.parametrize("reply", [TARGET, TARGET | {"detections": [TARGET] * 2}])
@pytest.mark.parametrize("rule", ["two_step", "glrt"])
def test_nothing_is_called_reliable_without_a_limit(reply, rule):
    text = " ".join(words(reply, limit=None, rule=rule))
    assert "no limit" in text
    assert "reliable" not in text


def test_a_velocity_has_the_error_of_its_own_part_of_the_covariance():
    covariance = [
        [variance * (row == column) for column in range(4)] for row, variance in enumerate([8, 8, 0.09, 0.16])
    ]
    estimate = TARGET["estimate"] | {"velocity_m_s": [30.123, -2.0], "state_covariance": covariance}
    assert words(TARGET | {"estimate": estimate})[0].endswith("moving at (30.12, -2.00) ± 0.5 m/s.")


def test_a_change_leads_with_its_interval():
    def headline(**more):
        return words(
            {"decision": "H1r", "estimate": CHANGE | more, "posterior_cost": 0.3},
            "changepoint",
            "zero_one",
            0.5,
        )[0]

    assert (
        headline()
        == "A change in level between index 25 and 32 (95% interval), most likely at 1899 (index 28)."
    )
    assert headline(credible_timestamps=[1896, 1903]).startswith("A change in level between 1896 and 1903 ")
    assert (
        headline(credible_interval=[28, 28], first_changed_timestamp="a\nb")
        == "A change in level at a b (index 28)."
    )


def test_each_entry_of_a_list_has_its_own_decision():
    weak = TARGET | {"decision": "H1u", "posterior_cost": 400}
    headline, first, second, tally = words(TARGET | {"detections": [TARGET, weak]})
    assert (headline, first[-10:], second[-11:]) == ("2 targets found.", "4 m (H1r).", "20 m (H1u).")
    assert tally == "Do not trust 1 of these estimates (H1u): the limit is 10 m."
