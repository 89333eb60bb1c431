"""The rows of the table: what the site is like, what its definition states, and what must be reached."""

from dataclasses import dataclass, field

from benchmarks.field_conditions.simulator import ALPHA, HARBOUR, stating


@dataclass(frozen=True)
class Case:
    """`limits` holds the least and the greatest value allowed for some of the measured figures."""

    name: str
    conditions: dict
    model: dict = field(default_factory=lambda: HARBOUR)
    limits: dict = field(default_factory=dict)
    counts_false_alarms: bool = False
    max_detections: int | None = None
    seed: int | None = None
    """Rows with one seed see the same frames. Left out, it comes from the name."""
    repeats: int = 1
    """How many times the usual number of frames with targets a figure near its limit needs."""


ADAPTIVE = stating(noise_model="adaptive")
CLOCKS = stating(receivers={"delay_std_s": 50e-9})
SURVEYED = stating(transmitters={"position_std_m": 3}, receivers={"position_std_m": 3}, snr_db=5)
SIZED = stating(target_size_m=5)
DIRECT = stating(receivers={"delay_std_s": 200e-9}, cancel_direct_path=True)
FOUR_PATHS = HARBOUR | {"receivers": HARBOUR["receivers"][:2]}
INTERFERENCE = {"dc_db": 10, "tone_db": 10, "impulse_share": 0.01}

_TRUE_COST = {"error_over_cost": (0.7, 1.3), "outside": (0, 0.01)}
_ALPHA_HOLDS = {"false_alarms": (0, 2 * ALPHA)}
_ADAPTED = {"error_over_cost": (0.7, 1.3), "detected": (0.97, 1)} | _ALPHA_HOLDS
_UNWARNED_ALARMS = {"unwarned_false_alarms": (0, 3 * ALPHA)}
_MISWIRED = {"wrong_unwarned": (0, 0.05)}


def _adapted(name, limits=_ADAPTED, **conditions):
    return Case(name, conditions, ADAPTIVE, limits, counts_false_alarms=True)


def _noisy(name, limits=_UNWARNED_ALARMS, repeats=1, **conditions):
    return Case(name, conditions, limits=limits, counts_false_alarms=True, repeats=repeats)


def _wrong(share):
    return {"wrong": (0, share)}


STATED = [
    Case("Clocks off by 50 ns", {"delay_std_s": 50e-9}, CLOCKS, _TRUE_COST, repeats=5),
    Case("Sites off by 3 m, at 5 dB", {"position_std_m": 3}, SURVEYED, _TRUE_COST),
    Case("A target 5 m in size, of 8 scatterers", {"target_size_m": 5}, SIZED, _TRUE_COST, repeats=10),
    Case("The same, of one scatterer", {"target_size_m": 5, "scatterers": 1}, SIZED, _TRUE_COST, repeats=10),
    Case(
        "Clocks off by 200 ns, a direct pulse 40 dB over the echo",
        {"delay_std_s": 200e-9, "direct_db": 40},
        DIRECT,
        {"error_m": (0, 6)} | _ALPHA_HOLDS,
        counts_false_alarms=True,
    ),
    _adapted("Adaptive: white noise"),
    Case("Adaptive: white noise, the target 11 dB weaker", {"gain_db": -11}, ADAPTIVE, seed=1),
    Case("The same frames under `white`", {"gain_db": -11}, seed=1),
    Case("Under `white`, the target 0.5 dB weaker still", {"gain_db": -11.5}, seed=1),
    _adapted("Adaptive: a filter that passes 90%", passband=0.9),
    _adapted("Adaptive: 70%, Butterworth", passband=0.7, filter_kind="butterworth"),
    _adapted("Adaptive: 50%", passband=0.5),
    _adapted("Adaptive: DC 10 dB over the noise", dc_db=10),
    _adapted("Adaptive: a tone 10 dB over the noise", tone_db=10),
    _adapted("Adaptive: 1% of impulses, 20 dB over the noise", impulse_share=0.01),
    _adapted("Adaptive: 70%, DC, the tone and the impulses", passband=0.7, **INTERFERENCE),
    _adapted(
        "Adaptive: the same, all through the filter", passband=0.7, filtered_interference=True, **INTERFERENCE
    ),
    _adapted("Adaptive: a jammer in a tenth of the band, 15 dB", jammer_db=15),
    Case(
        "Adaptive: 80%, and a direct pulse 40 dB over the echo",
        {"passband": 0.8, "direct_db": 40},
        ADAPTIVE | {"cancel_direct_path": True},
        _ADAPTED,
        counts_false_alarms=True,
    ),
    Case(
        "The same, with clocks off by 200 ns",
        {"passband": 0.8, "direct_db": 40, "delay_std_s": 200e-9},
        DIRECT | {"noise_model": "adaptive"},
        _ADAPTED,
        counts_false_alarms=True,
    ),
    _adapted("Adaptive: spiky sea clutter as strong as the noise", {}, sea_clutter_db=0),
]

UNSTATED = [
    _noisy("Nothing amiss", _TRUE_COST | _ALPHA_HOLDS | {"warned": (0, 0.01)}, repeats=50),
    Case("Clocks off by 50 ns", {"delay_std_s": 50e-9}, limits=_wrong(0.25), repeats=10),
    Case("Clocks off by 200 ns", {"delay_std_s": 200e-9}, limits=_wrong(0.08), repeats=5),
    Case(
        "Sites off by 3 m, the target 10 dB stronger",
        {"position_std_m": 3, "gain_db": 10},
        limits=_wrong(0.3),
        repeats=10,
    ),
    Case("A target at 250 m/s, at 10 GHz", {"speed_m_s": 250}, limits=_wrong(0.25)),
    Case("A target 5 to 100 m outside the region", {"outside_m": (5, 100)}, limits=_wrong(0.01)),
    Case("I and Q swapped at every receiver", {"swapped_iq": (0, 1, 2)}, limits=_MISWIRED),
    Case("I and Q swapped at one receiver", {"swapped_iq": (1,)}, limits=_MISWIRED),
    Case("Two cables swapped", {"swapped_cables": (0, 2)}, limits=_MISWIRED),
    Case(
        "7 samples dropped at one receiver, 3 dB weaker",
        {"dropped_samples": 7, "gain_db": -3},
        limits=_MISWIRED,
    ),
    _noisy("A filter that passes 90%", passband=0.9),
    _noisy("A filter that passes 80%", passband=0.8),
    _noisy("DC 10 dB over the noise", dc_db=10),
    _noisy("1% of impulses, 20 dB over the noise", impulse_share=0.01),
    _noisy("Spiky sea clutter 5 dB under the noise", {}, sea_clutter_db=-5),
    _noisy("Spiky sea clutter as strong as the noise", {}, sea_clutter_db=0),
    _noisy("Receivers' gains 20 dB apart", _TRUE_COST | _ALPHA_HOLDS, receiver_gains_db=(0, 20, -20)),
    Case("A target 5 m in size", {"target_size_m": 5}),
    Case("Multipath 6 dB down, 20 to 300 m late", {"multipath_db": -6}),
    Case("The sample rate 0.5% off", {"sample_rate_error": 0.005}),
    Case("The propagation speed 1% off", {"propagation_speed_error": 0.01}),
]


def _several(name, limits, model=HARBOUR, repeats=1, **conditions):
    return Case(name, conditions, model, limits, max_detections=8, repeats=repeats)


def _listed(found, ghosts):
    return {"found": (found, 1), "ghosts": (0, ghosts)}


SEVERAL = [
    _several("One target", _listed(0.99, 0.02), repeats=10, targets=1),
    _several("Two", _listed(0.97, 0.04), repeats=3, targets=2),
    _several("Three", _listed(0.96, 0.06), targets=3),
    _several("Five", _listed(0.94, 0.12), targets=5),
    _several("Three, one of them 30 dB stronger", _listed(0.96, 0.06), targets=3, first_gain_db=30),
    _several(
        "Three, with clocks stated to 50 ns", {"ghosts": (0, 0.06)}, CLOCKS, targets=3, delay_std_s=50e-9
    ),
    _several(
        "Three, adaptive, with 70%, DC, tone and impulses",
        {"ghosts": (0, 0.06)},
        ADAPTIVE,
        targets=3,
        passband=0.7,
        **INTERFERENCE,
    ),
    _several("Two, seen on four paths", {"ghosts": (0, 0.04)}, FOUR_PATHS, targets=2),
    _several("Three, seen on four paths", {"ghosts": (0, 0.06)}, FOUR_PATHS, targets=3),
    _several(
        "The same, with clocks stated to 50 ns",
        {"ghosts": (0, 0.06)},
        stating(FOUR_PATHS, receivers={"delay_std_s": 50e-9}),
        targets=3,
        delay_std_s=50e-9,
    ),
    Case(
        "Two, without `max_detections`",
        {"targets": 2},
        limits={"ghosts": (0, 0.01), "told_of_more": (0.9, 1)},
    ),
]

MOST_TIME = 2.0
TIMED = [
    Case("Clocks stated to 50 ns", {"delay_std_s": 50e-9}, CLOCKS),
    Case("Sites stated to 3 m", {"position_std_m": 3}, SURVEYED | {"snr_db": HARBOUR["snr_db"]}),
    Case("Clocks stated to 200 ns, with direct pulses", {"delay_std_s": 200e-9, "direct_db": 40}, DIRECT),
    Case("Adaptive: white noise", {}, ADAPTIVE),
    Case("Adaptive: DC, the tone and the impulses", INTERFERENCE, ADAPTIVE),
    Case("Adaptive: those and a filter that passes 70%", INTERFERENCE | {"passband": 0.7}, ADAPTIVE),
]
