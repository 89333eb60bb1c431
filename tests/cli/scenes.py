def sweeping_radar(coordinates):
    """A small 77 GHz FMCW radar that measures velocity: on a line, or in a plane with three receivers."""
    origin, sweep = [0] * coordinates, {"kind": "fmcw", "start_hz": 77e9, "slope_hz_s": 1e13}
    region = {"min_m": [2], "max_m": [12]} if coordinates == 1 else {"min_m": [-3, 4], "max_m": [3, 10]}
    model = {
        "kind": "mimo_radar",
        "transmitters": [{"position_m": origin, "waveform": sweep}],
        "receivers": [{"position_m": site} for site in [origin, [-8, 2], [8, 2]][: 2 * coordinates - 1]],
        "sample_rate_hz": 2e6,
        "frame_samples": 64,
        "pulses": {"count": 16, "interval_s": 1e-4},
        "max_speed_m_s": 5,
        "region": {"kind": "box", **region},
        "snr_db": -5,
    }
    return {"model": model}
