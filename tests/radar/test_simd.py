"""Operations on lanes, and the FFT built on them, against NumPy."""

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jodest._jit import finite_kernel
from jodest.radar import simd
from jodest.radar.fast_convolution import ColumnFilters
from jodest.radar.four_step_fft import Correlator


@finite_kernel
def _formula(a, b, offsets, out):
    for i in range(0, len(out), simd.DOUBLES):
        x, y = simd.load(a, i), simd.gather(b, 1, simd.load(offsets, i))
        mixed = (2 - x) * simd.conjugate(y) / (1 + simd.power(x)) + simd.floor(x.real) * 1j
        simd.store(out, i, simd.where(x.imag > y.real, mixed, mixed * simd.maximum(y.imag, 0.5)))


@pytest.mark.parametrize("count", [1, 8, 21])
def test_a_complex_formula_stays_within_its_rows(count):
    rng = np.random.default_rng(count)
    a, b = rng.normal(size=(2, count + 1, 2)) @ [1, 1j]
    offsets, room = rng.integers(count, size=count).astype(float), np.full(count + 8, 7 + 0j)
    _formula(a[:count], b, offsets, room[:count])

    x, y = a[:count], b[1 + offsets.astype(int)]
    mixed = (2 - x) * y.conj() / (1 + abs(x) ** 2) + np.floor(x.real) * 1j
    np.testing.assert_allclose(
        room[:count], np.where(x.imag > y.real, mixed, mixed * np.maximum(y.imag, 0.5))
    )
    assert (room[count:] == 7).all()


@pytest.mark.parametrize("features", [["+avx512f"], []], ids=str)
def test_a_store_stops_at_the_end_of_its_row_on_every_processor(monkeypatch, features):
    monkeypatch.setattr(simd, "_features", lambda context: features)

    @numba.njit
    def fill(row):
        for i in range(0, len(row), simd.DOUBLES):
            simd.store(row, i, simd.broadcast(1j))

    for count in range(2 * simd.DOUBLES + 2):
        room = np.zeros(4 * simd.DOUBLES, complex)
        fill(room[:count])
        np.testing.assert_array_equal(room, 1j * (np.arange(len(room)) < count))


@pytest.mark.parametrize("hidden", [(), ("+avx512vbmi",), ("+avx512vbmi", "+avx2")], ids=str)
@pytest.mark.parametrize(("runs", "together"), [(1, 4), (3, 1), (4, 1)])
def test_shuffled_sums_are_the_same_on_every_processor(monkeypatch, hidden, runs, together):
    permute = simd._permute
    monkeypatch.setattr(
        simd,
        "_permute",
        lambda builder, features, *rest: permute(builder, set(features) - set(hidden), *rest),
    )

    @numba.njit
    def add_up(table, patterns, places, rows, runs, out):
        sums = simd.no_sums()
        for row in range(0, len(places), len(rows)):
            sums = simd.add_looked_up(sums, table, patterns, places, (row, 0), rows, runs)
        simd.store(out, 0, simd.finished_sums(sums))
        return simd.largest_sum(sums)

    rng, out, count = np.random.default_rng(0), np.empty(64, np.float32), 257 * together
    table = rng.integers(200, 256, 500, np.uint8) // together
    patterns = rng.integers(runs * simd.RUN, size=(count, 64), dtype=np.uint8)
    starts = rng.integers(500 - 63, size=count)
    places = np.column_stack([starts, 64 * np.arange(count)]).astype(np.int32)
    expected = table[starts[:, None] + patterns].sum(axis=0)
    assert add_up(table, patterns.ravel(), places, (0,) * together, (0,) * runs, out) == expected.max()
    np.testing.assert_array_equal(out, expected)


@given(
    st.sampled_from([1, 2, 7, 45, 64, 300, 1440]),
    st.sampled_from([1, 8, 23]),
    st.booleans(),
    st.booleans(),
    st.integers(0, 5),
)
def test_column_filters_against_numpys_transforms(size, columns, takes_spectra, shared, missing):
    rng = np.random.default_rng(size + columns)
    spectra = rng.normal(size=(size, 2, columns, 2)) @ [1, 1j]
    rows = size if takes_spectra else max(size - missing, 1)
    inputs = rng.normal(size=(3, rows, 1 if shared else columns, 2)) @ [1, 1j]
    filters = ColumnFilters(spectra, takes_spectra)

    products = (inputs if takes_spectra else np.fft.fft(inputs, size, axis=1))[:, :, None] * spectra
    expected = size * np.fft.ifft(products, axis=1)
    assert filters.is_vectorised == (size != 7 and columns > 1)
    np.testing.assert_allclose(filters(inputs, rows), expected[:, :rows], atol=2e-6 * np.abs(expected).max())


@given(st.sampled_from([9, 16, 70, 333, 1440]), st.integers(1, 3), st.booleans(), st.integers(0, 2**16))
def test_the_correlator_against_sums_over_the_samples(length, stretches, compiled, seed):
    rng, longest = np.random.default_rng(seed), 1 + seed % 9
    frame = rng.normal(size=(2, 1 + seed % (2 * length), 2)) @ [1, 1j]
    pulses = rng.normal(size=(stretches, 2, longest, 2)) @ [1, 1j]
    starts = rng.integers(-length - 20, frame.shape[1] + 20, (2, stretches))
    correlator, lags = Correlator(pulses, starts, length, compiled), length - longest + 1

    places = starts[:, :, None, None] + np.arange(lags)[:, None] + np.arange(longest)
    samples = np.array([row.take(own, mode="clip") for row, own in zip(frame, places, strict=True)])
    samples *= (places >= 0) & (places < frame.shape[1])
    expected = np.einsum("sfj,nsij->nsfi", pulses.conj(), samples)
    np.testing.assert_allclose(correlator.outputs(frame, lags), expected, atol=2e-5)
    np.testing.assert_allclose(correlator.powers(frame)[..., :lags] ** 0.5, np.abs(expected), atol=2e-5)


@finite_kernel
def _blocks(table, offsets, rows, columns, out):
    block = simd.scratch(0j, len(out))
    simd.gather_block(table, 2, simd.load(offsets, 0), rows, columns, block)
    for k in range(len(out)):
        simd.store(out, (k, 0), block[k])


@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (5, 5)], ids=str)
def test_a_block_holds_each_lanes_consecutive_items(shape):
    rng, count = np.random.default_rng(0), shape[0] * shape[1]
    table, offsets = rng.normal(size=(60, 2)) @ [1, 1j], rng.integers(30, size=simd.DOUBLES)
    out = np.empty((count, simd.DOUBLES), complex)
    _blocks(table, offsets.astype(float), *((0,) * size for size in shape), out)
    np.testing.assert_array_equal(out, table[2 + offsets + np.arange(count)[:, None]])
