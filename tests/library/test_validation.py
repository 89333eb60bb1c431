"""A bad document's error names each bad field once, and suggests what was meant."""

import copy

import pytest

from jodest.calibration import CalibrationRequest
from jodest.core import InvalidInputError
from jodest.definition import parse_definition
from jodest.radar.builtin import paper_scene
from jodest.validation import validated


def refusal(edit):
    document = copy.deepcopy(paper_scene(1))
    edit(document["model"])
    with pytest.raises(InvalidInputError) as raised:
        parse_definition(document)
    return str(raised.value)


@pytest.mark.parametrize(
    ("place", "wrong", "meant"),
    [
        (lambda model: model, "snr", "snr_db"),
        (lambda model: model, "Noise_Modle", "noise_model"),
        (lambda model: model["receivers"][0], "delay", "delay_s"),
        (lambda model: model["region"], "centre_m", "center_m"),
        (lambda model: model["transmitters"][0]["waveform"], "frequncy_hz", "frequency_hz"),
    ],
)
def test_an_unknown_name_gets_the_nearest_valid_one(place, wrong, meant):
    message = refusal(lambda model: place(model).update({wrong: 1}))
    assert message.endswith(f"{wrong}`: Unknown name. The nearest valid one is `{meant}`.")


def test_a_name_of_another_waveform_is_never_suggested():
    message = refusal(lambda model: model["transmitters"][0]["waveform"].update(bandwidth=1))
    assert "bandwidth_hz" not in message


def test_a_name_like_no_other_gets_no_suggestion():
    with pytest.raises(InvalidInputError, match=r"^`zzz`: Unknown name. Check its spelling.$"):
        validated(CalibrationRequest, {"alpha": 0.1, "zzz": 1})


def test_one_bad_member_is_one_error():
    message = refusal(lambda model: model["transmitters"][0]["waveform"].update(duration_s=-1))
    assert message.count("`: ") == 1
    assert "duration_s" in message


def test_an_empty_list_is_still_refused_in_plain_words():
    assert refusal(lambda model: model.update(receivers=[])).endswith(
        "`model.receivers`: The list should have at least 1 item."
    )
