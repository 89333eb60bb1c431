"""What a definition means, and which are refused."""

import json

import numpy as np
import pymap3d
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydantic import ValidationError

from jodest.core import InvalidInputError, LimitError, Observation
from jodest.radar.spec import RadarSpec
from tests.radar.scenes import CHIRPS, PAPER, WIDEBAND, box, build, disc, lfm, sending, sites, tone


@pytest.mark.parametrize(("name", "ours"), [("paper-2x2", PAPER), ("wideband-3x4", WIDEBAND)])
def test_scenes_are_the_reference_ones(shared, name, ours):
    reference = json.loads((shared / f"scenes/{name}.json").read_text())["model"]
    assert RadarSpec.model_validate(reference) == RadarSpec.model_validate(ours)


@pytest.mark.parametrize("exponent", [0, 1.5])
def test_snr_is_per_sample_and_averaged_over_the_region(exponent):
    model = build(CHIRPS, snr_db=3.0, noise_power=4.0, path_loss_exponent=exponent)
    power = (np.abs(model.simulate(np.random.default_rng(0), 4000, True).data) ** 2).mean(axis=(1, 2))
    # A pulse of 20.5 samples covers 21 of them half of the time, and has unit energy then.
    expected = 4 * (1 + 10**0.3 * (1 + 20.5 / 21) / 2)
    assert power.mean() == pytest.approx(expected, abs=3.5 * power.std() / np.sqrt(len(power)))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"snr": 3}, "Extra inputs"),
        ({"noise_power": [1.0, 2.0]}, "one number for each of the 3 receivers"),
        ({"snr_db": [5.0, -5.0]}, r"\[low, high\]"),
        ({"region": box([0, 0], [1, 0])}, "max_m must exceed min_m"),
        ({"region": box([0, 0, 0], [1, 1, 1])}, "give each site a third"),
        ({"receivers": sites((0, 0, 1))}, "every site the same way"),
        ({"receivers": [{"latitude_deg": 50.0}]}, "all of latitude_deg"),
        (sending(CHIRPS, tone(9e9, 20), tone(0.1, 20)), "at baseband"),
        (sending(CHIRPS, tone(0.1, 0.01), tone(0.1, 20)), "lasts 0.01 samples"),
        (sending(CHIRPS, {"kind": "samples", "iq": [[0, 0]]}, tone(0.1, 20)), "all zero"),
        (sending(CHIRPS, {"kind": "samples", "iq": [1, -1]}, tone(0.1, 20)), r"expected \[re, im\] pairs"),
    ],
)
def test_malformed_definitions(changes, cause):
    with pytest.raises(ValidationError, match=cause):
        build(CHIRPS | changes)


@pytest.mark.parametrize(
    ("changes", "error", "cause"),
    [
        ({"region": box([-5e6, -5e6], [5e6, 5e6])}, LimitError, "Reduce the region"),
        ({"grid_step_m": 0.5}, LimitError, "Raise it"),
        ({"region": box([1, 1], [9, 9]), "grid_step_m": 10.0}, InvalidInputError, "No multiple"),
        ({"frame_start_s": 1.0}, InvalidInputError, "No echo from the region falls in the frame"),
    ],
)
def test_definitions_that_cannot_be_built(changes, error, cause):
    with pytest.raises(error, match=cause):
        build(WIDEBAND | changes)


def test_a_region_in_kilometres_by_mistake_is_pointed_out():
    assert [caveat.code for caveat in build(WIDEBAND, region=box([-1, -1], [1, 1])).caveats()] == [
        "region_unresolved"
    ]


def test_geodetic_sites_give_geodetic_fixes():
    origin = {"latitude_deg": -41.3, "longitude_deg": 179.99, "height_m": 120.0}

    def on_earth(east, north):
        return dict(
            zip(origin, map(float, pymap3d.enu2geodetic(east, north, 0, *origin.values())), strict=True)
        )

    geodetic = WIDEBAND | {"origin": origin}
    for name in ("transmitters", "receivers"):
        geodetic[name] = [
            site | on_earth(*site["position_m"]) | {"position_m": None} for site in WIDEBAND[name]
        ]
    frame = Observation(build(WIDEBAND).simulate(np.random.default_rng(1), 1, True).data[0])
    local, fix = (build(definition).examine(frame).estimate for definition in (WIDEBAND, geodetic))
    assert fix["position_m"] == pytest.approx(local["position_m"], abs=1e-3)
    assert {key: fix[key] for key in origin} == pytest.approx(on_earth(*fix["position_m"]), abs=1e-7)
    assert "latitude_deg" not in local


coordinate = st.floats(-40, 40)
position = st.tuples(coordinate, coordinate)
frequency, duration = st.floats(-0.25, 0.25), st.floats(1, 40)


@settings(max_examples=25)
@given(
    transmitters=st.lists(position, min_size=1, max_size=3),
    receivers=st.lists(position, min_size=1, max_size=3),
    waveform=st.builds(tone, frequency, duration)
    | st.builds(lfm, st.just(-0.25), st.just(0.25), st.just(24)),
    region=st.builds(disc, position, st.floats(1e-3, 30)),
    others=st.fixed_dictionaries(
        {"snr_db": st.floats(-40, 40), "frame_samples": st.integers(2, 150)},
        optional={
            "noise_power": st.just("estimate"),
            "cancel_direct_path": st.just(True),
            "path_loss_exponent": st.floats(0, 4),
        },
    ),
)
def test_any_scene_is_refused_or_gives_a_sound_fix(transmitters, receivers, waveform, region, others):
    antennas = {"transmitters": sites(*transmitters, waveform=[waveform] * 3), "receivers": sites(*receivers)}
    try:
        model = build(CHIRPS | antennas | others, region=region)
    except InvalidInputError:
        return
    for present in (True, False):
        finding = model.examine(Observation(model.simulate(np.random.default_rng(0), 1, present).data[0]))
        radius = region["radius_m"]
        assert finding.log_likelihood_ratio <= finding.max_log_likelihood_ratio + 0.15
        assert (
            np.linalg.norm(np.subtract(finding.estimate["position_m"], region["center_m"])) <= 1.05 * radius
        )
        assert 0 < finding.posterior_cost <= 1.1 * radius**2
        assert np.linalg.eigvalsh(finding.estimate["covariance_m2"]).min() > 0
