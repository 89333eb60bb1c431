"""Theorem 2 written straight from its equations, on a definition's own JSON. It shares no code with the
kernels that it checks."""

import numpy as np
from scipy.special import logsumexp


def pulse(waveform, t, rate):
    """s(t), with unit energy over its samples."""
    if waveform["kind"] == "samples":
        iq = np.array(waveform["iq"]) @ [1, 1j]
        return np.sinc(t[..., None] * rate - np.arange(len(iq))) @ iq / np.linalg.norm(iq)
    duration = waveform["duration_s"]
    start = waveform.get("start_hz", waveform.get("frequency_hz"))
    stop = waveform.get("stop_hz", start)
    phase = 2 * np.pi * (start * t + (stop - start) * t**2 / (2 * duration))
    return np.exp(1j * phase) * ((t >= 0) & (t < duration)) / np.sqrt(np.ceil(round(duration * rate, 6)))


def path_lengths(model, points):
    """Shape (points, receivers, transmitters)."""
    out, back = (
        np.linalg.norm(points[:, None] - [site["position_m"] for site in model[sites]], axis=-1)
        for sites in ("transmitters", "receivers")
    )
    return back[:, :, None] + out[:, None, :]


def arrivals(model, lengths):
    """s_m(t_k − start_m − delay_n − τ_mn), with shape (points, receivers, samples, transmitters)."""
    rate = model["sample_rate_hz"]
    t = model.get("frame_start_s", 0) + np.arange(model["frame_samples"]) / rate
    delays = lengths / model.get("propagation_speed_m_s", 299792458)
    delays = delays + np.array([rx.get("delay_s", 0) for rx in model["receivers"]])[:, None]
    columns = [
        pulse(tx["waveform"], t - tx.get("start_s", 0) - delays[..., m, None], rate)
        for m, tx in enumerate(model["transmitters"])
    ]
    return np.stack(columns, axis=-1)


def echoes(model, points, snr_db):
    """A: the arrivals times √E·d^−η, where E makes the SNR, averaged over the region, the stated one."""
    lengths, exponent = path_lengths(model, points), model.get("path_loss_exponent", 0)
    mean_loss = (path_lengths(model, lattice(model, 300)) ** (-2 * exponent)).mean() if exponent else 1
    energy = 10 ** (snr_db / 10) * model["frame_samples"] / len(model["transmitters"]) / mean_loss
    return np.sqrt(energy) * lengths[:, :, None, :] ** -float(exponent) * arrivals(model, lengths)


def log_ratios(model, frames, points, snr_db=None, removed=None):
    """log L(X|θ) = Σ_n Rᴴ(Q+I)⁻¹R − log|Q+I|, with shape (frames, points).

    `removed` holds orthonormal rows, for each receiver, to project out of the frame and the echoes alike.
    """
    snr_db = model["snr_db"] if snr_db is None else snr_db
    if np.ndim(snr_db):
        return logsumexp(
            [log_ratios(model, frames, points, snr, removed) for snr in snr_db], axis=0, b=1 / len(snr_db)
        )
    if len(points) > 2000:
        return np.hstack(
            [log_ratios(model, frames, part, snr_db, removed) for part in np.array_split(points, 2)]
        )

    every_a, noise, total = echoes(model, points, snr_db), model.get("noise_power", 1.0), 0
    for n in range(frames.shape[1]):
        a, x, degrees = every_a[:, n], frames[:, n].T.astype(complex), model["frame_samples"]
        if removed is not None:
            u = removed[n].T
            a, x, degrees = a - u @ (u.conj().T @ a), x - u @ (u.conj().T @ x), degrees - u.any(axis=0).sum()
        adjoint = a.conj().swapaxes(1, 2)
        q_plus_i, r = adjoint @ a + np.eye(a.shape[2]), adjoint @ x
        quadratic = (r.conj() * np.linalg.solve(q_plus_i, r)).sum(axis=1).real
        if noise == "estimate":  # ∫ f(x|σ²) dσ²/σ² under each hypothesis
            quadratic = -degrees * np.log(1 - quadratic / (np.abs(x) ** 2).sum(axis=0))
        else:
            quadratic = quadratic / np.broadcast_to(noise, frames.shape[1])[n]
        total = total + quadratic.T - np.linalg.slogdet(q_plus_i)[1]
    return total


def lattice(model, side):
    """The centres of side^d cells over the region's bounding box, where they lie in the region."""
    region = model["region"]
    if region["kind"] == "box":
        low, high = np.array(region["min_m"]), np.array(region["max_m"])
    else:
        low, high = (np.array(region["center_m"]) + sign * region["radius_m"] for sign in (-1, 1))
    points = low + (np.indices((side,) * len(low)).reshape(len(low), -1).T + 0.5) / side * (high - low)
    if region["kind"] == "box":
        return points
    return points[np.linalg.norm(points - region["center_m"], axis=1) <= region["radius_m"]]


def integrate(log_ratios, points):
    """log L(X), θ̂ and C_o for each frame, under a prior that is uniform on the points."""
    total = logsumexp(log_ratios, axis=1)
    posterior = np.exp(log_ratios - total[:, None])
    mean = posterior @ points
    cost = [p @ ((points - centre) ** 2).sum(axis=1) for p, centre in zip(posterior, mean, strict=True)]
    return total - np.log(len(points)), mean, np.array(cost)
