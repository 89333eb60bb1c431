"""The engine's likelihood and integral against Theorem 2 written out with whole matrices."""

import numpy as np
import pytest
from scipy.special import logsumexp

from benchmarks.motion import simulator
from jodest.radar.general.blanking import _orthonormalise
from jodest.radar.general.echoes import GeneralEchoes, layout_of
from jodest.radar.general.simulation import steering_vectors
from tests.radar.general.scenes import FMCW, MICROPHONES, RANGE_FINDER, SCENES, STILL_FMCW, TRAIN, model_of
from tests.radar.scenes import box

MOST_EXPLAINED = 0.998
CASES = SCENES | {
    "direct paths": TRAIN | {"cancel_direct_path": True},
    "real direct paths": MICROPHONES | {"cancel_direct_path": True},
    "path loss": TRAIN | {"path_loss_exponent": 2.0},
    # These take an FFT across the pulses, in lanes and by SciPy.
    "long train": FMCW | {"pulses": {"count": 96, "interval_s": 2e-4}, "max_speed_m_s": 1.5, "snr_db": -15},
    "odd train": FMCW | {"pulses": {"count": 101, "interval_s": 2e-4}, "max_speed_m_s": 1.5, "snr_db": -15},
}


def plain_log_ratio(definition, model, frame, state):
    """log L(X|θ) from the independent simulator's steering vectors. The model lends only its basis, its
    energies and its path loss."""
    scene, size = model.scene, model.scene.dimensions
    position, velocity = state[:size] + scene.region.centre[:size], state[size:] if scene.moves else 0.0
    gains, first, totals = scene.path_gains(scene.trace(state[None]).ranges[0]), 0, 0.0
    for g, echoes in enumerate(simulator.steering(definition, position, velocity)):
        elements = echoes.shape[1]
        columns = np.concatenate([echoes, frame[first : first + elements].reshape(1, *echoes.shape[1:])])
        first += elements
        columns = columns.conj() if scene.dechirped else columns
        if scene.cancel_stationary:
            columns -= columns.mean(axis=2, keepdims=True)
        basis = model.front.basis[g, :elements]
        *a, x = (columns - columns @ basis.conj().mT @ basis).reshape(len(columns), -1)
        a = np.array(a).T * gains[g] * np.sqrt(elements)
        outputs, terms = a.conj().T @ x, []
        for energy in scene.energies:
            system = np.eye(len(outputs)) + energy * a.conj().T @ a
            explained = energy * np.vdot(outputs, np.linalg.solve(system, outputs)).real
            if model.front.estimates_noise:
                total = np.vdot(x, x).real / (2 if scene.real_samples else 1)
                explained = -model.front.degrees[g] * np.log1p(-MOST_EXPLAINED * explained / total)
            terms.append(explained - np.linalg.slogdet(system)[1])
        totals = totals + np.array(terms)
    return logsumexp(totals) - np.log(len(totals))


def tolerance(name):
    """The maps smooth a sharp edge, whose sample holds 5% of a short pulse, and scale the overlap of cut
    echoes."""
    return 0.1 if name in ("chirps", "tones", "cut echoes") else 0.02


def recorded(definition, seed):
    rng, model = np.random.default_rng(seed), model_of(definition)
    position, velocity = simulator.draw_state(definition, rng)
    frame = simulator.record(definition, rng, [(position, velocity)])
    state = np.append(position - model.scene.region.centre[: len(position)], velocity)[
        : model.scene.state_size
    ]
    return model, frame, state, model.front.whiten(model.scene.grouped(frame))


@pytest.mark.parametrize("name", CASES)
def test_the_likelihood_is_theorem_2(name):
    for seed in range(3):
        model, frame, state, whitened = recorded(CASES[name], seed)
        others = model.scene.sample(np.random.default_rng(seed), 4)
        states = np.vstack([state, state + 0.02 * (others - state), others])
        fast = model.engine.score(model.engine.maps(whitened.frame), model.scene.trace(states)).log_ratio
        plain = np.array([plain_log_ratio(CASES[name], model, frame, each) for each in states])
        np.testing.assert_allclose(fast, plain, atol=0.2 + tolerance(name) * np.ptp(plain))


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cancel_direct_path": True},
        {"pulses": {"count": 4, "interval_s": 1e-3}, "max_speed_m_s": 0.5, "cancel_stationary": True},
    ],
)
def test_a_real_sweep_is_explained_together_with_its_image(changes):
    """The likelihood's energy is that of least squares on the echo's real and imaginary parts."""
    definition = RANGE_FINDER | {"region": box([0.5], [3]), "noise_power": 1.0, "snr_db": 30} | changes
    for seed in range(4):
        model, frame, state, whitened = recorded(definition, seed)
        echo = simulator.steering(definition, state[:1] + 1.75, state[1:].sum())[0]
        parts = np.array([echo.real, echo.imag]).reshape(2, *whitened.frame.shape)
        model.front.project(parts)
        fitted = np.linalg.lstsq(parts.reshape(2, -1).T, frame.ravel())[0] @ parts.reshape(2, -1)
        scores = model.engine.score(model.engine.maps(whitened.frame), model.scene.trace(state[None]))
        assert scores.powers[0, 0] == pytest.approx(fitted @ fitted / 2, rel=0.005)


def test_the_usual_samples_do_not_bias_a_peaks_variances():
    ratios = []
    for seed in range(10):
        model, _, _, whitened = recorded(TRAIN | {"snr_db": 5}, seed)
        usual, many = (model.engine.posterior(model.engine.maps(whitened.frame), n) for n in (None, 8192))
        ratios.append(usual.covariance.diagonal() / many.covariance.diagonal())
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.03)


def test_gram_schmidt_spans_what_the_singular_vectors_do():
    rng = np.random.default_rng(0)
    rows = simulator.complex_normal(rng, (2, 9, 4)) @ simulator.complex_normal(rng, (2, 4, 37)) / 12
    rows[1, :, :] = rows[1, :1]
    spanning = rows.astype(np.complex64)
    assert _orthonormalise(spanning) == 4
    for found, given in zip(spanning, rows, strict=True):
        np.testing.assert_allclose(found.conj().T @ found, np.linalg.pinv(given, 1e-9) @ given, atol=1e-4)


@pytest.mark.parametrize("name", SCENES)
def test_the_simulator_draws_the_echoes_of_the_equations(name):
    model, _, state, _ = recorded(SCENES[name], 0)
    scene, size = model.scene, model.scene.dimensions
    own = steering_vectors(scene, scene.trace(state[None]), 0)
    velocity = state[size:] if scene.moves else 0.0
    plain = simulator.steering(SCENES[name], state[:size] + scene.region.centre[:size], velocity)
    for group, echoes in zip(own, plain, strict=True):
        for vector, echo in zip(group, echoes.conj() if scene.dechirped else echoes, strict=True):
            energy = np.vdot(echo, echo).real
            assert abs(np.vdot(vector[: len(echo)], echo)) == pytest.approx(energy, abs=tolerance(name))
            assert np.vdot(vector, vector).real == pytest.approx(energy, abs=tolerance(name))


@pytest.mark.parametrize(
    "definition",
    [
        SCENES["stepped"] | {"snr_db": -3},
        STILL_FMCW | {"snr_db": -5},
        STILL_FMCW | {"receivers": [{"position_m": [0, 0]}]},
        STILL_FMCW | {"region": box([-3, -4], [3, 4]), "snr_db": -4},
    ],
    ids=["several paths", "an array", "a ring", "front and back"],
)
def test_the_integral_is_the_sum_over_a_fine_lattice(definition):
    checked = 0
    for seed in range(4):
        model, _, _, whitened = recorded(definition, seed)
        maps, half = model.engine.maps(whitened.frame), model.scene.region.half_extent[:2]
        lattice = ((np.indices((330, 330)).reshape(2, -1).T + 0.5) / 165 - 1) * half
        # A lattice that is turned to no axis does not beat against a ridge.
        lattice += np.random.default_rng(0).uniform(-1, 1, lattice.shape) * half / 330
        log_ratios = model.engine.score(maps, model.scene.trace(lattice)).log_ratio
        weights = np.exp(log_ratios - logsumexp(log_ratios))
        if logsumexp(log_ratios) < np.log(len(lattice)) + 3 or weights.max() > 0.05:
            continue  # Not a detection, or too sharp for this lattice.
        posterior, cost = model.engine.posterior(maps), np.trace(np.cov(lattice.T, aweights=weights, ddof=0))
        assert posterior.log_ratio == pytest.approx(logsumexp(log_ratios) - np.log(len(lattice)), abs=0.3)
        assert np.trace(posterior.covariance) == pytest.approx(cost, rel=0.3)
        assert np.sum((posterior.mean - weights @ lattice) ** 2) < 0.1 * cost
        checked += 1
    assert checked


@pytest.mark.parametrize(
    "name", ["notch", "codes", "pulsed arrays", "fmcw", "microphone array", "direct paths"]
)
def test_the_joint_fit_gets_the_inner_products_of_whole_vectors(name):
    model, _, state, whitened = recorded(CASES[name], 1)
    scene, echoes = model.scene, GeneralEchoes(model.engine, layout_of(model.engine), whitened)
    (groups, sharing), located = scene.kind.shape, echoes.echoes(state[None])

    def vectors(at):
        whole = steering_vectors(scene, scene.trace(at[None]), 0).astype(complex).swapaxes(0, 1).copy()
        model.front.project(whole)
        return whole.swapaxes(0, 1).reshape(groups, sharing, -1)

    products, a = echoes.products(whitened.frame, located.coordinates), vectors(state)
    x = whitened.frame.reshape(groups, 1, -1)
    np.testing.assert_allclose(products[:, :sharing, :sharing], a.conj() @ a.mT, atol=0.03)
    np.testing.assert_allclose(
        products[:, :sharing, -1], np.vecdot(a, x), atol=0.05 * np.abs(np.vecdot(a, x)).max()
    )

    slopes = products[:, sharing:-1, -1].reshape(groups, sharing, -1)
    for axis, step in enumerate(np.diag(1e-4 * np.sqrt(scene.prior_variances))):
        plain = np.vecdot(vectors(state + step) - vectors(state - step), x) / 2
        fast = (slopes * located.jacobian[:, 0, :, :, axis]).sum(axis=2) * step[axis]
        np.testing.assert_allclose(fast, plain, atol=0.25 * np.abs(plain).max())
