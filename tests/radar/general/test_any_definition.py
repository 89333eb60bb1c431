"""Any definition that passes validation is either refused clearly or gives finite answers."""

import json

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from jodest.core import InvalidInputError, LimitError
from jodest.radar.spec import RadarSpec
from tests.radar.general.scenes import detect
from tests.radar.scenes import box, build, disc, lfm, tone

WAVEFORMS = [
    lfm(0.1, 0.4, 12),
    tone(0.2, 1),
    {"kind": "samples", "iq": [[1, 0], [-1, 0], [1, 0]]},
    {"kind": "fmcw", "start_hz": 2.0, "slope_hz_s": 0.01},
    {"kind": "stepped", "start_hz": 3.0, "step_hz": -0.01},
]


@st.composite
def definitions(draw):
    def one_of(*values):
        return draw(st.sampled_from(values))

    dimensions, waveform, size = one_of(1, 2, 3), one_of(*WAVEFORMS), one_of(1e-6, 1.0, 8.0)
    places = st.lists(st.sampled_from([0.0, -3.0, 5.0]), min_size=dimensions, max_size=dimensions)
    elements = st.none() | st.lists(places.map(lambda place: [x / 20 for x in place]), min_size=1, max_size=3)
    pulses, speed = one_of(None, 1, 2, 5), one_of(None, 1e-12, 1e-3)
    return {
        "kind": "mimo_radar",
        "transmitters": [{"position_m": draw(places), "waveform": waveform} for _ in range(one_of(1, 2))],
        "receivers": [
            {
                "position_m": draw(places),
                "elements_m": draw(elements),
                "position_std_m": one_of(None, None, 2.0),
            }
            for _ in range(one_of(1, 2))
        ],
        "paths": one_of(None, [[0, 0]], [[0, 0], [0, 0]]),
        "sample_rate_hz": 1.0,
        "propagation_speed_m_s": 1.0,
        "frame_samples": one_of(2, 17, 40),
        "carrier_hz": 2.0 if waveform in WAVEFORMS[:3] else None,
        "pulses": pulses and {"count": pulses, "interval_s": 50.0},
        "max_speed_m_s": speed,
        "cancel_stationary": bool(speed and (pulses or 0) > 1 and draw(st.booleans())),
        "cancel_direct_path": one_of(False, False, True),
        "region": one_of(box([-size] * dimensions, [size] * dimensions), disc([1.0] * dimensions, size)),
        "snr_db": one_of(-80, 5, [20, 80]),
        "noise_power": one_of(1e-20, "estimate"),
        "noise_model": one_of(None, None, "adaptive"),
        "target_size_m": one_of(None, None, 1.0),
        "path_loss_exponent": one_of(0.0, 2.0),
    } | one_of({}, {}, {"real_samples": True, "carrier_hz": None})


@pytest.mark.acceptance
@given(definitions())
@settings(max_examples=30)
def test_any_definition_gives_finite_answers_or_a_clear_refusal(definition):
    try:
        json.dumps(RadarSpec.model_validate(definition).preview(), allow_nan=False)
        model = build(definition)
    except (ValidationError, InvalidInputError, LimitError):
        assume(False)
    rng = np.random.default_rng(0)
    for present in False, True:
        finding = detect(model, model.simulate(rng, 1, present).data[0], with_posterior=True)
        numbers = [finding.log_likelihood_ratio, finding.max_log_likelihood_ratio, finding.posterior_cost]
        json.dumps([numbers, finding.estimate, finding.posterior], allow_nan=False)
        assert finding.posterior_cost >= 0
    assert (model.tail_trials(rng, 2, 1e-3).log_weight < np.inf).all()
